"""When to trust a prediction: intervals, T², Q and their limits.

In: a model, its held-out errors, and a subsample of its training data. Start at `calibration.py`.
Out: `Diagnostics`, from which `assessment.py` answers for a block of new samples.
"""
