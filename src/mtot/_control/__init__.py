"""Closing the loop: following a drifting process, and choosing the settings that hit a target.

In: a model and its diagnostics; new measurements for `update.py`, or goals for `invert.py`.
Out: a model with a `DriftTerm`; or the inputs with other settings.
"""
