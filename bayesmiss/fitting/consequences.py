"""A failed check is a warning only if it moves the answer. Then it says what to paste."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmiss.errors import BayesmissError
from bayesmiss.fitting.call import plain_keywords
from bayesmiss.fitting.registry import BUILT_IN
from bayesmiss.fitting.running import run_estimator
from bayesmiss.fitting.task import Task
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import FailedCheck, Findings
from bayesmiss.problem.options import Options
from bayesmiss.working.default_families import default_family
from bayesmiss.working.enrichment import formula_text, right_hand_side, written

_MATTERS = 0.25  # standard errors


def weigh_checks(task: Task, estimate: Estimate, findings: Findings) -> None:
    """Turn each of the failed checks and extrapolations into a warning or a note."""
    if findings.failed_checks:
        _weigh_models(task, estimate, findings)
    for found in findings.extrapolations:
        # Rows that were each off by one SD would move a coefficient this far, unseen.
        moved = len(found.rows) / np.sqrt(task.problem.n)
        if estimate.influence is not None:
            pull = np.abs(estimate.influence[found.rows].sum(axis=0)) / estimate.std_errors
            moved = max(moved, pull.max())
        if moved < _MATTERS:
            findings.note(
                "extrapolation",
                f"{found.sentence} They are too few to matter.",
                columns=found.columns,
            )
        else:
            findings.warn("extrapolation", found.sentence, columns=found.columns)
    findings.failed_checks, findings.extrapolations = [], []


def _weigh_models(task: Task, estimate: Estimate, findings: Findings) -> None:
    checks = findings.failed_checks
    said = " ".join(f"{check.sentence}." for check in checks)
    keywords = _richer_models(task, checks)
    added = ", ".join(dict.fromkeys(term for check in checks for term in check.terms))
    moves = _moves(task, estimate, keywords) if keywords and estimate.converged else None
    if moves is not None:
        terms = estimate.names
        findings.diagnostics["richer_model_moves"] = dict(zip(terms, moves.tolist(), strict=True))
        if moves.max() < _MATTERS:
            findings.note(
                "misfit",
                f"{said} That does not matter: adding {added} moves no coefficient by "
                f"{_MATTERS} standard errors.",
            )
            return
        findings.diagnostics["advice"] = keywords
        said += (
            f" Adding {added} moves '{terms[moves.argmax()]}' by {moves.max():.1f} standard errors."
        )
        remedy = _to_paste(task, keywords)
    else:
        names = " and ".join(dict.fromkeys(f"{check.keyword}=" for check in checks))
        hint = f", such as {added}" if added else ""
        said += " If so, this fit is biased."
        remedy = f"Try more terms in {names}{hint}."
    columns = [check.model.column for check in checks]
    if any(check.of_assumption for check in checks):
        findings.warn("assumption", said, remedy=remedy, columns=columns, severity="rejected")
    else:
        findings.warn("misfit", said, remedy=remedy, columns=columns)


def _moves(task: Task, estimate: Estimate, keywords: dict[str, Any]) -> Any:
    """How many standard errors each coefficient moves under these keywords; None if that fails."""
    before = estimate
    try:
        if task.method.at_maximum:
            # Two maxima cost less than one more posterior, and have no sampling noise.
            task = replace(task, method=BUILT_IN[task.method.at_maximum])
            before = run_estimator(task)
        parsed = Options.parse(keywords)
        options = replace(task.options, **{name: getattr(parsed, name) for name in keywords})
        after = run_estimator(replace(task, options=options))
    except BayesmissError:
        return None
    if not (before.converged and after.converged):
        return None
    return np.abs(after.params - before.params) / estimate.std_errors


def _richer_models(task: Task, checks: Sequence[FailedCheck]) -> dict[str, Any]:
    """The keywords that set each rejected model with its added terms, and keep the others."""
    problem, options = task.problem, task.options
    keywords: dict[str, Any] = {}
    chains: dict[str, dict[str, str]] = {}
    for check in (check for check in checks if check.terms):
        terms = right_hand_side(problem, check.model.design.terms, check.terms)
        if check.keyword in ("mechanism", "propensity_model"):
            keywords[check.keyword] = terms
            continue
        given = getattr(options, check.keyword) or ()
        given = given if isinstance(given, tuple) else (given,)
        own = {formula.response.columns[0]: formula_text(problem, formula) for formula in given}
        chain, column = chains.setdefault(check.keyword, own), check.model.column
        label = check.model.label
        response = label if label != column else written(problem, column)
        chain[column] = f"{response} ~ {terms}"
    for keyword, chain in chains.items():
        entries = list(chain.values())
        keywords[keyword] = entries[0] if len(entries) == 1 else entries
    if "covariate_model" in chains and options.covariate_family:
        modelled = [formula.response.columns[0] for formula in options.covariate_model]
        families = dict(
            zip(modelled or problem.missing_covariates, options.covariate_family, strict=True)
        )
        if not set(families) <= set(chains["covariate_model"]):
            # A family goes with an entry, so the columns with none would lose theirs.
            return {}
        keywords["covariate_family"] = [
            (families.get(name) or default_family(problem, name)).name
            for name in chains["covariate_model"]
        ]
    return keywords


def _to_paste(task: Task, keywords: dict[str, Any]) -> str:
    """Beside other methods the keywords are this one's alone, or they would change those too."""
    entry = task.entry
    if entry is None:
        return f"Use {', '.join(f'{name}={_literal(v)}' for name, v in keywords.items())}."
    arguments = [_literal(entry.name)]
    if entry.label != entry.name:
        arguments.append(f"label={_literal(entry.label)}")
    own = plain_keywords(entry.keywords) | keywords
    arguments += [f"{name}={_literal(value)}" for name, value in own.items()]
    return f"Among the methods, use bm.method({', '.join(arguments)})."


def _literal(value: Any) -> str:
    """As Python, with the double quotes that a shell takes too."""
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    return f'"{value}"' if isinstance(value, str) and not {'"', "\\"} & set(value) else repr(value)
