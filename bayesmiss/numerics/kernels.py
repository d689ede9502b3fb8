"""Product kernels."""

import numpy as np

from bayesmiss.numerics.linalg import Array


def product_kernel(left: Array, right: Array, half_widths: Array) -> Array:
    """The fourth-order Epanechnikov kernel between two sets of rows, up to a constant factor.

    It is negative in places. A column whose half-width is 0 is matched exactly.
    """
    product = np.ones((len(left), len(right)))
    for a, b, half_width in zip(left.T, right.T, half_widths, strict=True):
        if half_width == 0:
            product *= a[:, None] == b
        else:
            square = ((a[:, None] - b) / half_width) ** 2
            product *= (1 - 7 / 3 * square) * np.maximum(1 - square, 0)
    return product
