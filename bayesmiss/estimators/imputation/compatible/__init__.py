"""Multiple imputation from the joint model that the likelihood methods fit.

The formula is one factor of that model, so imputations respect its products and transforms. Each
imputation is the end of its own chain of data augmentation (Tanner and Wong, 1987), which draws the
missing values given the parameters and the parameters given the filled data. The chains run side
by side, along the first axis of every array.
"""
