"""From a request to one checked problem, and each method's own rows and settings."""

from collections.abc import Sequence
from dataclasses import replace

from bayesmiss.data.spaces import spaces_note
from bayesmiss.designs.building import make_problem
from bayesmiss.designs.trial.building import make_trial_problem
from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.families.cox import COX
from bayesmiss.fitting.method import Method
from bayesmiss.fitting.method_rows import own_problem
from bayesmiss.fitting.registry import lookup
from bayesmiss.fitting.task import Task
from bayesmiss.fitting.validation import require_used
from bayesmiss.problem.findings import Finding
from bayesmiss.problem.problem import Problem, Roles
from bayesmiss.request.keywords import COX_KEYWORDS, ROLES
from bayesmiss.request.options import COMPATIBLE_OPTIONS, Options
from bayesmiss.request.request import MethodSpec, Request
from bayesmiss.request.trial_keywords import TRIAL_KEYWORDS

_NOT_WITH_VISITS = (
    *ROLES,
    *("weights", "cluster", "design_strata", "offset", "incomplete", "not_at_random"),
    *("replicate_weights", "replicate_type", "replicate_rho", "replicate_scale"),
    "frequency_weights",
)


def plan(asked: Request) -> list[Task]:
    """Check everything that is common to the methods, and give each its rows."""
    request = asked.ready_to_fit()
    specs = request.specs
    entries = [lookup(spec.name) for spec in specs]
    require_used(request.named(), entries, is_trial=request.has_visits)
    is_trial = request.subject is not None or request.visit is not None
    roles = [Roles(**{role: request.value(role, spec) or () for role in ROLES}) for spec in specs]
    options = [_options(request, spec, entries) for spec in specs]
    _require_family_suits(request)
    _require_resampling(request, options)
    _require_design_suits(request, options, is_trial=is_trial)

    if is_trial:
        whole = make_trial_problem(request, options)
    else:
        imputes = not all(entry.needs_complete_rows for entry in entries)
        whole = make_problem(request, roles, options, imputes=imputes)
    if asked.spaced:
        note = Finding("data", "note", spaces_note(asked.spaced), tuple(asked.spaced))
        whole = replace(whole, corrections=(note, *whole.corrections))

    tasks = []
    for spec, own_roles, own_options in zip(specs, roles, options, strict=True):
        problem = whole if own_roles == whole.roles else replace(whole, roles=own_roles)
        tasks.append(_task(spec, problem, own_options, accepts_loss=request.incomplete is not None))
    if is_trial or not whole.complete.all():
        require_used(request.named(), [task.method for task in tasks], whole, is_trial=is_trial)
        for spec, task in zip(specs, tasks, strict=True):
            require_used(spec.named, [task.method], whole, is_trial=is_trial)
    if len(tasks) == 1:
        return [replace(tasks[0], whole=tasks[0].problem)]
    return tasks


def _task(spec: MethodSpec, whole: Problem, options: Options, *, accepts_loss: bool) -> Task:
    entry = lookup(spec.name)
    try:
        problem = own_problem(whole, entry, options, accepts_loss=accepts_loss)
    except DataError as error:
        return Task(entry.variant(whole), spec.label, whole, options, whole, refusal=str(error))
    return Task(entry.variant(problem), spec.label, problem, options, whole)


def _options(request: Request, spec: MethodSpec, entries: Sequence[Method]) -> Options:
    """One method's settings. ``entries`` are all the methods of the request."""
    entry = lookup(spec.name)
    options = request.options(spec, request.named(spec) if entry.takes_any else entry.all_options)
    if options.engine == "chained" and entry.function is None:
        _require_chainable(request, spec, [other for other in entries if other is not entry])
    names_comparator = request.arm is not None and None not in request.arm.values()
    if names_comparator and options.reference is None and options.strategy not in (None, "mar"):
        options = replace(options, reference=request.arm)
    if entry.function is not None:
        options = replace(options, as_given=(request.data, request.for_function(spec)))
    beside_selection = any({"priors", "mechanism"} <= set(other.options) for other in entries)
    if beside_selection and "priors" not in spec.keywords and "mechanism" not in entry.options:
        # A shared prior on the mechanism is meant for the selection model beside this one.
        priors = {part: terms for part, terms in options.priors.items() if part != "mechanism"}
        options = replace(options, priors=priors)
    return options


def _require_family_suits(request: Request) -> None:
    family = request.family
    named = request.named_anywhere
    if family != COX and (refused := [name for name in COX_KEYWORDS if name in named]):
        raise SpecificationError(
            f"{refused[0]}= is for a Cox model, and the family is '{family}'. Leave it out."
        )
    if "dispersion" in named and not family.distribution.is_normal:
        raise SpecificationError(
            f"dispersion= is a Gaussian outcome's variance, and the family is '{family}'. "
            "Leave it out."
        )


def _require_design_suits(request: Request, options: Sequence[Options], *, is_trial: bool) -> None:
    named = request.named_anywhere
    if is_trial:
        if refused := [name for name in _NOT_WITH_VISITS if name in named]:
            raise SpecificationError(
                f"{refused[0]}= cannot be used with subject= and visit=, where the subjects are "
                "the units and only the outcome is missing. Leave it out; a baseline column can "
                "go in the formula."
            )
    elif refused := [name for name in TRIAL_KEYWORDS if name in named]:
        raise SpecificationError(
            f"{refused[0]}= needs subject= and visit=. Add them, or leave it out."
        )
    elif any(each.cov_type == "anchored" for each in options):
        raise SpecificationError("cov_type='anchored' needs subject= and visit=. Use another.")


def _require_resampling(request: Request, options: Sequence[Options]) -> None:
    pairs = zip(request.specs, options, strict=True)
    plain = [spec for spec, each in pairs if each.cov_type != "bootstrap"]
    is_idle = "bootstrap" in request.named() and len(plain) == len(options)
    if is_idle or any("bootstrap" in spec.named for spec in plain):
        raise SpecificationError(
            "bootstrap= is the number of resamples for cov_type='bootstrap'. Add that, or leave "
            "it out."
        )


def _require_chainable(request: Request, spec: MethodSpec, others: Sequence[Method]) -> None:
    for name in COMPATIBLE_OPTIONS:
        for_others = name not in spec.keywords and any(other.takes(name) for other in others)
        if name in request.named(spec) and (name == "reference" or not for_others):
            raise SpecificationError(
                f"{name}= is for the compatible engine. Leave out that, or engine='chained'."
            )
