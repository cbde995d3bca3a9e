"""The solvers, none of which depends on the number of samples, but for the baseline in `cp.py`.

In: a `CompressedProblem` and one candidate's ranks and penalties.
Out: a `Solution`, which is cores and output bases. The paper's ALS-BCD is `algorithm1.py`.
"""
