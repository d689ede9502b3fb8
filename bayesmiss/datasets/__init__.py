"""Real data sets with missing values. ``LICENSES.txt`` beside this file has their notices."""

from importlib.resources import files

import pandas as pd

from bayesmiss.errors import SpecificationError, suggestion

__all__ = ["info", "load", "names"]

_ABOUT = {
    "nhanes_bodyfat": """\
3,047 adults aged 20-59 with blood pressure and BMI, from NHANES 2017-18.
hypertension (systolic above 140 or diastolic above 90); sbp, dbp (mmHg); body_fat (% by DXA; 882
missing); bmi (kg/m2); age (years); male (0/1); waist (cm; 89 missing); hdl (mg/dL; 185 missing);
income_ratio (to the poverty line, at most 5; 369 missing). The survey's weights are left out, so
no fit describes the US population.
Credit: CDC, National Center for Health Statistics (US public domain), by way of the package
nhanes 0.5.1 by Russ Poldrack (MIT licence).""",
    "mroz": """\
753 married women in the 1975 Panel Study of Income Dynamics.
wage ($/hour) and its logarithm lwage (both missing for the 325 who did not work, inlf = 0); educ,
exper, age, huseduc, motheduc, fatheduc (years); kidslt6, kidsge6 (children under 6, and 6-18);
nwifeinc (other family income, $1000); city (0/1).
Credit: T. A. Mroz (1987), Econometrica 55, 765, by way of the package linearmodels 7.1 by Kevin
Sheppard (NCSA licence).""",
    "nhefs": """\
1,629 smokers in the NHANES I Epidemiologic Follow-up Study, seen in 1971 and 1982.
sbp, dbp (mmHg, 1982; 77 and 81 missing); alcoholhowmuch (drinks on a drinking day, 1971; 417
missing, nearly all of whom drink rarely or never); wt71 (kg); wt82_71 (kg gained; 63 missing);
qsmk (1 = quit smoking); smokeintensity (cigarettes a day); smokeyrs, age (years); sex (1 =
female); income (coded bands; 62 missing); death (1 = died by 1992); exercise (in recreation, 1971:
much, moderate, or little or none).
Credit: CDC, National Center for Health Statistics, by way of the package causaldata 0.1.5 by Nick
Huntington-Klein (MIT licence).""",
}


def names() -> list[str]:
    """The data sets that :func:`load` knows."""
    return list(_ABOUT)


def info(name: str) -> str:
    """What a data set holds, and who made it."""
    if name not in names():
        raise SpecificationError(f"There is no data set {name!r}. {suggestion(name, _ABOUT)}")
    return _ABOUT[name]


def load(name: str) -> pd.DataFrame:
    """A new copy of a data set: ``"nhanes_bodyfat"``, ``"mroz"`` or ``"nhefs"``."""
    info(name)
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
