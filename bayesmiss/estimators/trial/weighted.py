"""Weighted generalised estimating equations."""

import numpy as np
from scipy.special import expit

from bayesmiss.errors import ConvergenceError, SpecificationError
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import effective_size
from bayesmiss.problem.estimate import Estimate, nuisance_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.options import Options
from bayesmiss.problem.problem import Problem
from bayesmiss.working.dropout import Dropout
from bayesmiss.working.panel import Panel

_FEWEST_SUBJECTS = 40  # at the last visit, counted by their weights
_LARGEST_WEIGHT = 20


def ipw(problem: Problem, options: Options) -> Estimate:
    """Weight each seen value by the inverse of its chance of having been reached.

    Right if the model of dropout is, whatever the outcomes' law (Robins, Rotnitzky and Zhao,
    1995). The working correlation is independence. Errors allow for estimating the weights.
    """
    panel, findings, model = Panel.of(problem), Findings(), options.propensity_model
    measured = set(problem.outcome_columns) - set(problem.covariates)
    if model is not None and measured & set(model.columns):
        raise SpecificationError(
            f"propensity_model= cannot hold '{problem.outcome.label}', which is not seen at "
            "dropout. Write previous for its value at the visit before."
        )
    dropout = Dropout.of(problem, model, findings)
    kept, at_risk, staying = dropout.kept, dropout.at_risk, np.ones(panel.y.shape)
    if (regression := dropout.regression) is not None:
        logistic = dropout.fit(slice(None), findings)
        staying[at_risk] = expit(regression.x @ logistic.theta)
    weights = kept / np.cumprod(staying, axis=1)

    x, y, width = panel.x[kept], panel.y[kept], panel.x.shape[2]
    fit = fit_glm(problem.law, x, y, weights[kept])
    if fit.runaway is not None:
        raise ConvergenceError("The terms predict the outcome without error. Use fewer terms.")
    scores = np.zeros(panel.x.shape)
    scores[kept] = fit.scores[:, :width]
    totals, nuisance = scores.sum(axis=1), []
    if regression is not None:
        by_cell = np.zeros((*at_risk.shape, regression.width))
        by_cell[at_risk] = regression.x * (1 - staying[at_risk])[:, None]
        through_weights = np.tensordot(np.cumsum(by_cell, axis=1), scores, ((0, 1), (0, 1)))
        by_cell[at_risk] = logistic.influence
        totals -= by_cell.sum(axis=1) @ through_weights
        cov = np.linalg.inv(-logistic.hessian)
        nuisance = nuisance_rows("propensity", regression, logistic.theta, cov)
    influence = totals @ np.linalg.inv(-fit.hessian[:width, :width])
    _check_weights(weights, findings)
    findings.note("errors", "Standard errors are the sandwich over subjects.")
    return panel.estimate(
        fit.theta[:width],
        influence.T @ influence,
        influence,
        findings,
        nuisance=tuple(nuisance),
        scale=np.nan if problem.law.is_normal else 1.0,
    )


def _check_weights(weights: Array, findings: Findings) -> None:
    largest, effective = float(weights.max()), effective_size(weights[:, -1])
    findings.diagnostics["largest_weight"] = largest
    if effective < _FEWEST_SUBJECTS:
        findings.warn(
            "errors",
            f"At the last visit the weighted subjects count as {effective:.0f}, too few for a "
            "sandwich, so the intervals are too short.",
            severity="weak",
        )
    elif largest > _LARGEST_WEIGHT:
        findings.warn(
            "weights",
            f"One subject stands for {largest:.0f}, so the intervals may be too short.",
            remedy="Use fewer terms in propensity_model=.",
        )
