"""A binary outcome with the log link, by Poisson's equations and the sandwich (Zou, 2004)."""

from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.families.family import Family
from bayesmiss.families.poisson import POISSON

RISK_RATIO = Family(
    "risk_ratio",
    POISSON.distribution,
    ("outcome",),
    regression="modified Poisson",
    ratio="risk ratio",
    also_called=("relative_risk", "log_binomial", "modified_poisson", "rr"),
    # Imputing under a Poisson law would pull the ratio towards 1.
    true_family=BINOMIAL,
)
