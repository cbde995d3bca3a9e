"""The one path from what a user passes to checked values.

In: X, y, weights and hyperparameters, in any accepted form.
Out: a `Schema`; `Samples`, which yield blocks from memory, files or Dask; and a `Candidate`.
"""
