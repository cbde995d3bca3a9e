"""Cross-validation. Start at `driver.py`.

In: samples, their splits, and the arguments of `MTOTCV`.
Out: the candidates to average, their held-out errors, and the table of all that were tried.

    default.py    the default search: `ridge.py` scores the choices that `inputs.py` tries, and
                  `filters.py` picks the response's ranks and smoothing
    exact.py      every other search: each candidate is fitted on each of the `folds.py`
"""
