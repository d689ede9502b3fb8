"""Does body fat's link with hypertension depend on why it is missing? Writes forest.png."""

import bayesmiss as bm

data = bm.datasets.load("nhanes_bodyfat")
comparison = bm.compare(
    "hypertension ~ body_fat + male + age", data, family="binomial", instrument="bmi"
)
# A difference of 0.02 in log odds for each point of body fat would not matter to us.
print(comparison.summary(margin={"body_fat": 0.02}))
comparison.plot().savefig("forest.png")
