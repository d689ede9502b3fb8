"""Score tests of a likelihood's working models against ones with squares."""

import numpy as np

from bayesmiss.bayes.maxima import Peak
from bayesmiss.model.checks import check_curvature
from bayesmiss.model.estimate import Findings
from bayesmiss.numerics.inference import is_curved
from bayesmiss.numerics.laws import density
from bayesmiss.numerics.linalg import sum_by


def check_working_models(peak: Peak, findings: Findings) -> None:
    """Warn if the covariate's or an auxiliary's mean is curved in one of its terms.

    The test uses the whole likelihood. In the complete rows alone, selection would itself bend a
    model that is right.
    """
    likelihood = peak.likelihood
    joint, seen = likelihood.joint, likelihood.joint.problem.seen
    problem, complete = joint.problem, int(seen.sum())
    rows = np.append(np.flatnonzero(seen), likelihood.points[0])
    mass = np.append(np.ones(complete), likelihood.probabilities(peak.theta))
    for part in joint.parts[1:]:
        if part is joint.mechanism or part.law == "categorical":
            continue
        x, own = likelihood.data[f"{part.name}_x"].T, peak.theta[joint.places[part]]
        predictors = [x @ own[: x.shape[1]], *own[x.shape[1] :]]
        residual = density(part.law, likelihood.data[f"{part.name}_v"], predictors).first[0]
        curved = is_curved(x[:complete])
        long = residual[:, None] * x[:, curved] ** 2
        scores = sum_by(rows, len(seen), mass[:, None] * long) * problem.weights[:, None]
        check_curvature(
            part.name,
            part.regression,
            problem.by_cluster(scores),
            problem.by_cluster(peak.scores),
            findings,
        )
