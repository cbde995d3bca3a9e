"""The passes of one fit, after which nothing depends on the number of samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._compress.design import Design, InputScores
from mtot._compress.input_bases import learn_projectors
from mtot._compress.levels import LevelDesign
from mtot._compress.moments import Subset
from mtot._compress.response import ResponseAxes, project_response
from mtot._compress.scores import gather_scores
from mtot._data.hyperparameters import Candidate, InputChoices, Options, uses_bcd
from mtot._data.samples import Samples
from mtot._kernels.threads import parallel_map
from mtot._linalg import Factor, factor_scores, whiten_scores
from mtot._solve.problem import CompressedProblem, Mask
from mtot._types import Array


class CompressedInputs(NamedTuple):
    """All that a fit needs of the inputs, whatever the response."""

    scores: Sequence[Array]  # per input, on bases that are wide enough for every candidate
    designs: dict[InputChoices, Design[InputScores]]
    factors: dict[InputChoices, Factor]


def compress_inputs(
    samples: Samples, subset: Subset, candidates: Sequence[Candidate], options: Options
) -> CompressedInputs:
    all_choices = list(dict.fromkeys(candidate.inputs for candidate in candidates))
    [projectors] = learn_projectors(samples, [subset], all_choices, options)
    # The levels' factor serves one response, and EM would go on to others.
    levels = options.levels if samples.missing_response is None else None
    [scores] = gather_scores(samples, subset.weights[None], [projectors], bool(levels))
    # Where a QR factor stands in for the samples, the last pass divides by every s.
    are_samples = len(scores[0]) == np.count_nonzero(subset.weights)

    def factored(choices: InputChoices) -> tuple[Design[InputScores], Factor]:
        columns = list(map(InputScores, projectors, scores, choices))
        design = Design(columns, [choice.weight for choice in choices])
        matching = [candidate for candidate in candidates if candidate.inputs == choices]
        if levels:
            sparse = LevelDesign(design, samples, subset.weights, levels)
            if factor := sparse.factor(sorted({candidate.alpha for candidate in matching})):
                return design, factor
        is_plain = not any(c.alpha or uses_bcd(c, options) for c in matching)
        if is_plain and (whitened := whiten_scores(design.scores, design.total_noise)):
            return design, whitened
        least_alpha = min(0.0 if uses_bcd(c, options) else c.alpha for c in matching)
        least_alpha, is_averaged = least_alpha * are_samples, len(candidates) > 1
        return design, factor_scores(design.scores, design.noise, least_alpha, is_averaged)

    inputs = CompressedInputs(scores, {}, {})
    for choices, pair in zip(all_choices, parallel_map(factored, all_choices), strict=True):
        inputs.designs[choices], inputs.factors[choices] = pair
    return inputs


def compress_response(
    samples: Samples, subset: Subset, inputs: CompressedInputs, shift: Array | None, total: float
) -> dict[InputChoices, CompressedProblem]:
    all_axes = [
        ResponseAxes(0, inputs.designs[c], inputs.factors[c], shift) for c in inputs.designs
    ]
    responses = project_response(samples, subset.weights[None], all_axes)
    problems, mask = {}, Mask.of(samples.response_mask)
    for choices, axes, g in zip(inputs.designs, all_axes, responses, strict=True):
        _, s, w = axes.factor
        g = g.astype(samples.dtype, copy=False)
        problems[choices] = CompressedProblem(s, w, g, axes.design.sizes, total, mask)
    return problems
