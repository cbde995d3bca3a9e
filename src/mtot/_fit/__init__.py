"""The linear term at given hyperparameters: compress -> solve -> assemble.

In: samples without missing values, their moments, and the candidates to average.
Out: a `LinearFit`. Start at `driver.py`.
"""
