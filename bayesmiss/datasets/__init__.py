"""Data sets with missing values. ``LICENSES.txt`` beside this file has the real ones' notices."""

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
    "nhefs_survival": """\
The 1,629 smokers of nhefs, followed for death from January 1983 to December 1992.
months (to death, or 120 for those who lived); death (318 died); qsmk (1 = quit smoking by 1982);
age (years, 1971); sex (1 = female); smokeintensity (cigarettes a day); hbp (1 = high blood pressure
in 1971; 791 missing); sbp (mmHg, 1982; 77 missing); cholesterol (mg/dL, 1971; 16 missing); exercise
(in recreation, 1971).
Credit: CDC, National Center for Health Statistics, by way of the package causaldata 0.1.5 by Nick
Huntington-Klein (MIT licence).""",
    "trial": """\
A SIMULATED trial: no real patient is in it. 240 patients, randomised equally, with four visits.
patient; week (2, 4, 6 or 8; a missed visit has no row); arm (control or treated); baseline (a
symptom score); change (in that score; lower is better). Changes are normal, and rounded, with a
true effect of -3 at week 8. Those who did worse at one visit more often left before the next.""",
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
    """A new copy of one of the data sets in :func:`names`."""
    info(name)
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
