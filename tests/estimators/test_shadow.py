"""The shadow-variable estimator and the pseudo-likelihood, for a missing outcome."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import bayesmiss as bm
from bayesmiss.estimators.shadow import cells, grid
from bayesmiss.fitting.plan import plan
from bayesmiss.request.request import Request
from comparisons.generators import law_of_z, shadowed
from tests.samples import (
    assert_recovers,
    external,
    hide,
    missing_outcome,
    reference,
    reweighted,
    says,
    warns,
)

DATA = shadowed("gaussian", np.random.default_rng(0))
LAWS = ["empirical", "kernel", "parametric", law_of_z]


def shadow(data=DATA, formula="y ~ w + z", **keywords):
    return bm.fit(formula, data, **{"method": "shadow", "instrument": "z", **keywords})


@pytest.mark.parametrize("guess", [None, "1 + 2*y + 0.3*u", "-1 - y", 0.5])
def test_a_binary_outcome_and_shadow_have_a_closed_form(guess):
    data = reference("shadow_binary_closed_form")
    complete, offsets = smf.logit("y ~ u + z", data).fit(disp=0), []
    for u in (0, 1):
        p = complete.predict(pd.DataFrame({"u": u, "z": [0, 1]}))
        response = data[data.u == u].groupby("z").y.apply(lambda y: y.notna().mean())
        inverse = np.linalg.solve(np.column_stack([1 - p, p]), 1 / response)
        offsets.append(np.log(inverse[0] / inverse[1]))

    fit = shadow(data, "y ~ u + z", family="binomial", working_mechanism=guess)

    expected = complete.params - [offsets[0], offsets[1] - offsets[0], 0]
    np.testing.assert_allclose(fit.params, expected, atol=1e-6)


@pytest.mark.slow
def test_the_childrens_study_in_one_call():
    guess = {"instrument": "father", "working_mechanism": "1.013 - 2.139*teacher + 0.303*health"}
    methods = [
        "complete_case",
        bm.method("selection_mle", "parEM", instrument="father"),
        bm.method("mar_mle", "ILH", auxiliary="parent"),
        bm.method("shadow", **guess),
        bm.method("shadow", "parametric", covariate_law="father ~ health", **guess),
    ]
    data = external("connecticut_children")

    c = bm.compare("teacher ~ health + father", data, family="binomial", methods=methods)

    assert len(c.fits) == 5 and c.tidy().converged.all()
    np.testing.assert_allclose(c["ILH"].params, [-1.680, 0.141, 0.602], atol=5e-4)
    for label in ("shadow", "parametric"):
        np.testing.assert_allclose(c[label].params, [-0.8933, 0.2041, 0.6546], atol=5e-5)
        np.testing.assert_allclose(c[label].bse, [0.4971, 0.6077, 0.1564], atol=5e-5)


@pytest.mark.parametrize("base", [0.5, 5.0])
def test_the_poisson_pseudo_likelihood_is_the_maximum_of_a_plain_double_sum(base):
    rng = np.random.default_rng(1)
    z = rng.normal(size=300)
    data = hide(pd.DataFrame({"y": rng.poisson(np.exp(base + 0.5 * z)), "z": z}), "y", 0.7, rng)
    seen = data.dropna()

    def minus_loglik(b):
        table = stats.poisson.logpmf(seen.y.to_numpy()[:, None], np.exp(b[0] + b[1] * z))
        return np.sum(logsumexp(table, axis=1) - table[np.arange(len(seen)), seen.index])

    best = optimize.minimize(minus_loglik, [base, 0.5], method="Nelder-Mead", tol=1e-9).x
    fit = shadow(data, "y ~ z", family="poisson", method="pseudo_likelihood")

    np.testing.assert_allclose((fit.params - best) / fit.bse, 0, atol=0.02)


def test_thinning_large_counts_changes_nothing(monkeypatch):
    data, keywords = missing_outcome(400, "poisson", base=2.5), {"family": "poisson"}
    thinned = shadow(data, **keywords, working_mechanism="2 - 0.05*y")
    monkeypatch.setattr(grid, "_EVERY_COUNT_UP_TO", 10_000)

    whole = shadow(data, **keywords, working_mechanism="2 - 0.05*y")

    np.testing.assert_allclose((thinned.params - whole.params) / whole.bse, 0, atol=0.01)
    assert not thinned.params.equals(whole.params)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("distribution", LAWS)
def test_each_estimate_recovers_the_truth_under_a_wrong_working_mechanism(family, distribution):
    data = shadowed(family, np.random.default_rng(2), 1200)

    fit = shadow(data, family=family, covariate_law=distribution, working_mechanism="1 + 0.3*y")

    assert_recovers(fit, {"Intercept": 0.2, "w": 0.3, "z": 0.5 if family == "poisson" else 1.2})


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("distribution", LAWS)
def test_each_estimates_influence_is_the_derivative_in_a_rows_weight(family, distribution):
    keywords = {"instrument": "z", "family": family, "working_mechanism": "1 + 0.3*y"}
    data = shadowed(family, np.random.default_rng(3), 300)
    (task,) = plan(
        Request.parse("y ~ w + z", [bm.method("shadow", covariate_law=distribution)], keywords).on(
            data
        )
    )
    direction = 1e-3 * np.random.default_rng(0).normal(size=len(data))

    with np.errstate(all="ignore"):
        up, here, down = (
            task.method.run(reweighted(task.problem, 1 + sign * direction), task.options)
            for sign in (1, 0, -1)
        )

    errors = (up.params - down.params) / 2 - direction @ here.influence
    np.testing.assert_allclose(errors / (1e-3 * here.std_errors), 0, atol=0.01)


def test_strata_and_a_kernel_together_with_several_shadows():
    rng = np.random.default_rng(4)
    w, z, v = rng.normal(size=(3, 2000))
    g = rng.choice(["a", "b", "c"], 2000)
    y = rng.normal(w + (g == "b") + z - 0.5 * v + 0.3 * z * w)
    data = hide(pd.DataFrame({"y": y, "w": w, "z": z, "v": v, "g": g}), "y", expit(1 + y), rng)
    guess = "1 + y - 0.2*(g == 'c')"

    fit = shadow(data, "y ~ g + w*z + v", instrument=["z", "v"], working_mechanism=guess)

    truth = {"Intercept": 0, "g[T.b]": 1, "g[T.c]": 0, "w": 1, "z": 1, "v": -0.5, "w:z": 0.3}
    assert_recovers(fit, truth)
    assert "strata of 'g'" in " ".join(fit.notes)


@pytest.mark.parametrize("term", ["w", "I(w > 0.1)"])
@pytest.mark.slow
def test_the_lattice_is_close_to_one_cell_for_each_row(term, monkeypatch):
    data, formula = DATA.assign(y=DATA.y + (DATA.w > 0.1)).head(700), f"y ~ {term} + z"
    lattice = shadow(data, formula)
    monkeypatch.setattr(cells, "_LATTICE_ERROR", 0)

    exact = shadow(data, formula)

    assert "lattice_cells" in lattice.diagnostics and "lattice_cells" not in exact.diagnostics
    np.testing.assert_allclose((lattice.params - exact.params) / exact.bse, 0, atol=0.15)


def test_a_working_mechanism_takes_the_outcome_as_the_formula_writes_it():
    data = DATA.assign(wage=np.exp(DATA.y))

    fit = shadow(data, "np.log(wage) ~ w + z", working_mechanism="1 - np.log( wage )")

    np.testing.assert_allclose(fit.params, shadow(working_mechanism="1 - y").params, atol=1e-7)


@pytest.mark.parametrize("method", ["shadow", "pseudo_likelihood"])
@pytest.mark.parametrize("formula", ["y ~ z", "y ~ w*z"])
def test_one_binary_shadow_needs_a_known_variance(method, formula):
    data = DATA.assign(z=DATA.z > 0)
    with pytest.raises(bm.SpecificationError, match=r"not identified.*dispersion="):
        shadow(data, formula, method=method)
    assert shadow(data, formula, method=method, dispersion=1.7).converged


def test_so_does_a_shadow_that_the_formula_makes_binary():
    with pytest.raises(bm.SpecificationError, match=r"not identified.*dispersion="):
        shadow(formula="y ~ w + I(z > 0)")


@pytest.mark.parametrize(
    "keywords", [{}, {"dispersion": 1}, {"family": "binomial"}, {"family": "poisson"}]
)
def test_an_irrelevant_shadow_is_refused_fails_or_is_flagged(keywords):
    for seed in range(10):
        data = missing_outcome(300, keywords.get("family", "gaussian"), seed=seed)
        data["idle"] = np.random.default_rng(100 + seed).normal(size=300)
        try:
            fit = shadow(data, "y ~ idle", instrument="idle", **keywords)
        except bm.SpecificationError as error:
            assert "not identified" in str(error)
        else:
            assert fit.weakly_identified and warns(fit, "identification", "weak", about="idle")


def test_no_finite_root_is_a_failure():
    # In the closed form, one of the inverse probabilities of being seen is negative.
    counts = {(0, 0): 300, (0, 1): 100, (0, np.nan): 20, (1, 0): 200, (1, 1): 200, (1, np.nan): 900}
    data = pd.DataFrame(np.repeat(list(counts), list(counts.values()), axis=0), columns=["z", "y"])

    fit = shadow(data, "y ~ z", family="binomial")

    assert not fit.converged and fit.params.isna().all()


def test_the_moment_test_finds_an_omitted_curve():
    data = DATA.assign(y=DATA.y + 0.3 * DATA.z**2)

    assert warns(shadow(data), "misfit")
    assert not shadow(data, "y ~ w + z + I(z**2)").warnings


@pytest.mark.parametrize("distribution", ["z ~ 1", stats.norm(0, 1.12)])
def test_a_wrong_distribution_is_found(distribution):
    assert warns(shadow(covariate_law=distribution), "misfit", about="z")
    assert not warns(shadow(covariate_law="z ~ w"), "misfit", about="z")


@pytest.mark.slow
def test_many_covariates_empty_the_cells_and_a_parametric_distribution_still_applies():
    noise = np.random.default_rng(5).normal(size=(6, len(DATA)))
    data, many = DATA.assign(**dict(zip("abcdef", noise, strict=True))), "y ~ w+a+b+c+d+e+f+z"

    assert says(shadow(data, "y ~ w + a + z"), "covariate_law='parametric'")
    assert shadow(data, many).weakly_identified
    with pytest.raises(bm.SpecificationError, match="covariate_law='parametric'"):
        shadow(data, many, bandwidth=dict.fromkeys("abcdef", 0.3))
    assert abs(shadow(data, many, covariate_law="parametric").params["z"] - 1.2) < 0.2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"formula": "y ~ w"}, "not in the formula.*changes what the coefficients mean"),
        ({"working_mechanism": "1 + z"}, "uses 'z'"),
        ({"working_mechanism": "1 +"}, "cannot be read"),
        ({"working_mechanism": "np.sqrt(y + 8)"}, "undefined"),
        ({"strata": "z"}, "not a covariate other than"),
        ({"strata": "w", "bandwidth": {"w": 1}}, "takes no bandwidth"),
        ({"covariate_law": "kernal"}, "Did you mean 'kernel'"),
        ({"covariate_law": "z ~ y"}, "covariates alone"),
        ({"covariate_law": lambda data: 3}, "frozen"),
        ({"covariate_law": "parametric", "bandwidth": {"w": 1}}, "do nothing"),
        ({"method": "pseudo_likelihood", "covariate_family": "poisson"}, "not used"),
        ({"data": DATA.dropna().assign(w=lambda d: d.w.where(d.z > 0))}, "for a missing outcome"),
        ({"dispersion": 1e-6}, "200 error standard"),
    ],
)
def test_bad_requests_are_refused(keywords, message):
    with pytest.raises(bm.SpecificationError, match=message):
        shadow(**keywords)
