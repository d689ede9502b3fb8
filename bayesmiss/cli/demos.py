"""The analyses that ``bayesmiss demo`` runs."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Demo:
    comparison: dict[str, Any]
    curve: dict[str, Any]
    report: dict[str, Any]
    notice: str = ""


DEMOS = {
    "nhanes_bodyfat": Demo(
        {
            "formula": "hypertension ~ body_fat + male + age",
            "family": "binomial",
            "instrument": "bmi",
            "methods": [
                "complete_case",
                "mar_mle",
                "mar_bayes",
                "mi",
                "calibrated_ipw",
                "selection_mle",
                "selection_bayes",
                "instrumented_ipw",
                "adjusted_score",
            ],
        },
        {"term": "body_fat", "kind": "shift"},
        {
            "primary": "mi",
            "labels": {
                "body_fat": "body fat (%)",
                "male": "male sex",
                "age": "age (years)",
                "bmi": "body mass index",
            },
            "per": {"body_fat": 5, "age": 10},
        },
    ),
    "mroz": Demo(
        {
            "formula": "lwage ~ educ + exper + I(exper**2)",
            "exclusion": ["nwifeinc", "age", "kidslt6", "kidsge6"],
            "methods": [
                "complete_case",
                "mar_mle",
                "mi",
                "calibrated_ipw",
                "selection_mle",
                "heckman",
                "heckman_two_step",
            ],
        },
        {"term": "educ", "kind": "shift"},
        {
            "labels": {
                "lwage": "log wage",
                "educ": "education (years)",
                "exper": "experience (years)",
            }
        },
    ),
    "trial": Demo(
        {
            "formula": "change ~ 0 + C(week) + C(week):arm + C(week):baseline",
            "subject": "patient",
            "visit": "week",
            "reference": {"arm": "control"},
        },
        {},
        {
            "primary": "mmrm",
            "title": "A simulated trial: does the conclusion survive the dropout?",
            "labels": {"change": "symptom change", "baseline": "baseline score"},
            "reasons": (
                "These data are simulated, and describe no real patient. Those who did worse at "
                "one visit were made more likely to leave before the next."
            ),
        },
        "This trial is SIMULATED: it describes no real patient.",
    ),
}
