"""Which inputs move a prediction.

In: a `Model` and samples. Out: their dense Jacobian, or the importance of each block of entries.
"""
