"""The passes over the samples: 1 moments, 2 input bases, 3 scores, 4 the projected response.

In: `Samples`, and one row of weights for each subset of them.
Out: the scores' SVD and G = Q'Y, whose sizes do not depend on the number of samples.
"""
