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
from mtot._search.settings import Settings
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
    def read(cls, data: SplitSamples, projectors: Sequence[Projector], settings: Settings) -> Table:
        """Samples that every split treats alike are compressed together, if that halves the rows.

        The subsample is left as it is, as intervals need its residuals.
        """
        samples, splits, whole, subsample = data
        centred, width = settings.options.fit_intercept, 1 + sum(p.size for p in projectors)
        shift = whole.moments[-1].mean if centred else None
        kept, parts, labels = whole.weights, [], splits.parts()[0]
        are_many = samples.n > 2 * (len(subsample.index) + width * (labels.max() + 1))
        if are_many and samples.missing_response is None and not settings.options.levels:
            others = whole.weights.copy()
            others[subsample.index] = 0
            kept, parts = kept - others, [others * (labels == i) for i in range(labels.max() + 1)]
        requests = [Request(w, projectors, shift, w is not kept) for w in (kept, *parts) if w.any()]
        pieces, examples = read_rows(samples, requests), []
        for piece, request in zip(pieces, requests, strict=True):
            examples.append(np.where(piece.sample < 0, request.weights.argmax(), piece.sample))
        table = cls(stacked(pieces), np.concatenate(examples), samples, splits, centred)
        for piece, [example, *_] in zip(pieces, examples, strict=True):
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
            held_rows = Rows(rows.intercept[held], (), observed, rows.sample[held], rest)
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
