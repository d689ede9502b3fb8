"""Multiple imputation, and its refits with the imputed values shifted."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesmiss.errors import ConvergenceError, SpecificationError, quoted
from bayesmiss.estimators.imputation import groups
from bayesmiss.estimators.imputation.chains import MOST_SWEEPS, Chains, cut, poisson_quantile
from bayesmiss.estimators.imputation.factor import EVERY, Among
from bayesmiss.estimators.imputation.moments import moments
from bayesmiss.estimators.imputation.pooling import Analysis, Pooled
from bayesmiss.model.checks import check_joint_model
from bayesmiss.model.estimate import Estimate, Findings, Implied, Imputed
from bayesmiss.model.joint import JointModel
from bayesmiss.model.options import Options
from bayesmiss.model.problem import Problem
from bayesmiss.model.regression import Regression
from bayesmiss.numerics.linalg import Array, consecutive_slices

_SWEEPS_WHILE_HELD = 5
_NOISY = 0.15  # the Monte Carlo error, as a share of the standard error


def mi(problem: Problem, options: Options) -> Estimate:
    """Right if being complete depends only on what was seen, and the working models hold."""
    imputation = Imputation(problem, options)
    pooled, findings = imputation.analysis.pool(imputation.filled), imputation.findings
    terms, errors = problem.outcome.design.names, np.sqrt(np.diag(pooled.cov))
    noise = np.sqrt(np.diag(pooled.between) / pooled.count)
    for key, values in [
        ("missing_information", pooled.missing_information),
        ("monte_carlo_error", noise),
        ("df", pooled.df),
    ]:
        findings.diagnostics[key] = dict(zip(terms, values.tolist(), strict=True))
    worst = float((noise / errors).max())
    findings.notes.append(
        f"Fraction of missing information: up to {pooled.missing_information.max():.0%}. Monte "
        f"Carlo error: up to {worst:.2f} standard errors."
    )
    if worst > _NOISY:
        findings.warnings.append(
            f"Another seed would move the estimates by about {worst:.2f} standard errors. Raise "
            f"imputations= to {pooled.count * (worst / 0.1) ** 2:.0f} to bring that to 0.1."
        )
    missing = imputation.joint.missing
    imputation.joint.variable.report(
        imputation.implied(imputation.filled[missing.column]), findings
    )
    return replace(imputation.estimate(pooled, imputation.filled), imputed=imputation.imputed())


class Imputation:
    """The imputations of one problem."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.findings = findings = Findings()
        self.joint = joint = JointModel.build(problem, options, findings, selection=False)
        check_joint_model(joint, findings)
        self._problem, self._options = problem, options
        self._limits = groups.limits(joint, options, findings)
        rng, count = np.random.default_rng(options.seed), options.imputations
        options.notify("imputing")
        self._sets = [
            [Chains(joint, group, count, rng) for group in each]
            for each in groups.groups(problem, options, findings)
        ]
        sweeps = max(self._run(fitted, others, rng) for fitted, *others in self._sets)
        findings.diagnostics |= {"sweeps": min(sweeps, MOST_SWEEPS), "imputations": count}
        if sweeps > MOST_SWEEPS:
            findings.warn_weak(
                f"The imputations had not settled after {MOST_SWEEPS} sweeps, because the complete "
                "rows say next to nothing about some of the others. Simplify the models."
            )
        findings.notes.append(f"{count} imputations, seed {options.seed}.")
        self.analysis = Analysis(joint)
        self.filled = {
            part.regression.column: self._gathered("filled", part.regression.column)
            for part in joint.incomplete_parts
        }

    def at(self, shifts: Array, *, influence: bool) -> tuple[Estimate, Implied]:
        """The fit with each row's imputed value of the missing variable moved, not redrawn."""
        missing, rows = self.joint.missing, self.joint.incomplete_rows
        values, shifts = self.filled[missing.column], shifts[rows]
        gaps = np.isnan(missing.v[rows])
        if missing.law == "gaussian":
            moved: Array = np.clip(
                values + shifts / missing.v_scale,
                *self._limits.get(missing.column, (-np.inf, np.inf)),
            )
        elif missing.law == "binomial":
            moved = 1.0 * (self._gathered("latent", missing.column) + shifts > 0)
        else:
            log_mean = self._gathered("latent", missing.column)
            moved = poisson_quantile(self._gathered("chances", missing.column), log_mean + shifts)
        filled = {**self.filled, missing.column: np.where(gaps, moved, values)}
        try:
            pooled = self.analysis.pool(filled)
        except SpecificationError as error:
            raise ConvergenceError(f"The shifted values are impossible. {error}") from None
        estimate = self.estimate(pooled, filled if influence else None)
        return replace(estimate, findings=Findings()), self.implied(filled[missing.column])

    def prepare_to_shift(self) -> None:
        """Run the checks that a fit at random would, and refuse what has no shift."""
        missing = self.joint.missing
        for fitted, *_ in self._sets:
            moments(fitted).check_working_models(self._problem, self.findings)
        if missing.law == "poisson" and np.isnan(self._gathered("latent", missing.column)).all():
            raise SpecificationError(
                f"A count such as '{missing.label}' can be shifted only if it is the outcome, with "
                "no auxiliary and no bounds=. Use kind='selection'."
            )

    def estimate(self, pooled: Pooled, filled: dict[str, Array] | None) -> Estimate:
        """With influence values, if the completed data are given."""
        return Estimate(
            params=pooled.params,
            cov=pooled.cov,
            influence=None if filled is None else self._influence(pooled, filled),
            extra_cov=pooled.between / pooled.count,
            scale=pooled.scale,
            df=pooled.df,
            allows_for_weights=True,
            model_based=True,
            findings=self.findings,
        )

    def implied(self, values: Array) -> Implied:
        rows = self.joint.incomplete_rows
        gaps = np.isnan(self.joint.missing.v[rows])
        values = self.joint.missing.column_values(values[:, gaps])
        mass = np.broadcast_to(1 / len(values), values.size)
        return Implied(np.tile(rows[gaps], len(values)), values.ravel(), mass)

    def imputed(self) -> dict[str, Imputed]:
        found, rows = {}, self.joint.incomplete_rows
        shapes = self.findings.diagnostics["imputed"] = {}
        for link in (part.regression for part in self.joint.incomplete_parts):
            gaps = np.isnan(link.v[rows])
            values = link.column_values(self.filled[link.column][:, gaps])
            low, high = self._options.bounds.get(link.column, (-np.inf, np.inf))
            if link is self.joint.missing:
                low, high = self._options.bounds.get(None, (low, high))
            column, values = self._problem.table[link.column], np.clip(values, low, high)
            event = self._problem.event if link is self._problem.outcome else None
            levels = event.levels if event else column.levels
            found[link.column] = Imputed(rows[gaps], values, levels)
            shapes[link.column] = _histograms(column.values, found[link.column], link)
        return found

    def _run(self, fitted: Chains, others: list[Chains], rng: np.random.Generator) -> int:
        sweeps, held = fitted.settle(pooled=self._problem.weighted), others
        if self._problem.weighted:
            # No posterior goes with sampling weights, so the estimate's own law stands in for one.
            fitted.finish({})
            influence = moments(fitted).influence
            if influence is None:
                raise ConvergenceError(
                    "The weighted imputation model has no clear maximum. Raise imputations=, or "
                    "simplify the models."
                )
            root = np.linalg.qr(influence, mode="r")
            noise = rng.standard_normal((fitted.count, len(root))) @ root
            places = consecutive_slices([factor.size for factor in fitted.factors])
            for factor, place in zip(fitted.factors, places, strict=True):
                fitted.theta[factor] += noise[:, place]
            held = [fitted, *others]
        for chains in held:
            chains.theta = dict(zip(chains.factors, fitted.theta.values(), strict=True))
            for _ in range(_SWEEPS_WHILE_HELD):
                chains.impute(0.8)
        for chains in (fitted, *others):
            chains.finish(self._limits)
        return sweeps

    def _places(self, chains: Chains) -> Among:
        rows = self.joint.incomplete_rows
        return EVERY if len(chains.rows) == len(rows) else np.searchsorted(rows, chains.rows)

    def _gathered(self, what: str, column: str) -> Array:
        out = np.full((self._options.imputations, len(self.joint.incomplete_rows)), np.nan)
        for chains in (each for group in self._sets for each in group):
            out[:, self._places(chains)] = getattr(chains, what).get(column, np.nan)
        return out

    def _influence(self, pooled: Pooled, filled: dict[str, Array]) -> Array | None:
        """Robins and Wang's (2000): through a row's own score, and through the imputation model."""
        factor, problem, width = self.analysis.factor, self._problem, len(pooled.params)

        def scores(among: Among, run: slice) -> Array:
            block = factor.block(cut(filled, run, among), among)
            return factor.scores(block, pooled.thetas[run]).rows[:, :width]

        rows = np.zeros((problem.n, width))
        complete = factor.scores(factor.complete, pooled.thetas.mean(axis=0, keepdims=True))
        rows[problem.seen] = (complete.rows[0, :width] * factor.complete.weights).T
        for group in self._sets:
            found = [moments(chains, partial(scores, self._places(chains))) for chains in group]
            for chains, each in zip(group, found, strict=True):
                rows[chains.rows] += each.analysis
            if filled is self.filled:
                found[0].check_working_models(problem, self.findings)
            if (through := found[0].influence) is None:
                self.findings.notes.append(
                    f"The imputations of {quoted(filled)} are too few to give influence values."
                )
                return None
            cross = sum(each.cross for each in found)
            rows[found[0].rows] += through @ np.transpose(cross)
        return (rows - rows.mean(axis=0)) @ pooled.bread.T


def _histograms(column: Array, imputed: Imputed, link: Regression) -> dict[str, list[object]]:
    """The shares of the observed and of the imputed values in each bin or level."""
    samples = {"observed": column[~np.isnan(column)], "imputed": imputed.values.ravel()[:200_000]}
    if len(link.levels):
        edges = np.append(link.levels, link.levels[-1] + 1)
        labels = [
            f"{v:g}" if imputed.levels is None else str(imputed.levels[int(v)]) for v in link.levels
        ]
        found: dict[str, list[object]] = {"levels": list(labels)}
    else:
        low, high = (end([end(v) for v in samples.values()]) for end in (np.min, np.max))
        edges = np.linspace(low, high, 25)
        if link.law == "poisson":
            edges = np.arange(low - 0.5, high + 1 + (high - low) // 24, 1 + (high - low) // 24)
        found = {"edges": edges.tolist()}
    return found | {k: (np.histogram(v, edges)[0] / len(v)).tolist() for k, v in samples.items()}
