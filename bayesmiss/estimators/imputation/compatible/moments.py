"""Observed-data scores and information from imputations (Louis, 1982), and what rests on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.estimators.imputation.compatible.chains import Chains, cut
from bayesmiss.estimators.imputation.compatible.factor import ChainRegression, Scores
from bayesmiss.nuisance.checks import check_curvature
from bayesmiss.numerics.batched import RowBlock
from bayesmiss.numerics.inference import is_curved
from bayesmiss.numerics.linalg import Array, consecutive_slices
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Moments:
    """Of the imputation model's scores S, and of the analysis's scores U, over the imputations."""

    rows: Array  # the complete ones first
    scores: Array  # each row's mean of S
    information: Array  # of the observed data
    analysis: Array  # each incomplete row's mean of U
    cross: Array  # the sum over rows of the covariance of U with S
    squares: dict[ChainRegression, Array]  # each row's score for squares that a factor leaves out
    curved: dict[
        ChainRegression, Array
    ]  # the columns of its model matrix that those are the squares of

    @property
    def influence(self) -> Array | None:
        """Each row's influence on the imputation model; None if the noise hides it."""
        if not np.linalg.eigvalsh(self.information)[0] > 0:
            return None
        return (self.scores - self.scores.mean(axis=0)) @ np.linalg.inv(self.information)

    def check_working_models(self, problem: Problem, findings: Findings) -> None:
        scores = problem.sampling.totals(self.scores, self.rows)
        for factor, squares in self.squares.items():
            part = factor.part
            columns = self.curved[factor]
            squares = problem.sampling.totals(squares, self.rows)
            check_curvature(problem, part.name, part.regression, columns, squares, scores, findings)


def moments(chains: Chains, analysis: Callable[[slice], Array] | None = None) -> Moments:
    """``analysis`` gives U for a run of chains, as (chains, terms, rows).

    An imputation is scored at its own chain's parameters. At their mean, a row that pins its
    missing value down tightly would seem to have far more noise than it has.
    """
    factors = chains.factors
    count = chains.count
    places = consecutive_slices([f.size for f in factors])
    curved = {
        f: is_curved(f.standardised(f.complete.x).T)
        for f in factors[1:]
        if not f.distribution.is_categorical
    }

    def squares(factor: ChainRegression, block: RowBlock, at: Scores) -> Array:
        bends = factor.standardised(block.x)[..., curved[factor], :] ** 2
        return (at.residuals[:, None] * bends).sum(axis=0) * block.weights

    whole = {f: f.scores(f.complete, chains.theta[f].mean(axis=0, keepdims=True)) for f in factors}
    hessian = block_diag(*(at.hessian for at in whole.values()))
    size = len(hessian)
    weights = factors[0].weights
    bent = {f: np.zeros((mask.sum(), len(weights))) for f, mask in curved.items()}
    mean = np.zeros(1)
    products = np.zeros(1)
    for run in chains.batches():
        filled = cut(chains.filled, run)
        parts = []
        for factor, place in zip(factors, places, strict=True):
            block = factor.block(filled)
            at = factor.scores(block, chains.theta[factor][run])
            hessian[place, place] += at.hessian / count
            parts.append(at.rows)
            if factor in curved:
                bent[factor] += squares(factor, block, at) / count
        stacked = np.concatenate([*parts, *([analysis(run)] if analysis else [])], axis=1)
        mean = mean + stacked.sum(axis=0) / count
        products = products + ((stacked * weights) @ stacked.mT).sum(axis=0)
    spread = (products - count * (mean * weights) @ mean.T) / (count - 1)
    complete = np.vstack([at.rows[0] for at in whole.values()]) * factors[0].complete.weights
    return Moments(
        np.append(chains.complete, chains.rows),
        np.hstack([complete, mean[:size] * weights]).T,
        -hessian - spread[:size, :size],
        (mean[size:] * weights).T,
        spread[size:, :size],
        {f: np.hstack([squares(f, f.complete, whole[f]), bent[f]]).T for f in curved},
        {f: np.array(f.kept)[mask] for f, mask in curved.items()},
    )
