"""The estimators: they hold parameters, and `training.py` calls the folders below in turn.

In: a user's arguments, and model files and pickles.
Out: `MTOT` and `MTOTCV`, whose methods and attributes are views of one `Fitted`.
"""
