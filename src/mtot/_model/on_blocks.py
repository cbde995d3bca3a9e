"""What a fitted model gives for one block of new samples."""

from __future__ import annotations

import numpy as np

from mtot._data.blocks import Block, blanked
from mtot._model.fitted import FittedModel
from mtot._types import Array


def checked_input(fitted: FittedModel, block: Block, j: int) -> Array:
    x, blank = block.arrays[j], np.isnan(fitted.tucker.means[j])
    x = blanked(x, blank if blank.any() else None)
    if np.isfinite(x).all():
        return x
    block.reject(j, nan_allowed=fitted.imputers is not None)
    assert fitted.imputers is not None
    return fitted.imputers[j].fill(x)


def predict_block(fitted: FittedModel, block: Block) -> Array:
    inputs = range(len(fitted.tucker.means))
    result = fitted.predict([block.arrays[j] for j in inputs])
    if result is None:
        result = predict_finite(fitted, [checked_input(fitted, block, j) for j in inputs])
    return result


def predict_finite(fitted: FittedModel, inputs: list[Array]) -> Array:
    result = fitted.predict(inputs)
    if result is None:
        raise ValueError("X holds values so large that the prediction overflows")
    return result


def transform_block(fitted: FittedModel, block: Block) -> Array:
    return np.hstack(
        [fitted.shown.scores(j, checked_input(fitted, block, j)) for j in block.arrays]
    )


def contribution_block(fitted: FittedModel, block: Block, j: int) -> Array:
    return fitted.tucker.contribution(j, checked_input(fitted, block, j))
