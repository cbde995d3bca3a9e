"""One table of rows that all the splits share, on bases and scales learned from all the samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mtot._compress.input_bases import Projector
from mtot._data.samples import Samples
from mtot._data.splits import Splits
from mtot._kernels import matmul
from mtot._linalg import slices_of
from mtot._search.rows import Request, Rows, SplitSamples, read_rows, stacked
from mtot._search.validation import Validation, ValidationSet
from mtot._types import Array


class Table:
    """Rows, and which of them each split trains on and holds out."""

    def __init__(
        self, rows: Rows, examples: Array, samples: Samples, splits: Splits, fit_intercept: bool
    ) -> None:
        """`examples` (n_rows,) gives for each row a sample that every split treats alike."""
        self.rows, self.samples, self.splits = rows, samples, splits
        self.intercept = rows.intercept * fit_intercept
        self.train, self.is_held = splits.train[:, examples] > 0, splits.held[:, examples] > 0
        self.held, self._left_out = list(map(_index, self.is_held)), list(map(_index, ~self.train))
        # All the held-out rows, split after split, and each split's span of them.
        self.stacked, self.spans = self.is_held.nonzero()[1], slices_of(self.is_held.sum(axis=1))
        self._is_k_fold = (self.train.sum(axis=0) == len(self.train) - 1).all()
        train_weights = self.train @ rows.intercept**2
        self.mean_train_weight = float(train_weights.mean())
        self._means = matmul(self.train * self.intercept / train_weights[:, None], rows.response)
        # By split and entry, the held-out squares that compression has left out of the rows.
        self.rests = np.zeros(self._means.shape)

    @classmethod
    def read(
        cls, data: SplitSamples, projectors: Sequence[Projector], centred: bool, compress: bool
    ) -> Table:
        """Where that halves the rows, the samples outside the subsample are compressed.

        Those that every split treats alike go together, as a fold of k-fold splits does.
        """
        samples, splits, whole, subsample = data
        shift = whole.moments[-1].mean if centred else None
        width = 1 + sum(projector.size for projector in projectors)
        kept, parts = whole.weights, []
        if compress and samples.missing_response is None and samples.n > 2 * len(subsample.index):
            labels, others = splits.parts()[0], whole.weights.copy()
            others[subsample.index] = 0
            used = np.unique(labels[others > 0])
            if samples.n > 2 * (len(subsample.index) + width * len(used)):
                kept, parts = kept - others, [others * (labels == part) for part in used]
        requests = [Request(w, projectors, shift, compress=w is not kept) for w in (kept, *parts)]
        first, *pieces = read_rows(samples, requests)
        examples = [weights.argmax() for weights in parts]
        by_row = np.repeat(np.array(examples, int), [len(piece.sample) for piece in pieces])
        table = cls(
            stacked([first, *pieces]), np.r_[first.sample, by_row], samples, splits, centred
        )
        for example, piece in zip(examples, pieces, strict=True):
            table.rests[splits.held[:, example] > 0] += piece.rest
        return table

    def training_sums(self, product: Callable[[slice | Array], Array]) -> tuple[Array, Array]:
        """Of a sum over rows: its value for all of them, and for each split's training rows."""
        parts = np.array(list(map(product, self._left_out)))
        whole = parts.sum(axis=0) if self._is_k_fold else product(slice(None))
        return whole, np.subtract(whole, parts, out=parts)

    def validation(self) -> Validation:
        rows, sets = self.rows, []
        for split, (held, rest) in enumerate(zip(self.held, self.rests, strict=True)):
            observed = self.centred(rows.response[self.is_held[split]], split)
            held_rows = Rows(rows.intercept[held], np.empty(0), observed, rows.sample[held], rest)
            sets.append(ValidationSet(held_rows, self.samples, self.splits.train[split] > 0))
        return Validation(sets, self.splits.n_held)

    def centred(self, response: Array, split: int) -> Array:
        """A split's flat held-out rows less its training mean, in place, and unflattened."""
        response -= self.rows.intercept[self.held[split], None] * self._means[split]
        return response.reshape(-1, *self.samples.shapes[-1])


def _index(flags: Array) -> slice | Array:
    """The flagged rows: a slice if they are neighbours, so that they need not be copied."""
    [index] = flags.nonzero()
    return slice(index[0], index[-1] + 1) if index[-1] - index[0] + 1 == len(index) else index
