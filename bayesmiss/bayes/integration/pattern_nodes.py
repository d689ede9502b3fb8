"""Nodes for rows that lack several columns, in any pattern."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import compress, product

import numpy as np
from scipy.special import ndtri, softmax

from bayesmiss.bayes.integration.nodes import Nodes
from bayesmiss.errors import SpecificationError, quoted
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.linalg import Array, consecutive_slices, inverse_root
from bayesmiss.numerics.quadrature import normal_rule
from bayesmiss.numerics.special import LOG_ROOT_2PI
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.regression import Regression

# Hermite nodes along each axis, by the number of continuous columns that a row lacks.
_ALONG = {1: (5, 8, 16, 32, 64), 2: (4, 7, 12, 20, 32), 3: (3, 5, 7, 10, 14), 4: (3, 4, 5, 7, 9)}
_SOBOL = (64, 128, 512, 2048, 8192)  # in all, for more columns than that
_MOST_ENTRIES = 40_000_000  # of all the model matrices at all the nodes
_PARTICLES = 6
_WIDER = 1.1


@dataclass(frozen=True, eq=False)
class Pattern:
    """The rows that lack the same columns.

    A *cell* is one of those rows, with one combination of values for its missing discrete columns.
    """

    rows: Array
    continuous: tuple[str, ...]
    discrete: dict[str, Array]  # each column's value in each combination of them
    centre: Array  # (combinations, rows, continuous columns)
    root: Array  # and a matrix for each cell, whose columns are its axes
    particles: Array | None = None  # (nodes, combinations, rows, columns), in place of a rule

    def standard(self, level: int) -> tuple[Array, Array]:
        """Nodes along each cell's own axes, and their log weights."""
        count = len(self.continuous)
        if self.particles is not None:
            z = self.particles
            mass = np.log(_WIDER**count / _PARTICLES)
            return z, mass + 0.5 * ((z / _WIDER) ** 2).sum(axis=-1) + count * LOG_ROOT_2PI
        z, weights = _rule(count, level)
        log_weights = np.log(weights) + 0.5 * (z**2).sum(axis=1) + count * LOG_ROOT_2PI
        return z[:, None, None], log_weights[:, None, None]

    def shape(self, level: int) -> tuple[int, ...]:
        return len(self.standard(level)[0]), *self.centre.shape[:2]


@dataclass(frozen=True, eq=False)
class PatternNodes(Nodes):
    """Discrete columns are summed over. The others get a normal rule fitted to each cell."""

    joint: JointModel
    level: int
    patterns: tuple[Pattern, ...]
    references: Array | None = None  # for each row, a node not far below its highest
    moved: float = np.inf  # how far the last recentring took the cells, in their own SDs
    # Each level multiplies the cost several times over, and a fiftieth of an error is enough.
    least_tolerance = 0.02

    @classmethod
    def initial(cls, joint: JointModel, theta: Array) -> "PatternNodes":
        parts = [part for part in joint.incomplete_parts if part is not joint.leaf]
        rows = joint.incomplete_rows
        is_missing = np.column_stack([np.isnan(part.regression.v[rows]) for part in parts])
        kinds, kind_of_row = np.unique(is_missing, axis=0, return_inverse=True)
        patterns = []
        budget = _budget(joint)
        for k, kind in enumerate(kinds):
            own = rows[kind_of_row == k]
            lacked = list(compress(parts, kind))
            links = [part.regression for part in lacked if not part.distribution.is_normal]
            counts = {link.column: _n_values(link) for link in links}
            cells = np.prod(list(counts.values()), dtype=float) * len(own)
            budget -= cells * len(_rule(len(lacked) - len(counts), 0)[0])
            if budget < 0:
                raise SpecificationError(
                    f"Summing over every way to fill {quoted(p.regression.label for p in parts)} "
                    "is too costly for this method. Use mi, which samples the missing values."
                )
            combinations = np.array(list(product(*map(range, counts.values()))), dtype=float)
            discrete = dict(zip(counts, combinations.T, strict=True))
            shape = (len(combinations), len(own))
            known: dict[str, Array] = {}
            means = {}
            sds = []
            for part in lacked:
                link = part.regression
                parameters = joint.own_parameters(part, theta)
                if link.column in discrete:
                    v = np.broadcast_to(discrete[link.column][:, None], shape)
                else:
                    v = np.broadcast_to(link.x_at(own, known) @ parameters[:-1], shape)
                    means[link.column] = v
                    sds.append(np.exp(parameters[-1]))
                known[link.column] = link.column_values(v)
            centre = np.moveaxis(np.reshape(list(means.values()), (len(means), *shape)), 0, -1)
            root = np.broadcast_to(np.diag(sds), (*shape, len(sds), len(sds)))
            patterns.append(Pattern(own, tuple(means), discrete, centre, root))
        return cls(joint, 0, tuple(patterns))

    @property
    def size(self) -> int:
        return max(int(np.prod(pattern.shape(self.level)[:2])) for pattern in self.patterns)

    @property
    def total(self) -> int:
        return self._places[-1].stop

    @property
    def is_exact(self) -> bool:
        return not any(pattern.continuous for pattern in self.patterns)

    @property
    def is_finest(self) -> bool:
        if self.is_exact or self.level + 1 == len(_SOBOL):
            return True
        return replace(self, level=self.level + 1).total > _budget(self.joint)

    @property
    def is_worth_sampling(self) -> bool:
        return any(len(pattern.continuous) > 1 for pattern in self.patterns)

    def finer(self) -> "PatternNodes":
        return self if self.is_finest else self.at_level(self.level + 1)

    def at_level(self, level: int) -> "PatternNodes":
        return self._with_references(replace(self, level=level))

    @cached_property
    def rows(self) -> Array:
        """Each node's row."""
        each = [
            np.broadcast_to(pattern.rows, pattern.shape(self.level)) for pattern in self.patterns
        ]
        return np.concatenate(each, axis=None)

    @cached_property
    def values(self) -> dict[str, Array]:
        """Every incomplete column at each node, on the working scale."""
        links = [part.regression for part in self.joint.incomplete_parts]
        found = {link.column: np.nan_to_num(link.v[self.rows]) for link in links}
        for pattern, place in zip(self.patterns, self._places, strict=True):
            z = pattern.standard(self.level)[0]
            shape = pattern.shape(self.level)
            v = pattern.centre + (pattern.root @ z[..., None])[..., 0]
            for k, name in enumerate(pattern.continuous):
                found[name][place] = v[..., k].ravel()
            for name, levels in pattern.discrete.items():
                found[name][place] = np.broadcast_to(levels[:, None], shape).ravel()
        return found

    def arrays(self) -> dict[str, Array]:
        logs = [p.standard(self.level)[1] + np.linalg.slogdet(p.root)[1] for p in self.patterns]
        has_leaf = self.joint.leaf is not None
        dropped = np.isnan(self.joint.parts[0].regression.v[self.rows]) & has_leaf
        complete = np.ones(self.joint.problem.complete.sum())
        owners = np.searchsorted(self.joint.incomplete_rows, self.rows)
        references = self.references
        if references is None:
            references = np.unique(owners, return_index=True)[1]
        return {
            "log_weights": np.concatenate(logs, axis=None),
            "owners": owners,
            "reference_nodes": references,
            "outcome_counts": np.append(complete, ~dropped),
        }

    def probabilities(self, at_nodes: Array) -> Array:
        each = [softmax(block, axis=(0, 1)) for block in self._blocks(at_nodes)]
        return np.concatenate(each, axis=None)

    def _recentred(self, at_nodes: Array) -> "PatternNodes":
        """With each cell's axes moved to the mean and covariance that these nodes give it."""
        patterns = []
        moves = [np.zeros(1)]
        for pattern, block in zip(self.patterns, self._blocks(at_nodes), strict=True):
            patterns.append(pattern)
            if not pattern.continuous:
                continue
            z = pattern.standard(self.level)[0][:, 0, 0]
            mass = np.moveaxis(softmax(block, axis=0), 0, -1)
            mean = mass @ z
            second_moments = np.tensordot(mass, z[:, :, None] * z[:, None], 1)
            cov = second_moments - mean[..., None] * mean[..., None, :]
            if not np.isfinite(cov).all():
                return replace(self, moved=0.0)
            variances, axes = np.linalg.eigh(cov)
            # Mass on the outermost nodes says where to look next, but not how wide the mode is.
            far = np.abs(mean).max(axis=-1, keepdims=True) > 0.85 * z.max()
            sds = np.sqrt(np.maximum(variances, np.where(far, 1, 0.25)))
            share = softmax(block, axis=(0, 1)).sum(axis=0)
            moves.append((share * (np.abs(mean) + np.abs(sds - 1)).max(axis=-1)).sum(axis=0))
            patterns[-1] = replace(
                pattern,
                centre=pattern.centre + (pattern.root @ mean[..., None])[..., 0],
                root=pattern.root @ (axes * sds[..., None, :]) @ axes.mT,
            )
        move = np.concatenate(moves)
        # A few rows with two modes never settle, and finer nodes serve those instead.
        moved = max(float(np.quantile(move, 0.98)), move.max() / 6)
        references = self._highest(at_nodes)
        if (at_nodes[references] - at_nodes[self.arrays()["reference_nodes"]]).max() > 100:
            moved = np.inf
        return self._with_references(
            replace(self, patterns=tuple(patterns), moved=moved), references
        )

    def adapted(
        self, joint: JointModel, theta: Array, at_nodes: Callable[[], Array]
    ) -> "PatternNodes":
        recentred = self._recentred(at_nodes())
        return self if recentred.moved < 0.1 else recentred

    def points(self, joint: JointModel, run: slice) -> tuple[Array, dict[str, Array]]:
        return self.rows, self.values

    def warn_unsettled(self, joint: JointModel, findings: Findings) -> None:
        findings.warn(
            "convergence",
            f"The integral over {quoted(joint.problem.incomplete)} is too costly to settle (it had "
            f"{self.size} nodes in a row), so the numbers may be inexact.",
            remedy="Use mi or a posterior, which sample the missing values.",
            columns=joint.problem.incomplete,
            severity="weak",
        )

    def redrawn(self, at_nodes: Array | None, rng: np.random.Generator) -> "PatternNodes":
        """Fresh random nodes where a row lacks several columns, but for one that is kept.

        The one kept is drawn by its probability, and is the row's sampled value. That makes the
        sum over the nodes part of an exact sampler (Andrieu, Doucet and Holenstein, 2010).
        """
        patterns = list(self.patterns)
        blocks = []
        if at_nodes is not None:
            blocks = self._blocks(at_nodes + rng.gumbel(size=len(at_nodes)))
        for k, pattern in enumerate(self.patterns):
            if len(pattern.continuous) > 1:
                z = _WIDER * rng.standard_normal((_PARTICLES, *pattern.centre.shape))
                if blocks and pattern.particles is not None:
                    each = np.arange(len(pattern.rows))
                    shape = blocks[k].shape
                    node, cell = np.divmod(blocks[k].reshape(-1, shape[2]).argmax(axis=0), shape[1])
                    z[0, cell, each] = pattern.particles[node, cell, each]
                patterns[k] = replace(pattern, particles=z)
        return self._with_references(replace(self, patterns=tuple(patterns)))

    @cached_property
    def _places(self) -> list[slice]:
        return consecutive_slices([int(np.prod(p.shape(self.level))) for p in self.patterns])

    def _blocks(self, at_nodes: Array) -> list[Array]:
        pairs = zip(self.patterns, self._places, strict=True)
        return [at_nodes[place].reshape(pattern.shape(self.level)) for pattern, place in pairs]

    def _highest(self, at_nodes: Array) -> Array:
        """Each incomplete row's highest node."""
        found = np.empty(len(self.joint.incomplete_rows), dtype=int)
        for pattern, place in zip(self.patterns, self._places, strict=True):
            n = len(pattern.rows)
            own = np.searchsorted(self.joint.incomplete_rows, pattern.rows)
            found[own] = place.start + at_nodes[place].reshape(-1, n).argmax(0) * n + np.arange(n)
        return found

    def _with_references(
        self, new: "PatternNodes", references: Array | None = None
    ) -> "PatternNodes":
        """``new``, where each row's reference is the most central node of its likeliest cell."""
        references = self.references if references is None else references
        if references is None:
            return new
        references = references.copy()
        for pattern, old, place in zip(self.patterns, self._places, new._places, strict=True):
            own = np.searchsorted(self.joint.incomplete_rows, pattern.rows)
            n_cells = np.prod(pattern.centre.shape[:2])
            references[own] = place.start + (references[own] - old.start) % n_cells
        return replace(new, references=references)


def rule_size(count: int) -> int:
    """The nodes for so many continuous columns, at the coarsest level that can prove enough."""
    return len(_rule(count, 1)[0])


def _budget(joint: JointModel) -> float:
    return _MOST_ENTRIES / sum(part.regression.width + 1 for part in joint.parts)


def _n_values(link: Regression) -> int:
    """A count is summed well past the largest that was observed."""
    top = np.nanmax(link.v)
    factor = 3 if link.distribution.extras else 1.5  # an extra makes the tail longer
    return len(link.levels) or int(factor * top + 5 * np.sqrt(top) + 6)


@cache
def _rule(count: int, level: int) -> tuple[Array, Array]:
    """Points and weights for a standard normal in ``count`` columns, the most central first."""
    if count == 0:
        return np.empty((1, 0)), np.ones(1)
    if count in _ALONG:
        axis, weights = normal_rule(_ALONG[count][level])
        which = np.array(list(product(range(len(axis)), repeat=count)))
        z = axis[which]
        weights = weights[which].prod(axis=1)
    else:
        from scipy.stats.qmc import Sobol

        half = ndtri(Sobol(count, seed=0).random(_SOBOL[level] // 2 * (4 if count > 12 else 1)))
        z = np.vstack([half, -half])
        z = z @ inverse_root(z.T @ z / len(z))
        weights = np.full(len(z), 1 / len(z))
    order = np.argsort((z**2).sum(axis=1), kind="stable")
    return z[order], weights[order]
