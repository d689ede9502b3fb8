"""Regression with missing data under several assumptions, and whether they agree."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesmiss.errors import BayesmissError, BayesmissWarning, DataError, SpecificationError

if TYPE_CHECKING:
    from bayesmiss import datasets
    from bayesmiss.comparison.compare import compare
    from bayesmiss.comparison.describe import Description, describe
    from bayesmiss.comparison.result import Comparison
    from bayesmiss.comparison.sensitivity import sensitivity
    from bayesmiss.comparison.sensitivity_result import Sensitivity
    from bayesmiss.data.files.reading import read
    from bayesmiss.methods.fit import fit
    from bayesmiss.methods.registry import available_methods
    from bayesmiss.methods.request import method
    from bayesmiss.methods.result import Fit

__version__ = "0.1.0"
__all__ = [
    "BayesmissError",
    "BayesmissWarning",
    "Comparison",
    "DataError",
    "Description",
    "Fit",
    "Sensitivity",
    "SpecificationError",
    "available_methods",
    "compare",
    "datasets",
    "describe",
    "fit",
    "method",
    "read",
    "sensitivity",
]

_HOMES = {
    "Comparison": "comparison.result",
    "Fit": "methods.result",
    "Sensitivity": "comparison.sensitivity_result",
    "sensitivity": "comparison.sensitivity",
    "Description": "comparison.describe",
    "describe": "comparison.describe",
    "read": "data.files.reading",
    "available_methods": "methods.registry",
    "compare": "comparison.compare",
    "fit": "methods.fit",
    "method": "methods.request",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("bayesmiss.datasets")
    if name in _HOMES:
        return getattr(import_module(f"bayesmiss.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bayesmiss' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
