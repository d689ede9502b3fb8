"""Score tests of a likelihood's working models against ones with squares."""

import numpy as np

from bayesmiss.bayes.likelihood import Likelihood
from bayesmiss.bayes.search import Mode
from bayesmiss.nuisance.checks import check_curvature
from bayesmiss.numerics.inference import is_curved
from bayesmiss.numerics.linalg import sum_by
from bayesmiss.problem.findings import Findings


def check_working_models(mode: Mode[Likelihood], findings: Findings) -> None:
    """Test whether the covariate's or an auxiliary's mean is curved in one of its terms.

    The test uses the whole likelihood. In the complete rows alone, selection would itself bend a
    model that is right.
    """
    joint = mode.likelihood.joint
    problem = joint.problem
    probabilities = mode.likelihood.probabilities(mode.theta)
    for part in joint.parts[1:]:
        distribution = part.distribution
        if part is joint.mechanism or distribution.is_categorical or distribution.is_ordinal:
            continue
        own = mode.theta[joint.places[part]]
        curved = is_curved(part.regression.x[problem.complete])
        scores = np.zeros((problem.n, curved.sum()))
        for block in mode.likelihood.blocks:
            mass = np.append(np.ones(len(block.complete)), probabilities[..., block.run])
            x = block.arrays[f"{part.name}_x"].T
            predictors = [x @ own[: x.shape[1]], *own[x.shape[1] :]]
            residual = distribution.density(block.arrays[f"{part.name}_v"], predictors).first[0]
            long = (mass * residual)[:, None] * x[:, curved] ** 2
            places = np.searchsorted(block.members, block.rows)
            scores[block.members] = sum_by(places, len(block.members), long)
        scores *= problem.weights[:, None]
        check_curvature(
            problem,
            part.name,
            part.regression,
            np.flatnonzero(curved),
            problem.sampling.totals(scores),
            problem.sampling.totals(mode.scores),
            findings,
        )
