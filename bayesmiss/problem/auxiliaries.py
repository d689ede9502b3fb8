"""Two ways for a method to use an incomplete auxiliary, neither of which costs a row."""

from dataclasses import replace

import numpy as np

from bayesmiss.data.table import Column
from bayesmiss.errors import quoted
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem


def with_filled_auxiliaries(problem: Problem, findings: Findings) -> Problem:
    """For weights, which may depend on any function of what was observed.

    Each missing value holds a typical value, and an indicator of the missing values is one more
    auxiliary.
    """
    names = problem.incomplete_auxiliaries

    def build(own: Findings) -> Problem:
        columns: dict[str, Column] = {}
        indicators: list[str] = []
        for name in names:
            column = problem.table[name]
            missing = np.isnan(column.values)
            distinct, counts = np.unique(column.values[~missing], return_counts=True)
            typical = np.average(column.values[~missing], weights=problem.weights[~missing])
            if problem.is_category(name) or len(distinct) == 2:
                typical = distinct[counts.argmax()]
            columns[name] = replace(column, values=np.where(missing, typical, column.values))
            # Columns with the same missing values share one indicator.
            repeats = any(np.array_equal(missing, columns[each].values) for each in indicators)
            if not repeats:
                indicator = problem.unused_name(f"{name}_missing")
                columns[indicator] = Column(missing.astype(float))
                indicators.append(indicator)
        own.note(
            "data",
            f"Missing values in {quoted(names)} are filled in, and marked by an indicator.",
            columns=names,
        )
        roles = replace(problem.roles, auxiliary=(*problem.roles.auxiliary, *indicators))
        return replace(problem.with_columns(columns), roles=roles)

    return problem.shared("filled auxiliaries", findings, build) if names else problem


def with_incomplete_auxiliaries(problem: Problem, findings: Findings) -> Problem:
    """For a joint model, in which they are incomplete columns like any other."""
    names = problem.incomplete_auxiliaries

    def build(own: Findings) -> Problem:
        own.note(
            "data",
            f"Missing values in {quoted(names)} are taken to be at random, and modelled too.",
            columns=names,
        )
        return replace(problem, incomplete=(*problem.incomplete, *names))

    return problem.shared("incomplete auxiliaries", findings, build) if names else problem
