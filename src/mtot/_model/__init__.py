"""The fitted model: a sum of terms, of which the first is linear.

In: the arrays that a fit has found, or the fields of a file.
Out: an immutable `Model`, and its predictions for a block. Start at `model.py`.
"""
