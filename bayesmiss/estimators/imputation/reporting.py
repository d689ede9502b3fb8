"""What either engine says of its imputations."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from bayesmiss.data.table import Table
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.rubin import Pooled
from bayesmiss.problem.estimate import Imputed
from bayesmiss.problem.findings import Findings

_NOISY = 0.15  # the Monte Carlo error, as a share of the standard error
_BARS = 24


def report_pooling(pooled: Pooled, terms: Sequence[str], findings: Findings) -> None:
    noise = np.sqrt(np.diag(pooled.between) / pooled.count)
    findings.diagnostics |= pooled.by_term(terms)
    worst = float((noise / np.sqrt(np.diag(pooled.cov))).max())
    findings.note(
        "sampling",
        f"Fraction of missing information: up to {pooled.missing_information.max():.0%}. Monte "
        f"Carlo error: up to {worst:.2f} standard errors.",
    )
    if worst > _NOISY:
        findings.warn(
            "sampling",
            f"Another seed would move the estimates by about {worst:.2f} standard errors.",
            remedy=(
                f"Raise imputations= to {pooled.count * (worst / 0.1) ** 2:.0f} to bring that to "
                "0.1."
            ),
        )


def report_imputed(
    table: Table, imputed: Mapping[str, Imputed], categories: Collection[str], findings: Findings
) -> None:
    """Keep, for each column, the shares of its observed and imputed values in each bin or level."""
    findings.diagnostics["imputed"] = {
        name: _histograms(table[name].values, own, name in categories)
        for name, own in imputed.items()
    }


def _histograms(column: Array, imputed: Imputed, is_category: bool) -> dict[str, list[object]]:
    samples = {"observed": column[~np.isnan(column)], "imputed": imputed.values.ravel()[:200_000]}
    levels = np.unique(samples["observed"])
    found: dict[str, list[object]]
    if is_category or len(levels) == 2:
        edges = np.append(levels, levels[-1] + 1)
        labels = imputed.levels
        found = {"levels": [f"{v:g}" if labels is None else str(labels[int(v)]) for v in levels]}
    else:
        both = np.concatenate(list(samples.values()))
        # The ends are rounded outwards, since the least and the greatest value are each one row's.
        unit = 10 ** np.floor(np.log10(np.ptp(both) / _BARS or 1))
        unit = unit if (both % 1).any() else max(unit, 1)
        low = unit * np.floor(both.min() / unit)
        high = unit * np.ceil(both.max() / unit)
        edges = np.linspace(low, high, _BARS + 1)
        if not (both % 1).any():
            step = 1 + (high - low) // _BARS
            edges = np.arange(low - 0.5, high + step, step)
        found = {"edges": edges.tolist()}
    return found | {k: (np.histogram(v, edges)[0] / len(v)).tolist() for k, v in samples.items()}
