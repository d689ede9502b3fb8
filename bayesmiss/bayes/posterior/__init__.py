"""Drawing from the posterior, and handing the draws to ArviZ."""
