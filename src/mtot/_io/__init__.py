"""The fitted state, and its serialization to model files and pickles.

In: what a fit has learned; or the fields of this or an earlier format.
Out: plain, versioned fields; or a checked `Fitted`. Start at `fields.py`.
"""
