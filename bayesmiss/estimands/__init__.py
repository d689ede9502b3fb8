"""One file for each estimand. Their interface is in :mod:`bayesmiss.problem.estimand`."""
