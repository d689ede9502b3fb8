"""Each law's density in PyTensor, run as the fits run it, against the same law in numpy."""

import numpy as np
import pytensor.tensor as pt
import pytest

from bayesmiss.bayes.densities import log_density
from bayesmiss.bayes.uncompiled import uncompiled
from bayesmiss.families import FAMILIES

# A search passes through the far tails, and one gradient that is not a number ends it there.
ETA = np.array([-800, -100, -40, -9, -1, -1e-9, 0, 1e-9, 1, 9, 40, 100, 800], dtype=float)
LAWS = ["gaussian", "binomial", "probit", "poisson", "negative_binomial", "ordinal", "categorical"]


@pytest.mark.parametrize("response", [0, 1, 2])
@pytest.mark.parametrize("name", LAWS)
def test_value_and_gradient_hold_far_into_the_tails(name, response):
    distribution = FAMILIES[name].distribution.with_levels(3)
    eta = ETA[ETA < 700] if distribution.is_count else ETA
    v = np.full(len(eta), min(response, 1) if distribution.is_binary else response, dtype=float)
    linear = [eta, 0.95 * eta] if distribution.is_categorical else [eta]
    extras = [np.float64(1.5) for _ in distribution.extras]
    expected = distribution.density(v, [*linear, *np.log(extras)])
    if distribution.is_ordinal or distribution.is_categorical:
        v = np.array([v == 1, v == 2], dtype=float)

    coefficients = pt.dvector()
    v, x = pt.as_tensor(v), pt.as_tensor(np.eye(len(eta)))
    rows = log_density(distribution, v, x, None, coefficients, [pt.as_tensor(e) for e in extras])
    run = uncompiled([coefficients], [rows, pt.grad(rows.sum(), coefficients)])
    value, gradient = run(np.concatenate(linear))

    assert np.isfinite([*value, *gradient]).all()
    np.testing.assert_allclose(value, expected.log, rtol=1e-10, atol=1e-12)
    first = np.concatenate(expected.first[: len(linear)])
    np.testing.assert_allclose(gradient, first, rtol=1e-9, atol=1e-12)
