"""Augmented complete-case and empirical-likelihood estimators (Che, Han and Lawless, 2020).

One covariate x has missing values; the outcome y and the other covariates z have none. All six
estimators assume that being complete (R) is independent of y given x and z. The complete-case
score R U(b) then has mean zero, and they gain precision from equations that are built from

- the propensity pi(a) = P(R = 1 | y, z), a logistic model with the score s(a), and
- m(b, c) = E{U(b) | y, z, R = 1}, under a working model for x with the score S(c).

Empirical likelihood on equations g maximises sum log p subject to sum p = 1 and sum p g = 0.
"""
