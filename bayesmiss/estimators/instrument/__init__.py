"""A missing covariate with an instrument (Fang, Zhao and Shao, 2018) or a surrogate.

Y is the outcome, U the covariates that are missing together, W the complete covariates and Z the
instrument. Being complete may depend on anything but Z, given (Y, U, W). The steps are

0. fit W given Z on all rows;
1. maximise the pseudo-likelihood of Z given (Y, U, W) on the complete rows;
2. solve the outcome's score equations on all rows, with U integrated out.

A surrogate (Fang, 2016) is an instrument outside the formula, with a slightly different step 2.

The coefficients of terms that contain Z are called beta, the formula's others alpha, and the
parameters of U's model gamma. U and W are each modelled by a *chain* of regressions, whose *links*
each explain one column given those before it.
"""
