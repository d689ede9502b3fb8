"""The quantities of a cohort paper, each in one call: exercise and death among smokers."""

import pandas as pd

import bayesmiss as bm

data = bm.datasets.load("nhefs")
data["income"] = pd.cut(data["income"], [10, 16, 19, 22], labels=["low", "middle", "high"])
formula = "death ~ exercise * sex + bs(age, df=4) + income + smokeintensity"
fit = bm.fit(formula, data, method="mi", family="binomial")

print("Does exercise matter at all?")
print(fit.wald_test("exercise"))

# The reference level is "little", and sex is 1 for women.
in_women = fit.contrast("exercise[T.much] + exercise[T.much]:sex", "much exercise, in women")
print(in_women.summary(exponentiate=True))

risks = fit.marginal("exercise", at=["little", "much"])
print(risks.summary(exponentiate=True))

fit.marginal("age", at=range(25, 75, 5)).plot().savefig("risk_by_age.png")

curve = bm.sensitivity(
    formula,
    data,
    family="binomial",
    method="mi",
    estimand=bm.marginal("exercise", at=["little", "much"]),
    term="difference[exercise=much]",
)
print(curve)
