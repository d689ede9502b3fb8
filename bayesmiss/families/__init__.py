"""The distributions that a response can have: one file for each, and one entry here."""

import re
from difflib import get_close_matches

from bayesmiss.errors import SpecificationError, quoted
from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.families.categorical import CATEGORICAL
from bayesmiss.families.cox import COX
from bayesmiss.families.family import Family, Use
from bayesmiss.families.gaussian import GAUSSIAN, LOGNORMAL
from bayesmiss.families.negative_binomial import NEGATIVE_BINOMIAL
from bayesmiss.families.ordinal import ORDINAL
from bayesmiss.families.poisson import POISSON
from bayesmiss.families.probit import PROBIT
from bayesmiss.families.risk_ratio import RISK_RATIO
from bayesmiss.families.truncated_normal import TRUNCATED_NORMAL

FAMILIES = {
    family.name: family
    for family in [
        GAUSSIAN,
        BINOMIAL,
        POISSON,
        NEGATIVE_BINOMIAL,
        PROBIT,
        ORDINAL,
        RISK_RATIO,
        COX,
        CATEGORICAL,
        LOGNORMAL,
        TRUNCATED_NORMAL,
    ]
}


def families_for(use: Use) -> list[Family]:
    return [family for family in FAMILIES.values() if use in family.uses]


def family_named(name: object, use: Use, keyword: str) -> Family:
    choices = families_for(use)
    if isinstance(name, str) and FAMILIES.get(name) in choices:
        return FAMILIES[name]
    # A name that is merely like ours, such as quasibinomial, is another model.
    spellings = {each.replace("_", ""): f for f in choices for each in (f.name, *f.also_called)}
    near = get_close_matches(re.sub(r"[\W_]", "", str(name).lower()), spellings, n=1, cutoff=0.85)
    remedy = (
        f"Did you mean '{spellings[near[0]]}'?" if near else f"The choices are {quoted(choices)}."
    )
    cause = f"There is no family {name!r}" if use == "outcome" else f"{keyword}= cannot be {name!r}"
    raise SpecificationError(f"{cause}. {remedy}")
