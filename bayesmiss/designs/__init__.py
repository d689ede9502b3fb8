"""One folder for each design. Their interface is in :mod:`bayesmiss.problem.design`."""
