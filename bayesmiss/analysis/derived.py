"""Other quantities from a finished fit."""

from collections.abc import Collection, Mapping, Sequence

from bayesmiss.errors import SpecificationError
from bayesmiss.fitting.plan import plan
from bayesmiss.fitting.task import Task
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.quantities import Quantities
from bayesmiss.records.setting import Setting
from bayesmiss.request.estimands import Contrast, contrast, parse_estimand
from bayesmiss.request.request import Request

Weights = Mapping[str, float] | str | Contrast | Sequence[Mapping[str, float] | str | Contrast]


def contrasts_of(
    setting: Setting, weights: Weights, label: str | None
) -> tuple[Request, Quantities, Array]:
    """The arguments of :meth:`FitRecord.contrasted`, which needs no refit and no data."""
    asked = parse_estimand("contrast", weights)
    before = setting.request.estimand
    if asked.marginal or not asked.contrasts or (label and len(asked.contrasts) > 1):
        raise SpecificationError(
            "contrast() takes one set of weights and its label, or a list of bm.contrast()."
        )
    if before and before.contrasts:
        raise SpecificationError(
            "These terms are contrasts already. Take the new one from the result that they "
            "came from."
        )
    contrasts = [contrast(c.weights, label or c.label) for c in asked.contrasts]
    estimand = [before.marginal, *contrasts] if before and before.marginal else contrasts
    request = setting.request.updated({"estimand": estimand})
    return request, *setting.quantities.contrasted(contrasts)


def tasks_for(request: Request, labels: Collection[str]) -> list[Task]:
    """Some methods of a call, on the rows that they had in it."""
    if not set(labels) <= {spec.label for spec in request.specs}:
        raise SpecificationError(
            "This result is no single method's fit, so it cannot be fitted again. Give estimand= "
            "to bm.fit() or bm.sensitivity()."
        )
    return [task for task in plan(request) if task.label in labels]
