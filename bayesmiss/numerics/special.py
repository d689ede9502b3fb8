"""Special functions in the forms that the estimators need."""

import numpy as np

from bayesmiss.numerics.linalg import Array

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def expit(eta: Array) -> Array:
    """The logistic function. Unlike scipy's, it takes the complex step."""
    return 0.5 + 0.5 * np.tanh(0.5 * eta)
