"""Missing values: masks, the imputation of inputs, and EM for the response.

A position that no sample has observed, such as the sea on a map of land, is *masked*. It is read as
zero, at predict too, so the data can stream; in the response it is left out of the loss. Any other
missing value is imputed, which needs all the samples in memory.

In: samples that hold NaN.
Out: samples that hold none, an `Imputer` for each input, and fits to the observed entries alone.
"""
