"""Data that are not what they seem."""

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from tests.samples import hide, missing_covariate, says

DATA = missing_covariate(2000)


def with_item(values):
    return DATA.assign(item=np.random.default_rng(0).permutation(np.resize(values, len(DATA))))


def both(data, formula):
    return bm.describe(data), bm.fit(formula, data, method="complete_case")


@pytest.mark.parametrize(
    "counts",
    [
        {1: 1700, 2: 288, 7: 8, 9: 4},
        {0: 900, 1: 1099, 9: 1},
        dict.fromkeys(range(1, 6), 398) | {8: 10},
    ],
)
def test_one_digit_codes_draw_a_warning(counts):
    for result in both(with_item(np.repeat(list(counts), list(counts.values()))), "y ~ u + item"):
        assert says(result, "Column 'item'") and says(result, "code for missing")


@pytest.mark.parametrize("mean", [0.5, 1, 1.5, 2, 2.5])
def test_the_tail_of_a_count_does_not(mean):
    for seed in range(20):
        counts = np.minimum(np.random.default_rng(seed).poisson(mean, 2000), 9)

        assert not bm.describe({"item": counts}).warnings


@pytest.mark.parametrize("marker", ["Imputation_", "_mi_m", ".imp"])
def test_stacked_imputations_draw_a_warning(marker):
    stack = pd.concat([DATA.fillna(k).assign(**{marker: k}) for k in range(1, 4)])

    for result in both(stack, "y ~ u"):
        assert says(result, f"'{marker}' has 3 values") and says(result, "bm.pool")
    assert not says(bm.fit("y ~ u", stack[stack[marker] == 1], method="complete_case"), "stacked")


def test_a_skip_pattern_is_named_with_its_gate():
    smoker = np.where(DATA.z > 0, "yes", "no")
    data = DATA.assign(
        smoker=smoker, cigs=(15 + DATA.w).where((smoker == "yes") & (DATA.index > 50))
    )
    said = "'cigs' is blank wherever 'smoker' is no"

    for result in both(data, "y ~ cigs"):
        assert says(result, said)
    with pytest.raises(bm.DataError, match=said):
        bm.fit("y ~ smoker + cigs", data, method="mi")


def test_gaps_that_are_merely_likelier_in_one_group_are_no_skip_pattern():
    data = hide(
        DATA.assign(g=DATA.z > 0), "w", np.where(DATA.z > 0, 0.1, 0.98), np.random.default_rng(0)
    )

    assert not bm.describe(data.assign(w_missing=data.w.isna())).warnings
