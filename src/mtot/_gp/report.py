"""The results of a search with nonlinear=True, even if it kept no nonlinear member."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mtot._arguments import check_choice
from mtot._gp.objective import RAW, SMOOTH, WHITENED
from mtot._gp.term import GPTerm
from mtot._model.array_fields import read_squares
from mtot._types import Array

# Formats 2 and 3 had the last two members too.
_NAMES = ["linear", RAW.name, WHITENED.name, SMOOTH.name, "raw, by CV", "whitened, by evidence"]


class Report(NamedTuple):
    members: list[str]  # the first is the linear term
    errors: Array  # each member's held-out error
    shares: Array  # each member's weight in the ensemble
    uses: Array  # each input's permutation importance

    @classmethod
    def of_linear_alone(cls, error: float, n_inputs: int) -> Report:
        return cls(["linear"], np.array([error]), np.ones(1), np.zeros(n_inputs))

    @classmethod
    def from_fields(cls, tree: dict[str, Any], n_inputs: int) -> Report:
        members = [check_choice(name, "a member", _NAMES) for name in tree["members"]]
        return cls(
            members,
            read_squares(tree["errors"], "the members' errors", (len(members),)),
            read_squares(tree["shares"], "the members' shares", (len(members),)),
            read_squares(tree["uses"], "the inputs' uses", (n_inputs,)),
        )


def input_uses(term: GPTerm, inputs: Sequence[Array]) -> Array:
    """Permutation importances, (n_inputs,), normalised to a sum of 1.

    Each is the sum of squared changes in the predictions when samples swap that input.
    """
    arrays, predict = [np.ascontiguousarray(x, np.float64) for x in inputs], term.double_predictor
    before, changes = predict(arrays), np.zeros(len(arrays))
    for j, x in enumerate(arrays):
        after = predict([*arrays[:j], np.roll(x, len(x) // 2, axis=0), *arrays[j + 1 :]])
        assert before is not None
        assert after is not None
        changes[j] = np.nansum((after - before) ** 2)
    return np.asarray(changes / (changes.sum() or 1.0))
