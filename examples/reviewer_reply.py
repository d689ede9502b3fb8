"""For the reply to "29% of body fat is missing. How do you know that this does not matter?" """

import bayesmiss as bm

data = bm.datasets.load("nhanes_bodyfat")
formula = "hypertension ~ body_fat + male + age"
print(bm.describe(data, formula, family="binomial"))

c = bm.compare(formula, data, family="binomial", instrument="bmi")
print(c.summary(exponentiate=True))

curve = c.sensitivity("body_fat", kind="shift")
c.report("supplement.docx", primary="mi", sensitivity=curve, exponentiate=True)

# The saved result reports again without the data, and without refitting.
c.save("analysis.bayesmiss")
bm.load("analysis.bayesmiss").report("supplement.html", primary="mi", sensitivity=curve)
