"""The fitted state, and its way into files and pickles and back.

In: what a fit has learned; or the fields of this or an earlier format.
Out: plain, versioned fields; or a checked `Fitted`. Start at `fields.py`.
"""
