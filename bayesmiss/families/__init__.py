"""The laws that a response can have: one file for each, and one entry here."""

from bayesmiss.errors import SpecificationError, suggestion
from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.families.categorical import CATEGORICAL
from bayesmiss.families.family import Family, Use
from bayesmiss.families.gaussian import GAUSSIAN, LOGNORMAL
from bayesmiss.families.negative_binomial import NEGATIVE_BINOMIAL
from bayesmiss.families.poisson import POISSON
from bayesmiss.families.probit import PROBIT
from bayesmiss.families.truncated_normal import TRUNCATED_NORMAL

FAMILIES = {
    family.name: family
    for family in [
        GAUSSIAN,
        BINOMIAL,
        POISSON,
        NEGATIVE_BINOMIAL,
        PROBIT,
        CATEGORICAL,
        LOGNORMAL,
        TRUNCATED_NORMAL,
    ]
}


def families_for(use: Use) -> list[Family]:
    return [family for family in FAMILIES.values() if use in family.uses]


def family_named(name: object, use: Use, keyword: str) -> Family:
    names = [family.name for family in families_for(use)]
    if not isinstance(name, str) or name not in names:
        cause = (
            f"There is no family {name!r}" if use == "outcome" else f"{keyword}= cannot be {name!r}"
        )
        raise SpecificationError(f"{cause}. {suggestion(name, names)}")
    return FAMILIES[name]
