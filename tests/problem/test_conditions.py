"""A condition picks the rows that it says, and a level that no row has stops it."""

import numpy as np
import pytest

import bayesmiss as bm
from tests.samples import missing_covariate

DATA = missing_covariate().assign(
    site=lambda d: np.resize(["north", "south", "west"], len(d)),
    arm=lambda d: d.index % 2,
    age=lambda d: 20 + 2 * (d.index % 30),
)


def rows_in(condition, **keywords):
    fit = bm.fit("y ~ w", DATA, method="complete_case", subpopulation=condition, **keywords)
    return fit._record.setting.n


@pytest.mark.parametrize(
    ("condition", "mask"),
    [
        ("site == 'west' & arm == 1", (DATA.site == "west") & (DATA.arm == 1)),
        ("site not in ['west'] or not arm == 1", (DATA.site != "west") | (DATA.arm == 0)),
        ("np.abs(w) < 1 and exp(z) > 1", (DATA.w.abs() < 1) & (DATA.z > 0)),
        ("pmax(w, z, -1) > 0", (DATA.w > 0) | (DATA.z > 0)),
        ("age.between(30, 50)", (DATA.age >= 30) & (DATA.age <= 50)),
        ("age != 21", DATA.age > 0),
    ],
)
def test_a_condition_picks_the_rows_worked_out_by_hand(condition, mask):
    assert rows_in(condition) == mask.sum()


@pytest.mark.parametrize(
    ("condition", "remedy"),
    [
        ("site != 'North'", "Did you mean 'north'"),
        ("'nort' != site", "Did you mean 'north'"),
        ("site in ['south', 'wset']", "Did you mean 'west'"),
        ("arm == 1 | site == 'South'", "Did you mean 'south'"),
        ("~site.isin(['soth'])", "Did you mean 'south'"),
        ("arm != '1'", r"Did you mean 1\?"),
        ("arm != 2", "'0' and '1'"),
    ],
)
def test_a_level_that_no_row_has_stops_with_the_nearest(condition, remedy):
    with pytest.raises(bm.DataError, match=remedy):
        rows_in(condition)


@pytest.mark.parametrize("where", ["site != 'North'", {"site": "North"}])
def test_so_it_does_in_where(where):
    with pytest.raises(bm.DataError, match="Did you mean 'north'"):
        bm.sensitivity("y ~ u + w", DATA, where=where)


def test_as_is_lets_an_absent_level_stand():
    assert rows_in("site != 'east'", as_is="site") == len(DATA)
