"""Cross-validation: splits -> compressed folds -> candidates' errors -> a strategy -> an average.

In: checked samples, and the arguments of `MTOTCV`.
Out: a `FittedModel`, with the table of all the candidates tried. Start at `driver.py`.
"""
