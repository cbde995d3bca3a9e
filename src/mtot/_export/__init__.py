"""A model's predictions as an ONNX graph.

In: a `Fitted`. Out: a `ModelProto` in float64, of standard operators, which needs no mtot to run.
"""
