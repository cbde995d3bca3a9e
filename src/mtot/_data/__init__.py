"""Input validation: the one path from the user's arguments to checked values.

In: X, y, weights and hyperparameters, in any accepted form.
Out: a `Schema`; `Samples`, which yield blocks from memory, files or Dask; and a `Candidate`.
"""
