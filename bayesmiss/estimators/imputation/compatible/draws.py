"""Drawing one column's missing values, given the parameters and the rest of each row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr, ndtri_exp

from bayesmiss.estimators.imputation.compatible.factor import Among, ChainRegression, Filled
from bayesmiss.numerics.distribution import Distribution
from bayesmiss.numerics.linalg import Array

Limits = tuple[float, float]
UNLIMITED = (-np.inf, np.inf)
_MOST_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Child:
    """A factor that reads the column, and the rows in which it counts."""

    factor: ChainRegression
    theta: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class _Line:
    """A child whose predictors are linear in the column."""

    distribution: Distribution
    response: Array
    bases: list[Array]
    slopes: list[Array]
    counts: Array

    def at(self, v: Array) -> tuple[Array, list[Array]]:
        """Its response and its predictors."""
        pairs = zip(self.bases, self.slopes, strict=True)
        return self.response, [base + slope * v for base, slope in pairs]


@dataclass(frozen=True, eq=False)
class Conditional:
    """One column's distribution in the rows ``among``, to which ``filled`` is cut down."""

    own: ChainRegression
    theta: Array
    children: Sequence[Child]
    filled: Filled
    among: Among

    def log_probabilities(self) -> Array:
        """Of each level, up to a constant."""
        shape = self.filled[self.own.column].shape
        own = self.own_predictors()
        distribution = self.own.distribution
        found = []
        for level in range(len(self.own.regression.levels)):
            values = np.full(shape, float(level))
            if distribution.is_canonical or distribution.is_categorical:
                found.append(own[level - 1] if level else np.zeros(shape))
            else:
                found.append(distribution.log_density(values, own))
            found[-1] = found[-1] + sum(
                self._child_log_density(child, values) for child in self.children
            )
        return np.array(found)

    def draw(self, rng: np.random.Generator, limits: Limits, share: float) -> Array:
        """Exactly if it is normal; otherwise by Metropolis steps, until ``share`` have moved."""
        current = self.filled[self.own.column]
        own = self.own_predictors()
        counted = self.own.distribution.is_count
        precision = np.exp(-2 * own[-1])
        pull = precision * own[0]
        lines = []
        curves = []
        for child in self.children:
            if not child.factor.is_linear_in(self.own.column):
                curves.append(child)
            elif (line := self._line(child)).distribution.is_normal and not counted:
                weighted = line.slopes[0] * np.exp(-2 * line.bases[1]) * child.counts
                pull = pull + weighted * (line.response - line.bases[0])
                precision = precision + weighted * line.slopes[0]
            else:
                lines.append(line)
        mean = pull / precision
        sd = precision**-0.5
        if not (counted or lines or curves):
            return _normal(mean, sd, limits, rng)

        def target(v: Array) -> Array:
            if counted:
                total = self.own.distribution.log_density(v, own)
            else:
                total = -0.5 * ((v - mean) / sd) ** 2
            total += sum(line.counts * line.distribution.log_density(*line.at(v)) for line in lines)
            return total + sum(self._child_log_density(child, v) for child in curves)

        if counted:
            limits = np.ceil(max(limits[0], 0)), np.floor(limits[1])
            return _metropolis(
                current, target, _CountProposal(self.own.distribution, own), limits, share, rng
            )
        # Without curves the target has one mode, which the proposal then matches in every row.
        proposal = _LogisticProposal(*_mode(mean, sd, lines), limits)
        return _metropolis(current, target, proposal, limits, share, rng, evenly=not curves)

    def own_predictors(self) -> list[Array]:
        return self.own.predictors(self.theta, self.filled, self.among)

    def _child_log_density(self, child: Child, values: Array) -> Array:
        filled = {**self.filled, self.own.column: values}
        return np.where(child.counts, child.factor.log_density(child.theta, filled, self.among), 0)

    def _line(self, child: Child) -> _Line:
        zeros = np.zeros_like(self.filled[self.own.column])
        factor = child.factor
        bases, at_one = (
            factor.predictors(child.theta, {**self.filled, self.own.column: v}, self.among)
            for v in (zeros, zeros + 1)
        )
        slopes = [high - low for low, high in zip(bases, at_one, strict=True)]
        return _Line(
            factor.distribution,
            factor.response(self.filled, self.among),
            bases,
            slopes,
            child.counts,
        )


def _mode(mean: Array, sd: Array, lines: Sequence[_Line]) -> tuple[Array, Array]:
    """Roughly the mode and width of a normal density times the children's."""
    v = mean
    curvature = sd**-2
    if not lines:
        return v, curvature**-0.5
    for _ in range(30):
        slope = (mean - v) / sd**2
        curvature = sd**-2
        steepest = np.full(1, 1e-9)
        for line in lines:
            at = line.distribution.density(*line.at(v))
            b = [line.counts * each for each in line.slopes]
            for k, each in enumerate(b):
                slope = slope + each * at.first[k]
                curvature = curvature - sum(each * c * at.second[k][j] for j, c in enumerate(b))
                steepest = np.maximum(steepest, np.abs(each))
        step = slope / curvature
        v = v + np.clip(step, -1.5 / steepest, 1.5 / steepest)
        if not (np.abs(step) * steepest).max() > 0.7:
            break
    return v, curvature**-0.5


def _normal(mean: Array, sd: Array, limits: Limits, rng: np.random.Generator) -> Array:
    if limits == UNLIMITED:
        return mean + sd * rng.standard_normal(mean.shape)
    low, high = ((limit - mean) / sd for limit in limits)
    # The lower tail keeps its digits, so an interval in the upper one is mirrored.
    sign = np.where(low > 0, -1, 1)
    low, high = log_ndtr(np.sort([sign * low, sign * high], axis=0))
    share = rng.random(mean.shape)
    quantile = ndtri_exp(np.logaddexp(low + np.log1p(-share), high + np.log(share)))
    return np.clip(mean + sd * sign * quantile, *limits)


class _LogisticProposal:
    """A proposal with heavier tails than the target's, so that no value gets stuck in them."""

    def __init__(self, centre: Array, sd: Array, limits: Limits) -> None:
        self._centre = np.clip(centre, *limits)
        self._scale = 0.58 * sd
        self.sd = sd
        self._ends = [0.0, 1.0]
        if limits != UNLIMITED:
            self._ends = [expit((limit - self._centre) / self._scale) for limit in limits]

    def draw(self, rng: np.random.Generator) -> Array:
        share = self._ends[0] + (self._ends[1] - self._ends[0]) * rng.random(self._centre.shape)
        return self._centre + self._scale * np.log(share / (1 - share))

    def log_density(self, v: Array) -> Array:
        far = np.abs(v - self._centre) / self._scale
        return -far - 2 * np.log1p(np.exp(-far))

    def stride(self, normal: Array) -> Array:
        return normal * self.sd


class _CountProposal:
    """A count's own distribution."""

    def __init__(self, distribution: Distribution, predictors: list[Array]) -> None:
        self._distribution = distribution
        self._log_mean = np.minimum(predictors[0], 40)
        self._predictors = [self._log_mean, *predictors[1:]]

    def draw(self, rng: np.random.Generator) -> Array:
        return self._distribution.draw(self._predictors, rng)

    def log_density(self, v: Array) -> Array:
        return self._distribution.log_density(v, self._predictors)

    def stride(self, normal: Array) -> Array:
        return np.round(normal * (np.exp(self._log_mean / 2) + 1) + 0.5 * np.sign(normal))


def _metropolis(
    current: Array,
    target: Callable[[Array], Array],
    proposal: _LogisticProposal | _CountProposal,
    limits: Limits,
    share: float,
    rng: np.random.Generator,
    *,
    evenly: bool = False,
) -> Array:
    """Fresh proposals reach every mode; a random walk finds one too narrow for them to hit.

    Unless they suit all rows ``evenly``, the rounds go on until they have served the hardest.
    """
    inside = np.clip(current, *limits)
    # A value that had to be put on a limit is no draw, so the first proposal replaces it.
    level = np.where(inside == current, target(inside), -np.inf)
    current = inside
    moved = np.zeros(current.shape, dtype=bool)
    for turn in range(_MOST_ROUNDS):
        if fresh := evenly or turn % 2 == 0:
            trial = proposal.draw(rng)
            gain: Array | float = proposal.log_density(current) - proposal.log_density(trial)
        else:
            sizes = 10 ** rng.uniform(-2, 0.3, current.shape)
            trial = current + proposal.stride(sizes * rng.normal(size=current.shape))
            gain = 0.0
        allowed = (limits[0] <= trial) & (trial <= limits[1])
        new = target(np.where(allowed, trial, current))
        taken = allowed & (new - level + gain > -rng.standard_exponential(current.shape))
        current = np.where(taken, trial, current)
        level = np.where(taken, new, level)
        moved |= taken & fresh
        if moved.mean() >= share and (evenly or moved.mean(axis=0).min() >= share / 3):
            break
    return current
