"""The estimating equations, their total derivative, and each row's influence on them.

In a cell, let f be the outcome's density and s its score, for each atom i and node k. W(k, i) is
the probability of the atom given the outcome, and Q(k, i) is f times the working probability of
being observed, over the atom's working probability of being missing. The cell's function b solves

    sum over i of W(k, i) [s(k, i) + m(i) - b(k)] = 0,    m(i) = sum over k of Q(k, i) [s - b(k)].

A member contributes s - b at its outcome if that is observed, and -m if not. This is the paper's
(3.3) and (4.2) divided by the outcome's marginal density. Its matrix I + WQ' has no eigenvalue
below 1, so it needs no regularisation. Q = 0 gives the score of the pseudo-likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bayesmiss.estimators.shadow.grid import OutcomeGrid, outcome_grid
from bayesmiss.estimators.shadow.layout import CellBlock, Layout
from bayesmiss.numerics.distribution import Density
from bayesmiss.numerics.glm import Glm, evaluate_glm
from bayesmiss.numerics.linalg import Array

# From the nodes to the working log odds of being observed, as (cells, nodes).
Mechanism = Callable[[Array], Array]
# A nearly exact shadow gives densities near underflow, on which arithmetic is ten times slower.
_LEAST_LOG = -100.0


@dataclass(eq=False)
class EquationValues:
    """The equations at one value of the parameters; NaN if no grid can serve it."""

    theta: Array
    total: Array
    jacobian: Array
    loglik: float = np.nan  # the pseudo-likelihood
    grid: OutcomeGrid | None = None
    # For each block: b, m, and minus the total's derivative in each atom's log mass.
    solved: list[tuple[Array, Array, Array]] | None = None


@dataclass(frozen=True, eq=False)
class CellEquations:
    layout: Layout
    mechanism: Mechanism | None
    log_sd: float | None  # where it is known

    def with_rows(self, theta: Array) -> tuple[EquationValues, Array]:
        """The value, and each row's influence on its total (NaN if the total is)."""
        value = self(theta, keep=True)
        if not np.isfinite(value.total).all():
            return value, np.full((self.layout.problem.n, len(theta)), np.nan)
        return value, self._rows(value)

    def __call__(self, theta: Array, *, keep: bool = False) -> EquationValues:
        layout = self.layout
        size = len(theta)
        span = layout.span(theta[: layout.problem.outcome.width])
        sd = np.exp(self._with_log_sd(theta)[-1])
        grid = outcome_grid(layout.problem.distribution, span, sd, layout.observed_v)
        if grid is None:
            return EquationValues(theta, np.full(size, np.nan), np.full((size, size), np.nan))
        glm = self._observed_glm(theta, layout.observed.weight)
        total = glm.scores[:, :size].sum(axis=0)
        solved: list[tuple[Array, Array, Array]] | None = [] if keep else None
        value = EquationValues(theta, total, glm.hessian[:size, :size], glm.loglik, grid, solved)
        counts = self.counts(grid)
        logit = None if self.mechanism is None else self.mechanism(grid.nodes)
        for block in layout.blocks:
            working = None if logit is None else logit[block.cells, :, None]
            self._add_block(value, grid, block, counts[block.cells, :, None], working)
        return value

    def counts(self, grid: OutcomeGrid) -> Array:
        """The weight of each cell's observed members at each node."""
        n_nodes = len(grid.nodes)
        places = (self.layout.observed.cell[:, None] * n_nodes + grid.neighbours).ravel()
        weights = (self.layout.observed.weight[:, None] * grid.shares).ravel()
        counts = np.bincount(places, weights, len(self.layout.cells.values) * n_nodes)
        return counts.reshape(-1, n_nodes)

    def posterior(
        self, block: CellBlock, theta: Array, grid: OutcomeGrid
    ) -> tuple[Density, Array, Array]:
        """The density, W, and the log of the outcome's marginal density, by (cell, node, atom)."""
        beta, extras = np.split(self._with_log_sd(theta), [block.x.shape[1]])
        predictors = [(beta @ block.x)[:, None], *extras]
        at = self.layout.problem.distribution.density(grid.nodes[:, None], predictors)
        w = at.log + block.log_mass
        top = w.max(axis=2, keepdims=True)
        np.exp(np.maximum(w - top, _LEAST_LOG), out=w)
        total = w.sum(axis=2, keepdims=True)
        return at, np.divide(w, total, out=w), top + np.log(total)

    def model_matrices(self, block: CellBlock, theta: Array) -> list[Array]:
        """What multiplies the parameters in each estimated predictor."""
        return [block.x] + [np.ones_like(block.unobserved)] * (len(theta) - block.x.shape[1])

    def at_observed(self, grid: OutcomeGrid, by_block: list[Array]) -> Array:
        """Functions of (cell, node), at each observed member's cell and outcome."""
        order = np.argsort(np.concatenate([block.cells for block in self.layout.blocks]))
        functions = np.concatenate(by_block)
        cell = order[self.layout.observed.cell]
        found = np.zeros((len(cell), functions.shape[2]))
        for share, node in zip(grid.shares.T, grid.neighbours.T, strict=True):
            found += share[:, None] * functions[cell, node]
        return found

    def by_atom(self, by_block: list[Array]) -> Array:
        """From (cells, any, atoms) in each block, to (all atoms, any)."""
        out = np.empty((len(self.layout.mass), by_block[0].shape[1]))
        for block, values in zip(self.layout.blocks, by_block, strict=True):
            out[block.atoms[block.real]] = values.transpose(0, 2, 1)[block.real]
        return out

    def _rows(self, value: EquationValues) -> Array:
        """Each row's influence, as a member and as a donor. This uses up ``solved``."""
        layout = self.layout
        size = len(value.theta)
        assert value.grid is not None and value.solved is not None
        b, m, h = (list(each) for each in zip(*value.solved, strict=True))
        value.solved = None
        scores = self._observed_glm(value.theta, np.ones(len(layout.observed_v))).scores[:, :size]
        rows = layout.by_row(layout.observed, scores - self.at_observed(value.grid, b))
        # A column at a time, because there are several atoms to each row of the data.
        for k in range(size):
            own, donated = (self.by_atom([each[:, [k]] for each in part]) for part in (m, h))
            rows[:, [k]] -= layout.by_row(layout.unobserved, own[layout.atom_of_unobserved])
            rows[:, [k]] -= layout.through_donors(donated)
        return rows

    def _observed_glm(self, theta: Array, weights: Array) -> Glm:
        data = self.layout.observed_x, self.layout.observed_v, weights
        return evaluate_glm(self.layout.problem.distribution, *data, self._with_log_sd(theta))

    def _with_log_sd(self, theta: Array) -> Array:
        return theta if self.log_sd is None else np.append(theta, self.log_sd)

    def _add_block(
        self,
        value: EquationValues,
        grid: OutcomeGrid,
        block: CellBlock,
        counts: Array,
        logit: Array | None,
    ) -> None:
        """Solve some cells' systems, and add their corrections to ``value``."""
        at, w, log_marginal = self.posterior(block, value.theta, grid)
        model_matrices = self.model_matrices(block, value.theta)

        def summed(weights: Array, factors: list[Array] = at.first) -> Array:
            """The sum over nodes of the weights times the score, or times its derivative."""
            pairs = zip(factors, model_matrices, strict=False)
            return np.concatenate([_over_nodes(weights, f) * d for f, d in pairs], axis=1)

        pairs = zip(at.first, model_matrices, strict=False)
        b = np.concatenate([(w * first) @ d.mT for first, d in pairs], axis=2)
        m = np.zeros((len(b), b.shape[2], w.shape[2]))
        adjoint = counts
        if logit is not None:
            f = np.exp(np.maximum(at.log + grid.log_weights[:, None], _LEAST_LOG))
            f /= _over_nodes(f, expit(-logit))
            q = f * expit(logit)
            if_missing = f * expit(-logit)
            matrix = np.eye(len(grid.nodes)) + w @ q.mT
            m = summed(q)
            if not np.isfinite(matrix).all():
                value.total = value.total * np.nan
                return
            b = np.linalg.solve(matrix, b + w @ m.mT)
            m = m - b.mT @ q
            # One more solve gives the total's derivative in everything that b depends on.
            adjoint = np.linalg.solve(matrix.mT, counts - q @ block.unobserved.mT)
        v = w * adjoint
        v_total = v.sum(axis=1, keepdims=True)
        if value.solved is not None:
            value.solved.append((b, m, summed(v) + v_total * m - b.mT @ v))
        value.total -= (counts * b).sum(axis=(0, 1)) + (m * block.unobserved).sum(axis=(0, 2))
        value.loglik -= float((counts * log_marginal).sum())

        through_m = 0.0 if logit is None else (v_total + block.unobserved) * q
        columns = []
        for first, second, x in zip(at.first, at.second, model_matrices, strict=False):
            moved = v * first
            slope = moved.sum(axis=1, keepdims=True) * m + summed(v + through_m, second)
            if logit is not None:
                moved += through_m * (first - _over_nodes(if_missing, first))
            columns.append(((slope + summed(moved) - b.mT @ moved) @ x.mT).sum(axis=0))
        value.jacobian = value.jacobian - np.hstack(columns)


def _over_nodes(a: Array, b: Array) -> Array:
    return np.einsum("ckd,ckd->cd", a, np.broadcast_to(b, a.shape))[:, None]
