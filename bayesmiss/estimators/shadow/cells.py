"""The cells: values of the covariates other than the shadow, and the rows that belong to each."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from bayesmiss.data.table import stacked
from bayesmiss.nuisance.windows import matched_exactly
from bayesmiss.numerics.linalg import Array, distinct_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

_FEW_IF_BINARY = 3000  # distinct values
_LATTICE_ERROR = 0.1  # of the linear predictor, in the outcome's standard deviations


@dataclass(frozen=True, eq=False)
class Cells:
    """A membership is one row's share in one cell. On a lattice a row has several."""

    names: tuple[str, ...]
    values: Array  # (cells, names)
    row: Array
    cell: Array
    share: Array

    def columns(self, cells: Array) -> dict[str, Array]:
        return dict(zip(self.names, self.values[cells].T, strict=True))


def other_covariates(problem: Problem) -> tuple[str, ...]:
    return tuple(name for name in problem.covariates if name not in problem.roles.instrument)


def half_widths(problem: Problem, options: Options, *, smooth_shadow: bool) -> dict[str, float]:
    """The kernel's half-width for each covariate, 0 where it is matched exactly."""
    others = other_covariates(problem)
    shadows = problem.roles.instrument if smooth_shadow else ()
    allowed = (*others, *shadows)
    described = "a covariate other than the instrument"
    widths = dict.fromkeys(matched_exactly(problem, options, allowed, described, shadows), 0.0)
    smoothed = sum(name not in widths for name in others)
    for name in allowed:
        # Smoothing the shadow gains nothing, so its window shrinks fast enough to leave no bias.
        rate = problem.n ** (-1 / (2 + smoothed) if name in others else -1 / 3)
        default = 2 * float(np.std(problem.table[name].values, ddof=1)) * rate
        widths.setdefault(name, options.bandwidth.get(name, default))
    return widths


def kernel_cells(problem: Problem, widths: dict[str, float], findings: Findings) -> Cells:
    """A lattice, which makes the cost linear in the rows, unless exact cells are as cheap."""
    names = other_covariates(problem)
    values, cell = distinct_rows(stacked(problem.table, names))
    exact = Cells(names, values, np.arange(problem.n), cell, np.ones(problem.n))
    steps = np.array([widths[name] for name in names]) / 4
    if not 0 < np.count_nonzero(steps) <= 3:
        return exact
    if problem.distribution.is_binary and len(exact.values) <= _FEW_IF_BINARY:
        # With two nodes a cell costs little, and these flat equations repay the accuracy.
        steps = steps / 4
    for _ in range(6):
        cells = _lattice(problem, names, steps)
        if len(cells.values) >= len(exact.values):
            return exact
        # A member is scored at its cell's value, which a steep or jumping formula would notice.
        moved = index_change(problem, cells.row, cells.columns(cells.cell))
        weights = cells.share * problem.weights[cells.row]
        if np.sqrt(np.average(moved**2, weights=weights)) < _LATTICE_ERROR:
            findings.diagnostics["lattice_cells"] = len(cells.values)
            return cells
        steps = steps / 2
    return exact


def index_change(problem: Problem, rows: Array, replaced: dict[str, Array]) -> Array:
    """How far new values move the complete-case fit, in units over which the density changes."""
    theta = problem.complete_case_fit.theta
    beta = theta[: problem.outcome.width]
    x = problem.outcome.x[rows]
    change = (problem.outcome.x_at(rows, replaced) - x) @ beta
    if problem.distribution.is_normal:
        return change / np.exp(theta[-1])
    if problem.distribution.is_count:
        return change * np.sqrt(np.maximum(problem.distribution.mean(x @ beta), 1))
    return change


def _lattice(problem: Problem, names: tuple[str, ...], steps: Array) -> Cells:
    """Share each row among the corners round it, by linear interpolation."""
    data = stacked(problem.table, names)
    smooth = steps > 0
    low, high = data[:, smooth].min(axis=0), data[:, smooth].max(axis=0)
    spacing = (high - low) / np.ceil((high - low) / steps[smooth])
    below, past = np.divmod((data[:, smooth] - low) / spacing, 1)
    points = []
    shares = []
    for corner in product((0, 1), repeat=len(low)):
        points.append(data.copy())
        points[-1][:, smooth] = np.minimum(low + (below + corner) * spacing, high)
        shares.append(np.where(corner, past, 1 - past).prod(axis=1))
    share = np.concatenate(shares)
    kept = np.flatnonzero(share > 1e-12)
    values, cell = distinct_rows(np.vstack(points)[kept])
    return Cells(names, values, kept % problem.n, cell, share[kept])
