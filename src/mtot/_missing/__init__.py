"""Missing entries: masks, the model that fills an input's gaps, and gaps in the response.

A position that no sample has observed, such as the sea on a map of land, is *masked*. It is read as
zero, and so streams. Any other missing entry is a *gap*, whose filling needs all the samples.

In: samples that hold NaN.
Out: samples that hold none, an `Imputer` for each input, and fits to the observed entries alone.
"""
