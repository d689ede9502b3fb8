"""Multiple imputation by chained equations, with semiparametric models for the columns.

Each column is drawn from a density-ratio distribution on bins of its own observed values. The
formula's log-likelihood is one of that distribution's predictors, with a weight that is fitted: a
compatible model would fix it at 1, and plain chained equations at 0. Arrays here have the rows on
their last axis.
"""
