"""A fit at given hyperparameters: impute -> compress -> solve -> assemble -> calibrate.

In: checked samples, their weights, and the candidates to average.
Out: a `FittedModel`. Start at `driver.py`.
"""
