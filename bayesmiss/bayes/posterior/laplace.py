"""Draws from a Laplace approximation, corrected by Pareto-smoothed importance sampling."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from bayesmiss.bayes.likelihood import Likelihood
from bayesmiss.bayes.posterior.containers import pareto_smoothed
from bayesmiss.bayes.posterior.nuts import Sample, nodes_for_draws
from bayesmiss.bayes.search import Mode
from bayesmiss.problem.findings import Findings
from bayesmiss.request.options import Options

_DF = 10
_FELL_BACK = "NUTS was run in place of the Laplace sampler"
# Pareto's k alone has passed fits that missed a tail, so the weights must also be nearly even.
_GOOD_K = 0.7
_GOOD_SHARE = 0.4


def importance_sample(
    modes: Sequence[Mode[Likelihood]],
    options: Options,
    findings: Findings,
    rng: np.random.Generator,
) -> Sample | None:
    """None, with a note of why, where the approximation cannot be trusted."""
    if len(modes) > 1:
        findings.note("sampling", f"{_FELL_BACK}: there are several modes.")
        return None
    (mode,) = modes
    count = options.draws * options.chains
    posterior, accurate = nodes_for_draws(modes, rng)
    white = rng.standard_normal((count, len(mode.theta)))
    white *= np.sqrt(_DF / rng.chisquare(_DF, (count, 1)))
    theta = mode.theta + white @ mode.root.T
    target = np.empty(count)
    rows = np.empty((count, posterior.joint.problem.n))
    for k, each in enumerate(theta):
        options.notify("weighting the Laplace draws", k / count)
        at = posterior(each)
        target[k] = np.nan_to_num(at.total, nan=-1e300, neginf=-1e300)
        rows[k] = at.rows
    proposal = -0.5 * (_DF + white.shape[1]) * np.log1p((white**2).sum(axis=1) / _DF)
    log_weights, shape = pareto_smoothed(target - proposal)
    weights = softmax(log_weights)
    effective = float(1 / (weights @ weights))
    findings.diagnostics |= {"pareto_k": shape, "importance_ess": effective}
    said = f"Pareto k {shape:.2f}, and {effective:.0f} effective draws of {count}"
    if not (shape < _GOOD_K and effective > _GOOD_SHARE * count and accurate):
        findings.note("sampling", f"{_FELL_BACK}, which failed its check ({said}).")
        return None
    said = f"The draws are from the Laplace approximation, resampled by importance ({said})."
    findings.note("sampling", said)
    # Systematic resampling.
    ends = np.append(0, weights.cumsum() / weights.sum() * count)
    copies = np.diff(np.floor(ends + rng.random())).astype(int)
    # In place, since the rows' likelihoods can fill much of the memory.
    sources = np.repeat(np.arange(count), np.maximum(copies - 1, 0))
    empty = np.flatnonzero(copies == 0)
    for source, place in zip(sources, empty, strict=False):
        for values in (theta, target, rows):
            values[place] = values[source]
    chains = options.chains, options.draws
    drawn = Sample(posterior, theta.reshape(*chains, -1), {"lp": target.reshape(chains)}, True)
    return replace(drawn, log_likelihood=rows, effective=1 / (1 / effective + 0.2 / count))
