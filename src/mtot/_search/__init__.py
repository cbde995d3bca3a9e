"""Cross-validation: folds -> candidates' errors -> a strategy -> an average.

In: samples, their splits, and the arguments of `MTOTCV`. Start at `driver.py`.
Out: a `Selection`, which says what to fit, and the table of all the candidates tried.
"""
