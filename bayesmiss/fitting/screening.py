"""Stopping on data that are not what they seem, if that can change the answer.

Only a user's own call is screened: never a refit, a saved result or a study's generated data.
"""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayesmiss.data.suspicion import Suspicion
from bayesmiss.errors import BayesmissError, DataError, SpecificationError
from bayesmiss.fitting.plan import plan
from bayesmiss.fitting.registry import lookup, main_method
from bayesmiss.fitting.suspects import InUse, suspicions
from bayesmiss.fitting.task import Task, method
from bayesmiss.formulas.terms import unique
from bayesmiss.numerics.linalg import Array, sum_by
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.survey import label_codes
from bayesmiss.request.keywords import KEYWORDS, has_scope
from bayesmiss.request.request import Request

_MATERIAL = 0.25  # of a standard error


def screened(request: Request) -> tuple[Request, list[Task]]:
    """Plan a call, or raise one error that names every suspicion that matters.

    The call comes back with the others as its notes.
    """
    try:
        tasks = plan(request)
    except (DataError, SpecificationError) as error:
        _blame_the_data(request, error)
        raise
    return _with_notes(request, tasks[0].whole), tasks


def screened_alone(request: Request) -> Request:
    """The same for a call whose method is yet to be chosen, and which is planned later."""
    plain = _plain(request)
    try:
        problem = plan(plain)[0].whole
    except (DataError, SpecificationError) as error:
        _blame_the_data(plain, error)
        return request
    return _with_notes(request, problem)


def screened_table(use: InUse) -> list[str]:
    """The same with no formula, where the estimates are the columns' means. Gives the notes."""
    return _notes(use, partial(_moves_a_mean, use))


def _with_notes(request: Request, problem: Problem) -> Request:
    use = InUse.of(request, problem)
    return replace(request, notes=tuple(_notes(use, partial(_matters, request, problem, use))))


def _notes(use: InUse, matters: Callable[[Suspicion], bool]) -> list[str]:
    found = suspicions(use)
    if stopping := [each for each in found if each.always_stops or matters(each)]:
        raise DataError(_message(stopping, use))
    return [str(each) for each in found]


def _message(found: Sequence[Suspicion], use: InUse) -> str:
    given = use.request.as_is.columns
    names = list(unique([*given, *(each.columns[0] for each in found)]))
    answer = f"If the data mean what they show, give as_is={names}."
    if len(found) == 1:
        return f"{found[0]} {answer}"
    items = [f"- {each}" for each in found]
    return "\n".join([f"The data may not be what they seem, in {len(found)} ways.", *items, answer])


def _blame_the_data(request: Request, error: BayesmissError) -> None:
    """A code for missing can cause separation, or a log of a negative. Then name the code first."""
    use = InUse.of_failed(request)
    if use is None or not (found := suspicions(use)):
        return
    if not any(each.always_stops for each in found):
        frame = request.frame
        for each in found:
            frame = each.mend(frame) if each.mend else frame
        try:
            plan(request.on(frame))
        except BayesmissError as other:
            if _check_that_raised(other) == _check_that_raised(error):
                return
    raise DataError(f"{_message(found, use)} As the data stand: {error}") from None


def _check_that_raised(error: BaseException) -> tuple[str, int | None]:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return place.filename, place.lineno


def _plain(request: Request) -> Request:
    """The same rows and formula, without what belongs to a method."""
    kept = {name for name in KEYWORDS if has_scope(name, "call", "role")}
    plain = request.only(kept - {"not_at_random", "estimand"})
    return plain.with_methods([method(main_method(request).name)])


def _matters(request: Request, problem: Problem, use: InUse, suspicion: Suspicion) -> bool:
    """Whether the complete-case fit moves by a quarter of a standard error if it is right."""
    has_fit = problem.no_complete_fit is None
    if suspicion.cluster is not None:
        if problem.sampling.is_clustered or problem.sampling.replicates:
            return False
        if not has_fit:
            return _moves_a_mean(use, suspicion)
        subjects = label_codes(request.frame[suspicion.cluster])[
            problem.positions[problem.complete]
        ]
        return _clustering_matters(_influence(problem), subjects)
    if suspicion.mend is None:
        return False
    # That fit reads neither the incomplete rows nor the auxiliaries, as other methods do.
    entries = [lookup(spec.name, type(problem.design)) for spec in request.specs]
    reads_more = not entries or any(each.reads_incomplete_rows for each in entries)
    if reads_more and not problem.complete.all() and _moves_a_mean(use, suspicion):
        return True
    try:
        mended = plan(_plain(request).on(suspicion.mend(request.frame)))[0].whole
    except BayesmissError:
        return True
    if has_fit != (mended.no_complete_fit is None) or mended.terms != problem.terms:
        return True
    return has_fit and _differ(_complete_case(problem), _complete_case(mended))


def _differ(first: tuple[Array, Array], second: tuple[Array, Array]) -> bool:
    """Each holds estimates and their standard errors."""
    moves = np.abs(np.subtract(first, second))
    return bool((moves > _MATERIAL * np.minimum(first[1], second[1])).any())


def _complete_case(problem: Problem) -> tuple[Array, Array]:
    matrix, shift = problem.outcome.coefficient_map()
    estimates = matrix @ problem.complete_case_fit.theta[: problem.outcome.width] + shift
    units = problem.design.unit_totals(problem, _influence(problem), problem.complete)
    return estimates, np.linalg.norm(units, axis=0)


def _influence(problem: Problem) -> Array:
    """Each complete row's, on the coefficients in the user's units."""
    matrix, _ = problem.outcome.coefficient_map()
    return problem.complete_case_fit.influence[:, : problem.outcome.width] @ matrix.T


def _clustering_matters(influence: Array, clusters: Array) -> bool:
    independent = np.linalg.norm(influence, axis=0)
    clustered = np.linalg.norm(sum_by(clusters, clusters.max() + 1, influence), axis=0)
    return bool((np.abs(clustered - independent) > _MATERIAL * independent).any())


def _moves_a_mean(use: InUse, suspicion: Suspicion) -> bool:
    """The test where there is no fit to go by. A change in a column's levels always counts."""
    rows = use.rows
    if suspicion.cluster is not None:
        subjects = label_codes(rows[suspicion.cluster])
        numbers = rows[[name for name in use.columns if name in rows]].select_dtypes("number")
        incomplete = numbers.loc[:, numbers.isna().any()].astype(float)
        return _clustering_matters((incomplete - incomplete.mean()).fillna(0).to_numpy(), subjects)
    if suspicion.mend is None:
        return False
    mended = suspicion.mend(rows)
    for name in (name for name in suspicion.columns if name in use.columns):
        before = rows[name].dropna()
        after = mended[name].dropna()
        if before.dtype.kind not in "iuf":
            if set(before.unique()) != set(after.unique()):
                return True
        elif _differ(_mean(before), _mean(after)):
            return True
    return False


def _mean(values: pd.Series) -> tuple[Array, Array]:
    numbers = values.astype(float)
    return np.array([numbers.mean()]), np.array([numbers.sem()])
