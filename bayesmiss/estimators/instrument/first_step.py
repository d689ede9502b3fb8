"""Searching for the maximum of the pseudo-likelihood."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bayesmiss.errors import ConvergenceError, NotIdentifiedError, quoted, significant
from bayesmiss.estimators.instrument.model import InstrumentModel
from bayesmiss.estimators.instrument.pseudo import PseudoLikelihood
from bayesmiss.numerics.linalg import Array, inverse_condition
from bayesmiss.numerics.solvers import Objective, Optimum, ascend
from bayesmiss.problem.findings import Findings

_RANDOM_STARTS = 4


class _Known(Exception):
    """A search is about to end where another did."""


def require_identified(pseudo: PseudoLikelihood, free: Array, findings: Findings) -> None:
    """Refuse a model whose pseudo-likelihood is flat in some direction wherever it is taken."""
    model, theta = pseudo.model, pseudo.model.start.copy()
    # Away from the fitted values, a coefficient that happens to be near 0 cannot mimic that.
    theta[free] += np.where(theta[free] < 0, -1, 1) * (0.2 + 0.1 * np.cos(np.arange(len(free))))
    # What some of the rows determine, all of them do.
    for each in filter(None, (pseudo.thinned(), pseudo)):
        condition = inverse_condition(each.evaluate(theta).information[np.ix_(free, free)])
        findings.diagnostics["identification"] = condition
        if condition > 1e-8:
            return
    names = quoted(model.instruments)
    if len(np.unique(pseudo.rule.nodes, axis=0)) <= 3:
        cause = (
            f"{names} takes too few values to determine the model of "
            f"{quoted(model.problem.incomplete)}. A continuous covariate needs its {model.role} to "
            "have at least three, and more if that is in the formula"
        )
    elif not model.complete and not model.independent and model.observed:
        cause = "the rows have too few neighbours. Widen bandwidth=, or use fewer strata="
    elif model.alpha[0] in free and model.outcome.distribution.is_normal:
        cause = (
            f"with a Gaussian outcome, and {names} linear both in the formula and in the "
            "covariate's model, its two effects cannot be told apart. Use adjusted_score_tied, or "
            "a covariate_model that is curved in the instrument"
        )
    else:
        cause = (
            f"it has more parameters than {names} can determine. Give each missing "
            f"covariate its own {model.role}, or simplify covariate_model"
        )
    raise NotIdentifiedError(f"The model is not identified: {cause}.")


def local_maximum(
    pseudo: PseudoLikelihood, theta: Array, free: Array, known: Sequence[tuple[Array, Optimum]] = ()
) -> tuple[Array, Optimum]:
    """Ascend from ``theta`` in the entries ``free``; give up on nearing a ``known`` maximum."""
    model, theta = pseudo.model, theta.copy()
    known = () if model.outcome.distribution.is_normal else known

    def objective(values: Array) -> tuple[float, Array, Array]:
        gaps = ((values - optimum.x, optimum.hessian) for _, optimum in known)
        if any(np.abs(gap).max() < 0.3 and -gap @ hessian @ gap < 0.5 for gap, hessian in gaps):
            raise _Known
        theta[free] = values
        at = pseudo.evaluate(theta)
        return at.value, at.gradient[free], at.hessian[np.ix_(free, free)]

    if model.outcome.distribution.is_normal and len(model.beta) == 1 and model.alpha[0] in free:
        # A Gaussian outcome enters through beta and beta * alpha. In those terms the search can
        # cross beta = 0, where alpha itself passes through infinity.
        ratios, below = np.isin(free, model.alpha), int(np.flatnonzero(free == model.beta[0])[0])
        start = np.where(ratios, theta[free] * theta[free][below], theta[free])
        optimum = ascend(_in_products(objective, ratios, below), start)
        theta[free] = np.where(ratios, optimum.x / optimum.x[below], optimum.x)
    else:
        optimum = ascend(objective, theta[free], iterations=60)
        theta[free] = optimum.x
    return theta, optimum


def maximise(pseudo: PseudoLikelihood, free: Array, findings: Findings) -> Array:
    """The highest maximum from several starts."""
    model = pseudo.model
    ends = [local_maximum(pseudo, model.start, free)]
    starts = _other_starts(model, free, ends[0][1])
    scout = pseudo.thinned() if starts and ends[0][1].converged else None
    main = scout and local_maximum(scout, ends[0][0], free)
    for start in starts:
        with suppress(_Known):
            if scout and main and main[1].converged:
                # A start that leads back to the maximum on some rows is not tried on them all.
                local_maximum(scout, start, free, known=[main])
            ends.append(
                local_maximum(pseudo, start, free, known=[e for e in ends if e[1].converged])
            )
    ends.sort(key=lambda end: -end[1].value)
    maxima = [end for end in ends if end[1].converged]
    if not maxima:
        raise _no_maximum(model, free, ends[0][1])
    theta, best = maxima[0]
    if ends[0][1].value > best.value + 1e-3:
        findings.diagnostics["first_step_unstable"] = True
        findings.warn(
            "identification",
            "The first step's maximum is only a local one: the pseudo-likelihood is higher by "
            f"{significant(ends[0][1].value - best.value, 2)} along a flat ridge that leads to "
            "infinity.",
            severity="weak",
        )
    rivals = [end for end in maxima if np.abs(end[1].x - best.x).max() > 1e-3]
    gap = best.value - rivals[0][1].value if rivals else None
    findings.diagnostics["rival_maximum_gap"] = gap
    if gap is not None:
        findings.warn_local_maximum(
            gap,
            f"The first step has a rival maximum, lower by {significant(gap, 2)} in log "
            "pseudo-likelihood. The estimate is at the higher one, and its standard errors ignore "
            "the other.",
        )
    return theta


def _no_maximum(model: InstrumentModel, free: Array, optimum: Optimum) -> ConvergenceError:
    """Say which link of the instrument is too weak, going by where the search ran away."""
    names = quoted(model.instruments)
    if free[np.abs(optimum.flattest).argmax()] < model.outcome.width:
        return ConvergenceError(
            f"The first step has no maximum: it runs away along a flat ridge, as it does when "
            f"{names} barely predicts the outcome given the covariates. Use adjusted_score_tied, "
            "or take the instrument out of the formula."
        )
    return ConvergenceError(
        f"The first step has no maximum: it runs away, as it does when {names} is a weak "
        f"predictor of {quoted(link.column for link in model.missing)}. Use a stronger one."
    )


def _other_starts(model: InstrumentModel, free: Array, optimum: Optimum) -> list[Array]:
    rng, starts = np.random.default_rng(0), []
    beta = np.isin(free, model.beta)
    if beta.any():
        unsure = not optimum.converged or np.all(
            optimum.x[beta] ** 2 < 9 * np.diag(np.linalg.inv(-optimum.hessian))[beta]
        )
        if unsure:
            starts.append(model.start.copy())
            starts[0][model.beta] *= -1
    if not optimum.converged or (beta.any() and not model.outcome.distribution.is_normal):
        for _ in range(_RANDOM_STARTS):
            starts.append(model.start.copy())
            starts[-1][free] *= np.exp(0.5 * rng.normal(size=len(free)))
    return starts


def _in_products(objective: Objective, ratios: Array, below: int) -> Objective:
    """The objective with the entries ``ratios`` multiplied by the entry ``below``."""

    def transformed(values: Array) -> tuple[float, Array, Array]:
        b = values[below]
        original = np.where(ratios, values / b, values)
        value, gradient, hessian = objective(original)
        jacobian = np.diag(np.where(ratios, 1 / b, 1.0))
        jacobian[ratios, below] = -original[ratios] / b
        bend = np.zeros_like(hessian)
        bend[ratios, below] = -gradient[ratios] / b**2
        bend[below, below] = gradient[ratios] @ original[ratios] / b**2
        return value, gradient @ jacobian, jacobian.T @ hessian @ jacobian + bend + bend.T

    return transformed
