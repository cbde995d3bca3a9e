"""The fitted value, and all that can be done with it and no training data.

In: arrays from a fit, or the versioned fields of a file or a pickle.
Out: an immutable `FittedModel`; its predictions, intervals and diagnoses for a block, its fields
and its summary.
"""
