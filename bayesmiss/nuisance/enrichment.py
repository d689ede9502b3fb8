"""The terms that a working model lacks, as text that can be pasted into a keyword."""

from collections.abc import Sequence

import numpy as np

from bayesmiss.formulas.names import as_argument, as_expression
from bayesmiss.formulas.terms import ModelFormula, Terms, factor_columns, is_lookup
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression

_MOST_TERMS = 4
_WORTH_ADDING = 3.0  # standard errors


def written(problem: Problem, name: str) -> str:
    """A column of the table as a formula must write it. A transformed outcome is code already."""
    return name if _is_code(problem, name) else as_expression(name)


def squared(problem: Problem, name: str) -> str:
    return f"I({name if _is_code(problem, name) else as_argument(name)} ** 2)"


def _is_code(problem: Problem, name: str) -> bool:
    survey = problem.survey
    if name in (survey.log_weight_term, survey.strata_term) and name not in problem.parsed.columns:
        return True
    return name == problem.outcome.column and name not in problem.parsed.response.columns


def right_hand_side(problem: Problem, given: Terms, added: Sequence[str] = ()) -> str:
    terms = [
        ":".join(written(problem, f.expr) if is_lookup(f) else f.expr for f in term.factors)
        for term in given.slopes
    ]
    constant = [] if given.has_constant else ["0"]
    return " + ".join(dict.fromkeys([*constant, *terms, *added])) or "1"


def formula_text(problem: Problem, formula: ModelFormula) -> str:
    response = formula.label
    if response in formula.response.columns:
        response = written(problem, response)
    return f"{response} ~ {right_hand_side(problem, formula.predictors)}"


def square_of(problem: Problem, regression: Regression, name: str) -> str:
    """The square of a column, on the scale on which the regression has it."""
    own = [
        factor.expr
        for factor in regression.model_matrix.terms.factors
        if not is_lookup(factor)
        and factor_columns(factor) == (name,)
        and factor.expr.startswith(("np.log", "log("))
    ]
    return f"I({own[0]} ** 2)" if own else squared(problem, name)


def squares_of_terms(problem: Problem, regression: Regression) -> list[str | None]:
    """For each column of the model matrix, a term that holds its square, if one is simple."""
    found: list[str | None] = []
    matrix = regression.model_matrix
    for name, source in zip(matrix.names, matrix.sources, strict=True):
        if source == {name}:
            found.append(squared(problem, name))
        elif name in [factor.expr for factor in matrix.terms.factors]:
            found.append(f"I({name} ** 2)")
        else:
            found.append(None)
    return found


def strongest(terms: Sequence[str | None], scores: Array, given: Array) -> tuple[str, ...]:
    """The few terms that a score test most wants, each allowing for those chosen before it.

    ``scores`` has a column for each term, and ``given`` those of the model as it stands.
    """
    named = [k for k, term in enumerate(terms) if term is not None]
    own = scores[:, named]
    left = own - given @ np.linalg.lstsq(given, own, rcond=None)[0]
    floor = 1e-3 * np.linalg.norm(own, axis=0)
    chosen: list[str] = []
    for _ in range(min(_MOST_TERMS, len(named))):
        norms = np.linalg.norm(left, axis=0)
        sizes = np.abs(left.sum(axis=0)) / np.where(norms > floor, norms, np.inf)
        best = int(sizes.argmax())
        if sizes[best] <= (_WORTH_ADDING if chosen else 0):
            break
        chosen.append(str(terms[named[best]]))
        left = left - np.outer(left[:, best], left[:, best] @ left) / norms[best] ** 2
    return tuple(dict.fromkeys(chosen))
