"""Modified Poisson regression (Zou, 2004): a binary outcome, the log link and a sandwich."""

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
    # Imputing under a Poisson distribution would pull the ratio towards 1.
    true_family=BINOMIAL,
)
