"""Fit each completed data set once, though a curve meets it at several deltas."""

from collections import OrderedDict
from copy import copy
from hashlib import sha256

import numpy as np

from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.analysis import Analysis, CompleteFit
from bayesmiss.problem.filled import FilledData

# Of the model matrices whose fits are kept. A fit holds a few arrays of that size.
_MOST_CELLS = 4_000_000


def remembering(analysis: Analysis) -> Analysis:
    """A copy whose ``refit`` returns its latest fits again if given the same data.

    A small change of delta leaves most imputations of a discrete variable as they were.
    """
    known: OrderedDict[bytes, CompleteFit] = OrderedDict()

    def refit(filled: FilledData, weights: Array, start: Array | None = None) -> CompleteFit:
        arrays = [weights, *filled.columns.values()]
        if filled.risk_sets is not None:
            arrays += [filled.risk_sets.stop, filled.risk_sets.event]
        key = sha256(b"".join(np.asarray(each).tobytes() for each in arrays)).digest()
        fit = known.pop(key, None) or analysis.refit(filled, weights, start)
        known[key] = fit
        if len(known) * filled.x.size > _MOST_CELLS:
            known.popitem(last=False)
        return fit

    other = copy(analysis)
    other.refit = refit  # type: ignore[method-assign]
    return other
