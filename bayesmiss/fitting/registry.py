"""Every method, by name."""

from dataclasses import replace

import pandas as pd

from bayesmiss.errors import SpecificationError, suggestion
from bayesmiss.fitting.method import Method
from bayesmiss.fitting.row_methods import ROW_METHODS
from bayesmiss.fitting.trial_methods import TRIAL_METHODS

BUILT_IN = {
    name: replace(method, for_visits=TRIAL_METHODS.get(name))
    for name, method in ROW_METHODS.items()
} | {name: method for name, method in TRIAL_METHODS.items() if name not in ROW_METHODS}
METHODS = dict(BUILT_IN)  # and those that the user registers


def methods_for(*, visits: bool) -> dict[str, Method]:
    """Those that take repeated visits, as they then are; or those that take independent rows."""
    if not visits:
        return {name: each for name, each in METHODS.items() if not each.is_for_visits}
    return TRIAL_METHODS


def lookup(name: object) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise SpecificationError(f"There is no method {name!r}. {suggestion(name, METHODS)}")
    return METHODS[name]


def available_methods() -> pd.DataFrame:
    """The methods, one to a row: what each assumes, what it needs and the keywords it takes.

    Examples
    --------
    >>> import bayesmiss as bm
    >>> bm.available_methods().set_index("method").loc["mi", "assumption"]
    'mar'
    """
    return pd.DataFrame(
        {
            "method": method.name,
            "assumption": method.assumption,
            "description": method.description,
            "needs": "visit" if method.is_for_visits else method.needs or "",
            "missing_covariate": method.missing_covariate,
            "missing_outcome": method.missing_outcome or method.for_outcome is not None,
            "several_incomplete": method.several_incomplete,
            "sampled": method.sampled,
            "recommended": method.recommended,
            "options": ", ".join(method.all_options),
            "families": ", ".join(method.families),
            "weights": method.weights,
            "offset": method.offset,
            "repeated_visits": method.is_for_visits or method.for_visits is not None,
        }
        for method in METHODS.values()
    )
