"""One table of rows that all the splits share, on bases and scales learned from all the samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mtot._caching import cached
from mtot._compress.input_bases import Projector
from mtot._compress.moments import Subset
from mtot._data.samples import Samples
from mtot._data.splits import Splits
from mtot._data.subsample import Subsample
from mtot._kernels import matmul
from mtot._search.rows import Request, Rows, compressed, read_rows, stacked
from mtot._search.validation import Validation, ValidationSet
from mtot._types import Array


class SplitSamples(NamedTuple):
    """What a search is given. Any missing values have been filled in."""

    samples: Samples
    splits: Splits
    whole: Subset
    subsets: Sequence[tuple[Subset, Subset]]  # each split's training and test set, if measured
    subsample: Subsample


class Table:
    """Rows, and which of them each split trains on and holds out."""

    def __init__(
        self,
        pieces: Sequence[Rows],
        examples: Array,
        samples: Samples,
        splits: Splits,
        fit_intercept: bool,
    ) -> None:
        """`examples` (n_rows,) gives for each row a sample that every split treats alike."""
        self.rows, self.samples, self.splits = stacked(pieces), samples, splits
        self.intercept = self.rows.intercept * fit_intercept
        self.train, self.is_held = splits.train[:, examples] > 0, splits.held[:, examples] > 0
        self.held, self._left_out = list(map(_index, self.is_held)), list(map(_index, ~self.train))
        self._train_weights = self.train @ self.rows.intercept**2
        self.mean_train_weight = float(self._train_weights.mean())
        self._examples, self._piece_rests = examples, np.array([piece.rest for piece in pieces])
        self._piece_starts = np.cumsum([0, *(len(piece.sample) for piece in pieces[:-1])])
        # By split and entry, the held-out squares that compression has left out of the rows.
        self._rests = matmul(self.is_held[:, self._piece_starts] * 1.0, self._piece_rests)
        self.unreachable_squares = self._rests.sum(axis=1)

    @classmethod
    def read(
        cls,
        data: SplitSamples,
        projectors: Sequence[Projector],
        fit_intercept: bool,
        compress: bool,
    ) -> Table:
        """Where that halves the rows, the samples outside the subsample are compressed.

        Those that every split treats alike go together, as a fold of k-fold splits does.
        """
        samples, splits, whole, _, subsample = data
        shift = whole.moments[-1].mean if fit_intercept else None
        width = 1 + sum(projector.size for projector in projectors)
        kept, parts = whole.weights, []
        compress = compress and samples.missing_response is None
        if compress and samples.n > 2 * (len(subsample.index) + width):
            labels, others = splits.parts()[0], whole.weights.copy()
            others[subsample.index] = 0
            used = np.unique(labels[others > 0])
            if samples.n > 2 * (len(subsample.index) + width * len(used)):
                kept, parts = kept - others, [others * (labels == part) for part in used]
        requests = [Request(w, projectors, shift, compress=w is not kept) for w in (kept, *parts)]
        pieces = read_rows(samples, requests)
        examples = [pieces[0].sample]
        for piece, weights in zip(pieces[1:], parts, strict=True):
            examples.append(np.full(len(piece.sample), weights.argmax()))
        return cls(pieces, np.concatenate(examples), samples, splits, fit_intercept)

    def compressed(self) -> Table | None:
        """With the subsample compressed too, if that halves the rows of a wide response."""
        width = 1 + self.rows.scores.shape[1]
        if self.samples.missing_response is not None or self.rows.response.shape[1] <= width:
            return None
        parts = self.splits.parts()[0][self._examples]
        if len(parts) <= 2 * width * len(firsts := np.unique(parts, return_index=True)[1]):
            return None
        pieces, examples = [], []
        for first in firsts:
            is_in = parts == parts[first]
            rest = self._piece_rests[is_in[self._piece_starts]].sum(axis=0)
            rows = Rows._make([*(column[_index(is_in)] for column in self.rows[:-1]), rest])
            pieces.append(compressed(rows))
            examples += [self._examples[first]] * len(pieces[-1].sample)
        return Table(
            pieces, np.array(examples), self.samples, self.splits, bool(self.intercept.any())
        )

    def training_sums(self, product: Callable[[slice | Array], Array]) -> tuple[Array, Array]:
        """Of a sum over rows: its value for all of them, and for each split's training rows."""
        parts = np.array(list(map(product, self._left_out)))
        whole = parts.sum(axis=0) if self._is_k_fold else product(slice(None))
        return whole, np.subtract(whole, parts, out=parts)

    @cached
    def validation(self) -> Validation:
        rows, sets = self.rows, []
        observed = self.centred([rows.response[is_held] for is_held in self.is_held])
        for f, held in enumerate(self.held):
            held_rows = Rows(
                rows.intercept[held], np.empty(0), observed[f], rows.sample[held], self._rests[f]
            )
            sets.append(ValidationSet(held_rows, self.samples, self.splits.train[f] > 0))
        return Validation(sets, self.splits.n_held)

    def centred(self, responses: Sequence[Array]) -> list[Array]:
        """Each split's flat held-out rows less its training mean, in place, and unflattened."""
        return [self.centred_split(response, split) for split, response in enumerate(responses)]

    def centred_split(self, response: Array, split: int) -> Array:
        response -= self.rows.intercept[self.held[split], None] * self._means[split]
        return response.reshape(-1, *self.samples.shapes[-1])

    @cached
    def _means(self) -> Array:
        weights = self.train * self.intercept / self._train_weights[:, None]
        return matmul(weights, self.rows.response)

    @cached
    def _is_k_fold(self) -> bool:
        return bool((self.train.sum(axis=0) == len(self.train) - 1).all())


def _index(flags: Array) -> slice | Array:
    """The flagged rows: a slice if they are neighbours, so that they need not be copied."""
    [index] = flags.nonzero()
    return slice(index[0], index[-1] + 1) if index[-1] - index[0] + 1 == len(index) else index
