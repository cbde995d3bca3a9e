"""A small builder of ONNX graphs."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from typing import Any

import numpy as np

from mtot._extras import import_extra
from mtot._types import Array, Shape

_OPSET, _IR_VERSION = 19, 9  # the first in which Equal takes strings
_MOST_BYTES = 2**31 - 2**24  # a protocol buffer holds 2 GiB, with its nodes


class Graph:
    """Values are known by their names. An operand that is not a name becomes a constant."""

    def __init__(self, reserved: Collection[str]) -> None:
        self.onnx = import_extra("onnx", "onnx", "to_onnx")
        self._names = (name for k in itertools.count() if (name := f"v{k}") not in reserved)
        self._inputs: list[Any] = []
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._n_bytes = 0

    def __call__(self, operator: str, *operands: str | Array | float, **attributes: Any) -> str:
        """Add a node, and return its output's name."""
        names = [x if isinstance(x, str) else self._constant(np.asarray(x)) for x in operands]
        output = next(self._names)
        self._nodes.append(self.onnx.helper.make_node(operator, names, [output], **attributes))
        return output

    def input(self, name: str, shape: Shape, is_text: bool = False) -> str:
        self._inputs.append(self._value_info(name, shape, is_text))
        return name

    def reshape(self, x: str, *shape: int) -> str:
        """To (-1, *shape)."""
        return self("Reshape", x, np.array([-1, *shape], np.int64))

    def as_doubles(self, x: str) -> str:
        return self("Cast", x, to=self.onnx.TensorProto.DOUBLE)

    def finish(self, result: str, name: str, shape: Shape, **fields: Any) -> Any:
        """The ModelProto, whose output is `result`, under that `name`."""
        helper = self.onnx.helper
        nodes = [*self._nodes, helper.make_node("Identity", [result], [name])]
        outputs = [self._value_info(name, shape, False)]
        graph = helper.make_graph(nodes, "mtot", self._inputs, outputs, self._constants)
        opsets = [helper.make_opsetid("", _OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION, **fields)

    def _constant(self, array: Array) -> str:
        array = array.astype(np.float64) if array.dtype.kind == "f" else array
        self._n_bytes += array.nbytes
        if self._n_bytes > _MOST_BYTES:
            raise ValueError("the model is too large for an ONNX file of 2 GiB: lower its ranks")
        self._constants.append(self.onnx.numpy_helper.from_array(array, next(self._names)))
        return str(self._constants[-1].name)

    def _value_info(self, name: str, shape: Shape, is_text: bool) -> Any:
        kind = self.onnx.TensorProto.STRING if is_text else self.onnx.TensorProto.DOUBLE
        return self.onnx.helper.make_tensor_value_info(name, kind, ["n_samples", *shape])
