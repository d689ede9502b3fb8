"""From the keywords to the shadow's distribution and the working mechanism."""

from collections.abc import Mapping

import numpy as np
from scipy.special import logit

from bayesmiss.errors import SpecificationError, listing, quoted, significant
from bayesmiss.estimators.shadow import diagnostics, donors
from bayesmiss.estimators.shadow.cells import Cells, half_widths, kernel_cells
from bayesmiss.estimators.shadow.equations import Mechanism
from bayesmiss.estimators.shadow.layout import Layout
from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.formulas.expression import Expression
from bayesmiss.nuisance.models import WorkingModels
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array, independent_columns
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

_MOST_LOG_ODDS = 7.0  # log odds


def lay_out(problem: Problem, options: Options, findings: Findings) -> Layout:
    distribution = options.covariate_law
    shadows = problem.roles.instrument
    if distribution in ("empirical", "kernel"):
        return _from_the_rows(problem, options, findings)
    if options.strata is not None or options.bandwidth:
        raise SpecificationError(
            "strata= and bandwidth= do nothing when covariate_law= states the instrument's "
            "distribution. Leave them out."
        )
    cells = kernel_cells(problem, half_widths(problem, options, smooth_shadow=False), findings)
    if distribution == "parametric" or isinstance(distribution, tuple):
        formulas = distribution if isinstance(distribution, tuple) else ()
        chain = WorkingModels(problem, options, findings).shadows(formulas)
        points = donors.parametric_donors(problem, cells, chain)
    else:
        if not isinstance(distribution, Mapping):
            distribution = {shadows[0]: distribution}
        if set(distribution) != set(shadows):
            raise SpecificationError(
                f"covariate_law= needs a distribution for each of {quoted(shadows)}, and no other. "
                "Give a dict by column; each function also sees the instruments before its own."
            )
        points = donors.supplied_donors(problem, cells, distribution)
        findings.note("assumption", f"Your distribution of {quoted(shadows)} is taken as known.")
    diagnostics.check_distribution(problem, cells, points, findings)
    return Layout(problem, cells, points)


def _from_the_rows(problem: Problem, options: Options, findings: Findings) -> Layout:
    density = options.covariate_law == "kernel"
    widths = half_widths(problem, options, smooth_shadow=density)
    cells = kernel_cells(problem, widths, findings)
    points = donors.empirical_donors(problem, cells, widths)
    smoothed = [name for name in cells.names if widths[name]]
    diagnostics.check_cells(problem, cells, points, smoothed, findings)
    if density:
        half = np.array([widths[name] for name in problem.roles.instrument])
        points = donors.smoothed_donors(points, half)
    windows = {name: width for name, width in widths.items() if width}
    findings.diagnostics["bandwidth"] = windows
    parts = [f"Distribution of the instrument: {options.covariate_law}"]
    if strata := [name for name in cells.names if name not in smoothed]:
        parts.append(f"within strata of {quoted(strata)}")
    if windows:
        used = listing(f"{significant(width, 3)} for '{name}'" for name, width in windows.items())
        parts.append(f"half-widths {used}")
    findings.note("setup", "; ".join(parts) + ".")
    return Layout(problem, cells, points)


def working_mechanism(
    problem: Problem, cells: Cells, given: Expression | None, findings: Findings
) -> Mechanism:
    """The working log odds of being observed. Any is consistent; a good one is more precise."""
    outcome = problem.outcome
    count = len(cells.values)
    if given is None:
        findings.note(
            "setup",
            "Working mechanism: logistic in the terms without the instrument (default). It "
            "affects precision only.",
        )
        fixed = _default_logit(problem, cells)
        return lambda nodes: np.repeat(fixed[:, None], len(nodes), axis=1)
    given = given.reading(outcome.column)
    allowed = (outcome.column, *cells.names)
    if bad := [name for name in given.columns if name not in allowed]:
        raise SpecificationError(
            f"working_mechanism= uses {quoted(bad)}. It may use only the outcome as the formula "
            f"writes it, and covariates other than the instrument: {quoted(allowed)}."
        )
    findings.note("setup", f"Working mechanism: log odds {given.text}. It affects precision only.")
    evaluate = given.on(problem.table)

    def at_nodes(nodes: Array) -> Array:
        columns = cells.columns(np.repeat(np.arange(count), len(nodes)))
        columns[outcome.column] = np.tile(outcome.column_values(nodes), count)
        values = evaluate(np.zeros(count * len(nodes), dtype=int), columns)
        if not np.isfinite(values).all():
            raise SpecificationError(
                f"working_mechanism={given.text!r} is undefined at some values of "
                f"'{outcome.label}' that the model allows. Use a linear expression."
            )
        # The equations divide by the probability of being missing, which must not vanish far out.
        return np.minimum(values, _MOST_LOG_ODDS).reshape(count, -1)

    return at_nodes


def _default_logit(problem: Problem, cells: Cells) -> Array:
    """At each cell, the fitted log odds of being observed given the terms without the shadow."""
    outcome = problem.outcome
    count = len(cells.values)
    plain = ~outcome.model_matrix.reads(problem.roles.instrument)
    at_cells = outcome.x_at(np.zeros(count, dtype=int), cells.columns(np.arange(count)))
    x, at_cells = (np.column_stack([np.ones(len(a)), a[:, plain]]) for a in (outcome.x, at_cells))
    kept = independent_columns(x)
    # The faint ridge stops a fully observed stratum from diverging.
    observed = problem.complete.astype(float)
    fit = fit_glm(BINOMIAL.distribution, x[:, kept], observed, problem.weights, ridge=1e-3)
    return np.clip(at_cells[:, kept] @ fit.theta, logit(0.05), logit(0.95))
