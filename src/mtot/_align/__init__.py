"""Runs of unequal length, put on one grid before anything else sees them.

In: X, of which some inputs are lists or dicts of arrays or data frames.
Out: the same X with plain arrays for those, and an `Aligner` that does so again for new runs.
"""
