"""Score tests of a likelihood's working models against ones with squares."""

import numpy as np

from bayesmiss.bayes.maxima import Peak
from bayesmiss.model.checks import p_text
from bayesmiss.model.estimate import Findings
from bayesmiss.numerics.inference import wald_test
from bayesmiss.numerics.laws import density

# The outer-product form of the test rejects too readily in small samples, hence the low level.
_LEVEL = 0.001


def check_working_models(peak: Peak, findings: Findings) -> None:
    """Warn if the covariate's or an auxiliary's mean is curved in one of its terms.

    The test uses the whole likelihood. In the complete rows alone, selection would itself bend a
    model that is right.
    """
    likelihood = peak.likelihood
    joint, seen = likelihood.joint, likelihood.joint.problem.seen
    probabilities, complete = likelihood.probabilities(peak.theta), int(seen.sum())
    for part in joint.parts[1:]:
        if part is joint.mechanism or part.law == "categorical":
            continue
        x, own = likelihood.data[f"{part.name}_x"].T, peak.theta[joint.places[part]]
        predictors = [x @ own[: x.shape[1]], *own[x.shape[1] :]]
        residual = density(part.law, likelihood.data[f"{part.name}_v"], predictors).first[0]
        curved = [len(np.unique(column)) > 2 for column in x[:complete].T]
        long = residual[:, None] * x[:, curved] ** 2
        scores = np.empty((len(seen), long.shape[1]))
        scores[seen] = long[:complete]
        at_nodes = long[complete:].reshape(*probabilities.shape, long.shape[1])
        scores[~seen] = np.einsum("ki,kip->ip", probabilities, at_nodes)
        scores *= joint.problem.weights[:, None]
        left = scores - peak.scores @ np.linalg.lstsq(peak.scores, scores, rcond=None)[0]
        # A square that the model already has leaves only the error of numerical differences.
        left = left[:, np.linalg.norm(left, axis=0) > 1e-3 * np.linalg.norm(scores, axis=0)]
        test = wald_test(left.sum(axis=0), left)
        findings.diagnostics[f"{part.name}_model_fit"] = test.as_dict()
        if test.p_value < _LEVEL:
            keyword = "covariate_model" if part.name == "covariate" else "auxiliary_model"
            findings.warnings.append(
                f"The data reject '{part.regression}' in favour of squares "
                f"({p_text(test.p_value)}), and if it is wrong this fit is biased. Add curves in "
                f"{keyword}=, or transform the column."
            )
