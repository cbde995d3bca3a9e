"""Cross-validation. Start at `driver.py`; docs/architecture.md has a map.

In: samples, their splits, and the arguments of `MTOTCV`.
Out: the candidates to average, their held-out errors, and the table of all that were tried.
"""
