"""A column's name is data: whatever it holds, the numbers are those of a plain name."""

import numpy as np
import pytest

import bayesmiss as bm
from bayesmiss.formulas.names import backticked
from tests.samples import missing_covariate

PIECES = [
    *"`'\"()[]{}\\~+-*:^|%#., \t$\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}é数1u",
    *("np.", "I(", "C(g)", "` + I(1/0) + `", "__import__('os')", "lambda", "_column_75_", "log"),
]


def plain_data():
    data = missing_covariate(300, strength=1.5)
    rng = np.random.default_rng(1)
    return data.assign(
        g=rng.choice(["a", "b)", "c`"], 300),
        a=data.z + rng.normal(size=300),
        wt=rng.uniform(0.5, 2, 300),
        site=rng.integers(40, size=300),
        t=rng.uniform(-0.2, 0.2, 300),
        count=rng.poisson(2, 300),
    )


def analyses(data, n):
    """``n`` gives each column's name, and ``q`` the same in a formula."""
    q = {plain: backticked(name) for plain, name in n.items()}
    formula = "{y} ~ {u} * center({w}) + I({w}**2) + C({g})".format(**q)
    simple, survey = "{y} ~ {u} + {w}".format(**q), {"weights": n["wt"], "cluster": n["site"]}
    model = "{u} ~ {w} + scale({z})".format(**q)
    fits = [
        bm.fit(formula, data, method="ipw", auxiliary=[n["a"]], incomplete=[n["u"]], **survey),
        bm.fit(formula, data, method="calibrated_ipw", auxiliary=[n["a"]]),
        bm.fit(simple, data, method="adjusted_score", instrument=[n["z"]], covariate_model=model),
        bm.fit(simple, data, method="instrumented_ipw", instrument=[n["z"]]),
        bm.fit(simple, data, method="surrogate", surrogate=[n["a"]]),
        bm.fit(simple, data, method="mi", by=n["g"], auxiliary=[n["a"]], imputations=3),
        bm.fit("{u} ~ {w}".format(**q), data, method="heckman_two_step", exclusion=[n["a"]]),
        bm.fit("np.log1p({count}) ~ {u}".format(**q), data, method="xz2"),
        bm.fit("{count} ~ {u}".format(**q), data, method="aipw", family="poisson", offset=n["t"]),
    ]
    curve = bm.sensitivity(
        simple, data, term=n["u"], delta=[0.5], where=f"{q['g']} == 'b)'", not_at_random=n["u"]
    )
    return [*(fit.tidy() for fit in fits), curve.tidy()]


@pytest.mark.parametrize("seed", range(6))
def test_random_names_in_every_role_give_the_plain_names_numbers(seed):
    data, rng = plain_data(), np.random.default_rng(seed)
    names = {}
    for column in data:
        while (name := "".join(rng.choice(PIECES, rng.integers(1, 5)))) in names.values():
            pass
        names[column] = name

    odd = analyses(data.rename(columns=names), names)

    for found, expected in zip(odd, analyses(data, {name: name for name in data}), strict=True):
        numbers = ["estimate", "std_error"]
        np.testing.assert_allclose(found[numbers], expected[numbers], rtol=1e-6)


def slopes(formula, data):
    return bm.fit(formula, data, method="complete_case").params


def test_a_header_is_never_run(capsys):
    name, data = "w` + I(print('ran') or w) + `w", missing_covariate()

    fit = bm.fit("y ~ u + w", data.rename(columns={"z": name}), method="ipw", auxiliary=name)

    assert capsys.readouterr().out == ""
    np.testing.assert_allclose(
        fit.params, bm.fit("y ~ u + w", data, method="ipw", auxiliary="z").params
    )


@pytest.mark.parametrize("twin", ["u ", " u", "np.y", "1", "np", "where_1"])
def test_a_name_is_not_taken_for_a_term_that_it_resembles(twin):
    data = missing_covariate()

    found = slopes(f"y ~ u + np.exp(w) + {backticked(twin)}", data.rename(columns={"z": twin}))

    np.testing.assert_allclose(found, slopes("y ~ u + np.exp(w) + z", data))
    assert list(found.index) == ["Intercept", "u", "np.exp(w)", twin]


def test_names_that_differ_in_punctuation_have_their_own_centres():
    data = missing_covariate().assign(z=lambda d: d.z + 100)

    found = slopes("y ~ center(`d+`) + center(`d-`)", data.rename(columns={"w": "d+", "z": "d-"}))

    assert found["Intercept"] == pytest.approx(data.y.mean())
    assert list(found.index[1:]) == ["center(`d+`)", "center(`d-`)"]


def test_two_terms_of_one_name_are_refused():
    data = missing_covariate().rename(columns={"z": "u:w"})

    with pytest.raises(bm.SpecificationError, match="both be called 'u:w'"):
        slopes("y ~ u:w + `u:w`", data)
