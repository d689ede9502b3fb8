"""For an analyst: how wrong must "missing at random" (MAR) be before the conclusion changes?"""

import bayesmiss as bm

# Did quitting smoking make people gain weight? The gain is missing for those lost to follow-up.
data = bm.datasets.load("nhefs")
formula = "wt82_71 ~ qsmk + age + sex + wt71 + smokeintensity"

# Delta adjustment: suppose that the quitters who were lost gained less, by up to 60 kilograms.
quitters = bm.sensitivity(
    formula, data, term="qsmk", kind="shift", by="qsmk", where="qsmk == 1", delta=range(-60, 1, 10)
)
print(quitters)
quitters.plot().savefig("curve.png")

# Let each group depart in its own way. With neither where= nor delta=, that is the default.
groups = ["qsmk == 1", "qsmk == 0"]
both = bm.sensitivity(
    formula, data, term="qsmk", kind="shift", by="qsmk", where=groups, delta=range(-40, 41, 10)
)
both.report("sensitivity.html")
