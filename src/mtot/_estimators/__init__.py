"""The estimators: they hold parameters, and call one function of the folders below.

In: a user's arguments, and model files and pickles.
Out: `MTOT` and `MTOTCV`, whose methods and attributes are views of one `FittedModel`.
"""
