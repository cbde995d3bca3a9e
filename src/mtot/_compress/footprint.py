"""The memory that a fit on stored data will need, known from shapes before anything is read."""

from __future__ import annotations

import math
from collections.abc import Sequence

from mtot._compress.input_bases import oversampled
from mtot._data.hyperparameters import InputChoices, Options
from mtot._data.samples import Samples
from mtot._machine import check_memory
from mtot._types import Ranks, Shape

_COPIES = 4  # a factorization holds its matrix, a working copy and two sets of vectors


def count_scores(ranks: Ranks, shape: Shape) -> int:
    return math.prod(rank or size for rank, size in zip(ranks, shape, strict=True))


def check_can_stream(
    samples: Samples, all_choices: Sequence[InputChoices], options: Options, n_subsets: int = 1
) -> None:
    if samples.in_memory:
        return
    n, width, basis_values = samples.n, 0, 0
    for j, rule in enumerate(options.bases):
        shape, n_scores = samples.shapes[j], 1
        for mode, size in enumerate(shape):
            ranks = [choices[j].ranks[mode] for choices in all_choices]
            rank = max(filter(None, ranks), default=0)
            given = None if isinstance(rule, str) else rule[mode]
            max_rank = size if given is None else given.shape[1]
            wanted = oversampled(rank) if rule == "tucker" and len(shape) > 1 else rank
            n_scores *= max_rank if None in ranks else min(wanted, max_rank)
            if rank and rule in ("tucker", "hosvd"):
                basis_values += min(size**2, n * math.prod(shape))
        width += n_scores
    score_values = min(n, 2 * width) * width + min(n, width) * math.prod(samples.shapes[-1])
    check_memory(
        8 * (_COPIES - 1 + n_subsets) * max(basis_values, score_values),
        "the sums that this fit keeps",
        "Inputs of this size cannot stream at these ranks: lower input_ranks, or for a very long "
        "mode give its input_basis.",
    )
