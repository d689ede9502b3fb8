"""The one entry in which a Cox model differs from independent rows."""

from dataclasses import replace

from bayesmiss.designs.survival.design import SurvivalDesign
from bayesmiss.fitting.independent import methods as independent
from bayesmiss.fitting.method import CurveSpec

_CENSORING = CurveSpec(
    "censoring",
    "fitting.survival.curves:censoring_curve",
    "in imputations of the censored times (Jackson and others, 2014)",
    zero="independent censoring",
    keywords=("follow_up",),
    needs="a Cox model, with Surv(time, event) to the left of '~'",
    inherits=True,
)
_MI = next(each for each in independent.METHODS if each.name == "mi")

METHODS = (replace(_MI, design=SurvivalDesign, curves=(*_MI.curves, _CENSORING)),)
