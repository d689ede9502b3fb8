"""The normal distribution, cut off below 0."""

import numpy as np
from scipy.special import log_ndtr

from bayesmiss.families.family import Family
from bayesmiss.families.gaussian import Normal
from bayesmiss.numerics.distribution import Density, Distribution, Extra, Predictors, Support
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.special import LOG_ROOT_2PI


class TruncatedNormal(Distribution):
    """The predictors are the mean and the log SD before truncation."""

    name = "truncated_normal"
    support = Support.POSITIVE
    extras = (Extra("sigma", "half_normal"),)

    def density(self, v: Array, predictors: Predictors) -> Density:
        mean, log_sd = predictors
        whole = Normal().density(v, predictors)
        sd = np.exp(log_sd)
        u = mean / sd
        kept = log_ndtr(u)
        hazard = np.exp(-0.5 * u**2 - LOG_ROOT_2PI - kept)
        curvature = hazard * (u + hazard)
        cross = whole.second[0][1] + (hazard - u * curvature) / sd
        return Density(
            whole.log - kept,
            [whole.first[0] - hazard / sd, whole.first[1] + hazard * u],
            [
                [whole.second[0][0] + curvature / sd**2, cross],
                [cross, whole.second[1][1] - u * (hazard - u * curvature)],
            ],
        )

    def draw(self, predictors: Predictors, rng: np.random.Generator) -> Array:
        from scipy.stats import truncnorm

        mean, log_sd = predictors
        sd = np.exp(log_sd)
        return truncnorm.rvs(-mean / sd, np.inf, mean, sd, random_state=rng)

    def start(self, x: Array, v: Array, weights: Array, offset: Array | float) -> Array:
        return fit_glm(Normal(), x, v, weights).theta

    def cdf(self, v: Array, predictors: Predictors) -> Array:
        mean, log_sd = predictors
        sd = np.exp(log_sd)
        return -np.expm1(log_ndtr((mean - v) / sd) - log_ndtr(mean / sd))


TRUNCATED_NORMAL = Family(
    "truncated_normal",
    TruncatedNormal(),
    ("working",),
    no_maximum="the values are too skewed for it. Use 'gaussian' or 'lognormal'",
)
