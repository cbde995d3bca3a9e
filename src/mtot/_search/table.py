"""One table of rows that all the splits share, on bases and scales learned from all the samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._caching import cached
from mtot._compress.input_bases import Projector
from mtot._compress.moments import Subset
from mtot._data.samples import Samples
from mtot._data.splits import Splits
from mtot._data.subsample import Subsample
from mtot._kernels import matmul
from mtot._search.rows import Request, Rows, read_rows, stacked
from mtot._search.validation import Validation, ValidationSet
from mtot._types import Array


class SplitSamples(NamedTuple):
    """What a search is given. Any missing values have been filled in."""

    samples: Samples
    splits: Splits
    whole: Subset
    sides: Sequence[tuple[Subset, Subset]]  # each split's training and held-out samples, if known
    subsample: Subsample


class Table:
    """Rows, and which of them each split trains on and holds out."""

    def __init__(
        self,
        pieces: Sequence[Rows],
        members: Array,
        samples: Samples,
        splits: Splits,
        fit_intercept: bool,
    ) -> None:
        """`members` (n_rows,) gives for each row a sample that is on the same sides."""
        self.rows, self.samples, self.splits = stacked(pieces), samples, splits
        self.intercept = self.rows.intercept * fit_intercept
        self.train = splits.train[:, members] > 0
        self.held = [np.flatnonzero(side[members]) for side in splits.held]
        firsts = np.cumsum([0, *(len(piece.index) for piece in pieces[:-1])])
        is_held = (splits.held[:, members[firsts]] > 0).astype(float)
        self.rests = matmul(is_held, np.array([piece.rest for piece in pieces]))
        self.train_weights = self.train @ self.rows.intercept**2

    @classmethod
    def read(
        cls, data: SplitSamples, projectors: Sequence[Projector], fit_intercept: bool
    ) -> Table:
        """Where that halves the rows, the samples outside the subsample are compressed.

        Those that are always on the same sides go together, as a fold of k-fold splits does.
        """
        samples, splits, whole, _, subsample = data
        shift, width = whole.moments[-1].mean if fit_intercept else None, 1
        width += sum(projector.size for projector in projectors)
        kept, parts = whole.weights, []
        if samples.n > 2 * (len(subsample.index) + width) and samples.missing_response is None:
            labels, others = splits.parts()[0], whole.weights.copy()
            others[subsample.index] = 0
            used = np.unique(labels[others > 0])
            if samples.n > 2 * (len(subsample.index) + width * len(used)):
                kept, parts = kept - others, [others * (labels == part) for part in used]
        requests = [Request(own, projectors, shift, own is not kept) for own in (kept, *parts)]
        first, *rest = pieces = read_rows(samples, requests)
        members = [np.full(len(own.index), w.argmax()) for own, w in zip(rest, parts, strict=True)]
        return cls(pieces, np.concatenate([first.index, *members]), samples, splits, fit_intercept)

    @cached
    def validation(self) -> Validation:
        rows, sets = self.rows, []
        observed = self.centred([rows.response[held] for held in self.held])
        for f, held in enumerate(self.held):
            own = Rows(
                rows.intercept[held], np.empty(0), observed[f], rows.index[held], self.rests[f]
            )
            sets.append(ValidationSet(own, self.samples, self.splits.train[f] > 0))
        return Validation(sets, self.splits.n_held)

    def centred(self, responses: Sequence[Array]) -> list[Array]:
        """Each split's flat held-out rows less its training mean, in place, and then unflattened."""
        for response, held, mean in zip(responses, self.held, self._means, strict=True):
            response -= self.rows.intercept[held, None] * mean
        return [own.reshape(-1, *self.samples.shapes[-1]) for own in responses]

    @cached
    def _means(self) -> Array:
        return matmul(self.train * self.intercept / self.train_weights[:, None], self.rows.response)
