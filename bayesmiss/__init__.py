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
    from bayesmiss.imputing.impute import Imputations, impute
    from bayesmiss.imputing.pool import pool
    from bayesmiss.methods.custom import Estimate, register
    from bayesmiss.methods.fit import fit
    from bayesmiss.methods.registry import available_methods
    from bayesmiss.methods.request import method
    from bayesmiss.methods.result import Fit
    from bayesmiss.simulation.papers import scenarios
    from bayesmiss.simulation.plasmode import plasmode
    from bayesmiss.simulation.runner import simulate
    from bayesmiss.simulation.scenario import Scenario
    from bayesmiss.simulation.study import Study
    from bayesmiss.storage.loading import load

__version__ = "0.2.0"
__all__ = [
    "BayesmissError",
    "BayesmissWarning",
    "Comparison",
    "DataError",
    "Description",
    "Estimate",
    "Fit",
    "Imputations",
    "Scenario",
    "Sensitivity",
    "SpecificationError",
    "Study",
    "available_methods",
    "compare",
    "datasets",
    "describe",
    "fit",
    "impute",
    "load",
    "method",
    "plasmode",
    "pool",
    "read",
    "register",
    "scenarios",
    "sensitivity",
    "simulate",
]

_HOMES = {
    name: home
    for home, names in {
        "comparison.compare": ["compare"],
        "comparison.describe": ["Description", "describe"],
        "comparison.result": ["Comparison"],
        "comparison.sensitivity": ["sensitivity"],
        "comparison.sensitivity_result": ["Sensitivity"],
        "data.files.reading": ["read"],
        "imputing.impute": ["Imputations", "impute"],
        "imputing.pool": ["pool"],
        "methods.custom": ["Estimate", "register"],
        "methods.fit": ["fit"],
        "methods.registry": ["available_methods"],
        "methods.request": ["method"],
        "methods.result": ["Fit"],
        "simulation.papers": ["scenarios"],
        "simulation.plasmode": ["plasmode"],
        "simulation.runner": ["simulate"],
        "simulation.scenario": ["Scenario"],
        "simulation.study": ["Study"],
        "storage.loading": ["load"],
    }.items()
    for name in names
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("bayesmiss.datasets")
    if name in _HOMES:
        return getattr(import_module(f"bayesmiss.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bayesmiss' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
