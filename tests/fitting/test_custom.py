"""Methods that users register."""

from functools import partial

import numpy as np
import pytest

import bayesmiss as bm
from bayesmiss.fitting.registry import REGISTERED
from tests.samples import two_arms


@pytest.fixture
def own_method():
    yield partial(bm.register, "mine", assumption="mar")
    del REGISTERED["mine"]


def least_squares(formula, data, k=1):
    fit = bm.fit(formula, data, method="complete_case")
    return bm.Estimate(k * fit.params, np.diag(fit.bse**2))


def test_a_registered_method_gets_the_event_and_is_marked_if_blind_to_the_family(own_method):
    own_method(least_squares)
    data = two_arms()

    fit = bm.fit("b ~ um", data, method="mine", family="binomial", event=1)

    rows = data.dropna(subset="um")
    assert fit.params["um"] == pytest.approx(np.polyfit(rows.um, rows.b == 1, 1)[0])
    assert "no parameter called family" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    "made", [lambda k: partial(least_squares, k=k), lambda k: lambda f, d: least_squares(f, d, k)]
)
def test_a_store_notices_what_is_bound_to_a_function(own_method, made, tmp_path):
    run = partial(
        bm.simulate, "augmented-1", methods=["mine"], replicates=2, store=tmp_path, jobs=1
    )
    for _ in range(2):
        own_method(made(1))
        run()
    own_method(made(100))
    with pytest.raises(bm.BayesmissError, match="functions"):
        run()


@pytest.mark.parametrize("methods", [["mi", "mine"], ["mine"]])
@pytest.mark.parametrize("takes_any", [False, True])
def test_our_keywords_keep_their_meaning_beside_a_registered_method(own_method, methods, takes_any):
    def named(formula, data, engine=None, per=None, term=None):
        return least_squares(formula, data)

    own_method((lambda f, d, **_: least_squares(f, d)) if takes_any else named)
    keywords = {"engine": "compatible", "per": {"w": 10}, "term": "w"}

    c = bm.compare("y ~ um + w", two_arms(), methods=methods, **keywords)

    assert "per 10 units of w" in " ".join(c.summary().split()[:40])
    assert "mi" not in c.fits or c["mi"].diagnostics["engine"] == "compatible"
    with pytest.raises(bm.SpecificationError, match="engine= cannot be 'steam'"):
        bm.compare("y ~ um + w", two_arms(), methods=methods, engine="steam")


def test_its_own_options_go_through_method(own_method):
    own_method(least_squares)
    data = two_arms()

    doubled = bm.fit("y ~ um", data, method=bm.method("mine", k=2))

    np.testing.assert_allclose(doubled.params, 2 * bm.fit("y ~ um", data, method="mine").params)
    with pytest.raises(bm.SpecificationError, match=r"no keyword 'k'.*bm.method"):
        bm.fit("y ~ um", data, method="mine", k=2)


@pytest.mark.parametrize("name", ["mi", "calibrated_ipw", "locf", "all"])
def test_a_taken_name_is_refused(name):
    with pytest.raises(bm.SpecificationError, match="bayesmiss's own"):
        bm.register(name, least_squares, assumption="mar")
