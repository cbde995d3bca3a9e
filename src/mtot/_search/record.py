"""What a search shows of itself: its strategy, its winner and the table of all its candidates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtot._arguments import check_choice
from mtot._data.hyperparameters import Candidate, candidate_params, check_ranks
from mtot._data.schema import Schema
from mtot._model.array_fields import read_squares
from mtot._search.scorer import Scorer
from mtot._search.selection import Selection
from mtot._types import Array, Ranks, Shape


class Record(NamedTuple):
    search: str
    best: dict[str, Any]  # the arguments of `MTOT`
    results: dict[str, Any]
    # For each input, a row for each of its ranks on the screen: the sizes, then the least error.
    screened: Sequence[Array] = ()

    @property
    def winner(self) -> int:
        """Its row in the results."""
        return int(self.results["rank"].argmin())

    @property
    def error(self) -> float:
        return float(self.results["mean_error"][self.winner])

    @classmethod
    def of(
        cls,
        strategy: str,
        scorer: Scorer,
        selection: Selection,
        shared: Mapping[str, Any],
        schema: Schema,
    ) -> Record:
        rows = [candidate_params(candidate, schema) for candidate in scorer.errors]
        results: dict[str, Any] = {name: [row[name] for row in rows] for name in rows[0]}
        for name in "alpha", "l1", "group_l1":
            results[name] = np.array(results[name])
        results["mean_error"] = np.array(list(scorer.errors.values()))
        entries = np.where(scorer.entries, scorer.entries, np.nan)
        for i, errors in enumerate((np.array(list(scorer.squares.values())) / entries).T):
            results[f"split{i}_error"] = errors
        admitted = set(selection.admitted)
        results["rank"] = ranks(results["mean_error"], [c not in admitted for c in scorer.errors])
        results["weight"] = np.array([selection.shares.get(c, 0.0) for c in scorer.errors])
        best = {**candidate_params(selection.winner, schema), **shared}
        screened = [_by_rank(scorer.estimates, *pair) for pair in enumerate(schema.shapes)]
        return cls(strategy, best, results, screened if scorer.estimates else ())

    @classmethod
    def from_fields(cls, tree: dict[str, Any], schema: Schema) -> Record:
        results, screened = dict(tree["results"]), tree.get("screened", ())
        count = len(read_squares(results["mean_error"], "mean_error", (None,)))
        read_squares(results["weight"], "weight", (count,))
        if any(len(column) != count for column in results.values()):
            raise ValueError("the columns of cv_results_ differ in length")
        if not np.array_equal(np.sort(results["rank"]), np.arange(1, count + 1)):
            raise ValueError("the ranks in cv_results_ are not 1, 2, 3 and so on")
        for inputs, output in zip(results["input_ranks"], results["output_ranks"], strict=True):
            all_ranks = [*(inputs[key] for key in schema.keys), output]
            for own, shape in zip(all_ranks, [*schema.shapes, schema.output_shape], strict=True):
                check_ranks(tuple(own), shape, "a rank in cv_results_")
        results["rank"] = np.asarray(results["rank"])
        return cls(
            check_choice(tree["search"], "search", ("grid", "stepwise")),
            dict(tree["best"]),
            results,
            [
                read_squares(table, "the screened errors", (None, len(shape) + 1))
                for table, shape in zip(screened, schema.shapes, strict=bool(len(screened)))
            ],
        )


def _by_rank(errors: Mapping[Candidate, float], j: int, shape: Shape) -> Array:
    least: dict[Ranks, float] = {}
    for candidate, error in errors.items():
        ranks = candidate.inputs[j].ranks
        least[ranks] = min(error, least.get(ranks, error))
    return np.array(
        [[*(r or size for r, size in zip(own, shape, strict=True)), least[own]] for own in least]
    )


def ranks(errors: Array, rejected: Any) -> Array:
    """From 1 for the least error; those that were rejected come after all the rest."""
    return np.asarray(np.lexsort((errors, rejected)).argsort() + 1)
