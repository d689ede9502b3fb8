"""Augmented complete-case and empirical-likelihood estimators (Che, Han and Lawless, 2020).

One covariate x is missing, and being complete (R) does not depend on the outcome y given all the
covariates. The complete-case score R U(b) is then unbiased, and these estimators add equations
built from

- the propensity, pi(a) = P(R = 1 | y, z), and
- m(b, c) = E{U(b) | y, z, R = 1} under a working model f(x | y, z, R = 1; c).
"""
