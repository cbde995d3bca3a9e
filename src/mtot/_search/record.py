"""The stored result of a search: its strategy, its winner and the table of all its candidates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtot._arguments import check_choice
from mtot._data.hyperparameters import candidate_params, check_ranks, scale_argument
from mtot._data.schema import Schema
from mtot._model.array_fields import read_squares
from mtot._search.selection import Selection
from mtot._types import Array


class Record(NamedTuple):
    search: str
    best: dict[str, Any]  # the arguments of `MTOT`
    results: dict[str, Any]
    # Only from format 3. For each input, a row for each rank that was screened: sizes, then error.
    screened: Sequence[Array] = ()

    @property
    def winner(self) -> int:
        """Its row in the results."""
        return int(self.results["rank"].argmin())

    @property
    def error(self) -> float:
        return float(self.results["mean_error"][self.winner])

    @classmethod
    def of(cls, selection: Selection, shared: Mapping[str, Any], schema: Schema) -> Record:
        """`shared` holds the arguments of `MTOT` that all the candidates have in common."""
        rows = [candidate_params(candidate, schema) for candidate in selection.squares]
        results: dict[str, Any] = {name: [row[name] for row in rows] for name in rows[0]}
        for name in "alpha", "l1", "group_l1":
            results[name] = np.array(results[name])
        squares = np.array(list(selection.squares.values()))
        weights = selection.split_weights
        results["mean_error"] = squares.sum(axis=1) / weights.sum()
        for i, errors in enumerate((squares / np.where(weights, weights, np.nan)).T):
            results[f"split{i}_error"] = errors
        results["weight"] = np.array([selection.weights.get(c, 0.0) for c in selection.squares])
        errors, winner = results["mean_error"], list(selection.squares).index(selection.winner)
        is_rejected = (errors <= errors[winner]) & (np.arange(len(errors)) != winner)
        results["rank"] = ranks(errors, is_rejected)
        best = rows[results["rank"].argmin()] | dict(shared)
        if any(rules := selection.options.scaled_inputs) and shared["scale_inputs"] is False:
            best["scale_inputs"] = schema.by_input(list(map(scale_argument, rules)))
        return cls(selection.strategy, best, results)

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
            for given, shape in zip(all_ranks, [*schema.shapes, schema.output_shape], strict=True):
                check_ranks(tuple(given), shape, "a rank in cv_results_")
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


def ranks(errors: Array, rejected: Any) -> Array:
    """From 1 for the least error; those that were rejected come after all the rest."""
    return np.asarray(np.lexsort((errors, rejected)).argsort() + 1)
