r"""Step 2: the adjusted score, equations (2.4) and (2.5) of the paper.

With :math:`\mu_i = E\{h(\eta) | w_i, z_i\}`, it is the GLM's score at the value :math:`u_i^*`
nearest to :math:`E(U | w_i, z_i)` for which :math:`h(\eta) = \mu_i`. Everything here takes the
complex step, so it avoids ``abs``, comparisons and scipy's ``expit``.
"""

from dataclasses import dataclass

import numpy as np

from bayesmiss.errors import ConvergenceError, NotIdentifiedError, SpecificationError
from bayesmiss.estimators.instrument.mixture import MixtureMean
from bayesmiss.estimators.instrument.model import InstrumentModel
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array, dependent_columns
from bayesmiss.numerics.quadrature import normal_rule
from bayesmiss.numerics.solvers import find_root
from bayesmiss.numerics.special import expit
from bayesmiss.problem.regression import Regression

_BRANCH_NODES = 40
_MAX_BRANCHES = 3200
_STEP = 1e-30

# Of each regression's linear predictor, by row: its intercept, then its slope in each U.
Slopes = dict[Regression, Array]


@dataclass(frozen=True, eq=False)
class Integrated:
    """The outcome model with U integrated out, row by row."""

    x: Array  # the model matrix at u*
    x_mean: Array  # and at the mean of U
    residual: Array  # y - mu
    variance: Array  # of the linear predictor given (w, z)


class AdjustedScore:
    """Step 2's equations. They use no observed value of U."""

    def __init__(self, model: InstrumentModel) -> None:
        self.model = model
        self._mixture = MixtureMean(model.outcome.distribution)
        self._linear = {r: self._linear_form(r) for r in [model.outcome, *model.missing]}
        # A *branch* is one value of each link up to the chain's last binary one. The Gaussian
        # links after that stay Gaussian within a branch, so they need no nodes of their own.
        binary = [j for j, link in enumerate(model.missing) if link.distribution.is_binary]
        self._branching = max(binary, default=-1) + 1
        if 2 ** len(binary) * _BRANCH_NODES ** (self._branching - len(binary)) > _MAX_BRANCHES:
            raise SpecificationError(
                f"Integrating over {model.missing_names} in this order is too costly. In "
                "covariate_model, put the binary covariates first."
            )

    def integrate(self, theta: Array) -> Integrated:
        """Integrate U out at the parameters ``theta``."""
        return self._integrate(theta, self._slopes(theta))

    def _slopes(self, theta: Array) -> Slopes:
        places = self.model.places
        return {r: linear @ theta[places[r]][: r.width] for r, linear in self._linear.items()}

    def _integrate(self, theta: Array, all_slopes: Slopes) -> Integrated:
        outcome = self.model.outcome
        mass, means, noise = self._distribution_of_u(theta, all_slopes)
        slopes = all_slopes[outcome]
        centre, loading = _combine(slopes, means, noise)
        spread = (loading**2).sum(axis=1, keepdims=True)
        at_mean = (mass * centre).sum(axis=1)
        variance = (mass * (centre - at_mean[:, None]) ** 2).sum(axis=1) + spread[:, 0]
        mean, link = self._mixture(mass, centre, spread)

        # "Nearest" is meant in the user's units, as in the paper, not in the standardised ones.
        scales = np.array([[part.v_scale] for part in self.model.missing])
        direction = slopes[1:] / scales**2
        length = (direction * slopes[1:]).sum(axis=0)
        moves = length.real > 1e-12 * np.min(scales**-2)
        step = np.where(moves, link - at_mean, 0) / np.where(moves, length, 1)
        u_mean = np.array([(mass * m).sum(axis=1) for m in means])
        x = self.x_at(u_mean + direction * step)
        return Integrated(x, self.x_at(u_mean), outcome.v - mean, variance)

    def x_at(self, u: Array) -> Array:
        """The outcome's model matrix at values (links, rows) of U on the working scale."""
        linear = self._linear[self.model.outcome]
        return linear[0] + np.einsum("ji,jip->ip", u, linear[1:])

    def expected(self, theta: Array) -> Array:
        """E(U | w, z) on the working scale, as (links, rows)."""
        mass, means, _ = self._distribution_of_u(theta, self._slopes(theta))
        return np.array([(mass * mean).sum(axis=1) for mean in means])

    def _rows(self, theta: Array, slopes: Slopes) -> Array:
        """Each row's entries: for alpha and then, if it is solved for, the dispersion."""
        model = self.model
        integrated = self._integrate(theta, slopes)
        # The one difference between the two papers: Fang weights the residual by the mean of U.
        x = integrated.x_mean if model.role == "surrogate" else integrated.x
        rows = x[:, model.alpha] * integrated.residual[:, None]
        if len(model.log_sd):
            excess = integrated.residual**2 - integrated.variance - np.exp(2 * theta[model.log_sd])
            rows = np.column_stack([rows, excess])
        return rows * model.problem.weights[:, None]

    def rows_and_jacobian(self, theta: Array, *, outcome_only: bool = False) -> tuple[Array, Array]:
        """The rows' entries, and their sum's derivatives in the parameters of the outcome and U.

        A row reads the coefficients only through its slopes, so it is those that take the step.
        """
        model = self.model
        slopes = self._slopes(theta)
        rows = self._rows(theta, slopes)
        jacobian = np.zeros((rows.shape[1], model.n_searched))
        for regression in [model.outcome] if outcome_only else self._linear:
            linear = self._linear[regression]
            start = model.places[regression].start
            coefficients = slice(start, start + regression.width)
            for k in np.flatnonzero(linear.any(axis=(1, 2))):
                stepped = slopes[regression].astype(complex)
                stepped[k] += 1j * _STEP
                change = self._rows(theta, slopes | {regression: stepped}).imag / _STEP
                jacobian[:, coefficients] += change.T @ linear[k]
            if regression.distribution.is_normal:
                stepped = theta.astype(complex)
                stepped[coefficients.stop] += 1j * _STEP
                change = self._rows(stepped, slopes).imag / _STEP
                jacobian[:, coefficients.stop] = change.sum(axis=0)
        return rows, jacobian

    def error_variance(self, theta: Array) -> float:
        """The Gaussian variance, on the working scale, that the residuals leave room for."""
        integrated = self.integrate(theta)
        excess = integrated.residual**2 - integrated.variance
        return float(np.average(excess, weights=self.model.problem.weights))

    def solve(self, theta: Array) -> Array:
        """``theta`` with its alpha moved to the root."""
        model = self.model
        outcome = model.outcome
        alpha = model.alpha
        theta = theta.copy()
        # The paper's iteration comes first: from the complete-case fit, bare Newton often fails.
        for _ in range(50):
            x = self.integrate(theta).x
            if not np.isfinite(x).all():
                break
            if dependent_columns(x[:, alpha]):
                raise NotIdentifiedError(
                    f"The model is not identified: the expected values of {model.missing_names} "
                    "are collinear with the other covariates. Each missing covariate needs its "
                    f"own {model.role} term."
                )
            offset = x[:, model.beta] @ theta[model.beta]
            weights = model.problem.weights
            fit = fit_glm(outcome.distribution, x[:, alpha], outcome.v, weights, offset=offset)
            moved = np.abs(fit.theta[: len(alpha)] - theta[alpha]).max()
            theta[alpha] = fit.theta[: len(alpha)]
            if outcome.distribution.is_normal:
                return theta
            if moved < 1e-2 or np.abs(theta[alpha]).max() > 50:
                break

        def system(values: Array) -> tuple[Array, Array]:
            theta[alpha] = values
            rows, jacobian = self.rows_and_jacobian(theta, outcome_only=True)
            return rows.sum(axis=0), jacobian[:, alpha]

        root = find_root(system, theta[alpha], iterations=25)
        if root is None:
            raise ConvergenceError(
                "The adjusted score equations have no solution: the effect of "
                f"{model.missing_names} grows without limit. The {model.role} is too weak for an "
                "effect of this size."
            )
        theta[alpha] = root
        return theta

    def _linear_form(self, regression: Regression) -> Array:
        model = self.model
        linear = regression.linear_in(model.missing, np.arange(model.problem.n))
        if linear is None:
            raise SpecificationError(
                f"This method needs '{regression}' to be linear in the missing "
                f"{model.missing_names} (in the logarithm, if lognormal). Products with complete "
                "columns are allowed; for powers, splines and the like use mar_mle or "
                "selection_mle."
            )
        return linear

    def _distribution_of_u(
        self, theta: Array, slopes: Slopes
    ) -> tuple[Array, list[Array], list[Array]]:
        """U given (w, z) as a mixture of normals.

        Returns the branches' probabilities (rows, branches), each U's mean within them, and its
        loadings (rows, links) on independent standard normal errors.
        """
        model = self.model
        n = model.problem.n
        mass: Array = np.ones((n, 1))
        means: list[Array] = []
        noise: list[Array] = []
        for j, link in enumerate(model.missing):
            sd = np.exp(theta[model.places[link]][-1])  # if it is Gaussian
            centre, loading = _combine(slopes[link], means, noise)
            if j >= self._branching:
                means.append(centre)
                noise.append(loading + sd * np.eye(len(model.missing))[j])
                continue
            centre = centre[:, :, None]
            if link.distribution.is_binary:
                share = expit(centre * [-1, 1])
                value = np.broadcast_to([0.0, 1.0], share.shape)
            else:
                nodes, share = normal_rule(_BRANCH_NODES)
                value = centre + sd * nodes
            mass = (mass[:, :, None] * share).reshape(n, -1)
            means = [np.repeat(mean, value.shape[2], axis=1) for mean in means]
            means.append(value.reshape(n, -1))
            noise.append(loading)
        return mass, means, noise


def _combine(slopes: Array, means: list[Array], noise: list[Array]) -> tuple[Array, Array]:
    """The mean by branch, and the loadings, of ``slopes[0] + sum(slopes[1 + j] * U_j)``."""
    centre = slopes[0][:, None]
    loading = np.zeros((slopes.shape[1], len(slopes) - 1))
    for slope, mean, errors in zip(slopes[1:], means, noise, strict=False):
        centre = centre + slope[:, None] * mean
        loading = loading + slope[:, None] * errors
    return centre, loading
