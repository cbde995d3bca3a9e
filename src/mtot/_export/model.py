"""The whole graph, with its metadata, and its file."""

from __future__ import annotations

import json
import os
from typing import IO, Any

from mtot._export.graph import Graph
from mtot._export.inputs import description, features, input_names
from mtot._export.terms import prediction
from mtot._io.fitted import Fitted
from mtot._io.npz import write_all
from mtot._io.replacing import replacing
from mtot._version import __version__


def export_model(fitted: Fitted, file: str | os.PathLike[str] | IO[bytes] | None) -> Any:
    schema, names, output = fitted.schema, input_names(fitted.schema), "y"
    while output in names:
        output += "_"
    graph = Graph(names)
    inputs = [features(graph, schema, j, name) for j, name in enumerate(names)]
    y = graph.reshape(prediction(graph, fitted.model, inputs), *schema.output_shape)
    exported = graph.finish(
        y, output, schema.output_shape, producer_name="mtot", producer_version=__version__
    )
    described = {name: description(fitted, j) for j, name in enumerate(names)}
    exported.metadata_props.add(key="inputs", value=json.dumps(described))

    if isinstance(file, str | os.PathLike):
        with replacing(file) as opened:
            opened.write(exported.SerializeToString())
    elif file is not None:
        write_all(file, memoryview(exported.SerializeToString()), "file")
    return exported
