"""A design's view of the gathered scores: cut to its ranks, smoothed and weighted."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from mtot._frames import Frame, carry_noise, oversampled
from mtot._kernels import expand, matmul, project
from mtot._linalg import column_squares, squared_norm
from mtot._roughness import Roughness
from mtot._settings import InputChoice
from mtot._tucker import hooi_sweeps, sliced
from mtot._types import Array, Bases, Ranks

# Input bases only have to span the signal, so HOOI may stop once a sweep gains little.
_HOOI_TOL, _HOOI_SWEEPS = 1e-2, 10


class InputView:
    """One input under one choice of ranks and smoothing, learned from its training scores."""

    def __init__(self, frame: Frame, scores: Array, choice: InputChoice) -> None:
        self.frame = frame
        tensor = scores.reshape(len(scores), *frame.noise.shape)
        self.cut = _choose_cut(frame, tensor, choice.ranks)
        self.bases = list(map(_compose, frame.bases, self.cut))
        self.roughness = Roughness(frame.shape, choice.smoothing, self.bases)
        noise = carry_noise(frame.noise, self.cut)
        self.shape, self.size = noise.shape, noise.size
        self.scores = self.apply(scores)
        squares = column_squares(self.scores)
        self.noise = noise.reshape(-1) + (2 * frame.eps) ** 2 * squares
        # Scaling to unit variance has blown up the rounding jitter of a constant input.
        dead = squares <= self.noise
        if dead.any():
            self.scores = np.where(dead, 0.0, self.scores)

    def apply(self, scores: Array) -> Array:
        """From rows of the frame's scores to rows of this view's."""
        tensor = self.apply_cut(scores).reshape(len(scores), *self.shape)
        return self.roughness.whiten(tensor).reshape(len(scores), self.size)

    def apply_cut(self, scores: Array) -> Array:
        """From rows of the frame's scores to rows of scores on `bases`."""
        tensor = project(scores.reshape(len(scores), *self.frame.noise.shape), self.cut)
        return tensor.reshape(len(scores), self.size)

    def pull_back(self, coefficients: Array, to_frame: bool) -> Array:
        """From columns of coefficients on this view to ones on `bases`, or on the frame."""
        count = coefficients.shape[1]
        tensor = self.roughness.restore(coefficients.T.reshape(count, *self.shape))
        return (expand(tensor, self.cut) if to_frame else tensor).reshape(count, -1).T


class View:
    """All the inputs side by side, each times its weight."""

    def __init__(self, inputs: Sequence[InputView], weights: Sequence[float]) -> None:
        self.inputs, self.weights = inputs, weights
        self.sizes = [view.size for view in inputs]
        self.scores = self.join([view.scores for view in inputs])
        self.noise = np.concatenate([v.noise * w**2 for v, w in zip(inputs, weights, strict=True)])

    @classmethod
    def whole(cls, frames: Sequence[Frame], scores: Sequence[Array]) -> View:
        """The view that leaves the gathered scores as they are."""
        choices = [InputChoice((None,) * len(f.shape), (0.0,) * len(f.shape)) for f in frames]
        return cls(list(map(InputView, frames, scores, choices)), [1.0] * len(frames))

    def join(self, parts: Sequence[Array]) -> Array:
        scaled = [z if w == 1 else z * w for z, w in zip(parts, self.weights, strict=True)]
        return scaled[0] if len(scaled) == 1 else np.concatenate(scaled, axis=1)

    def pull_back(self, coefficients: Array, to_frame: bool) -> Array:
        """Coefficients on scores in each input's own units."""
        parts = zip(self.inputs, spans(self.sizes), self.weights, strict=True)
        return np.concatenate(
            [
                view.pull_back(coefficients[rows], to_frame) * (weight / view.frame.scale)
                for view, rows, weight in parts
            ]
        )


def spans(sizes: Sequence[int]) -> list[slice]:
    """Where each input's scores lie among all of them."""
    return list(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)])))


def _compose(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return matmul(first, second)


def _leading(frame: Frame, ranks: Ranks) -> list[Array | None]:
    """The matrices that take the frame's scores to those on its first `ranks` vectors."""
    cut: list[Array | None] = []
    for size, reserve, rank in zip(frame.noise.shape, frame.reserve, ranks, strict=True):
        if rank and reserve is not None:
            cut.append(reserve[:, :rank])
        else:
            cut.append(np.eye(size, rank) if rank and rank < size else None)
    return cut


def _choose_cut(frame: Frame, tensor: Array, ranks: Ranks) -> Bases:
    if not frame.refine:
        return _leading(frame, ranks)
    wide = _leading(frame, tuple(rank and oversampled(rank) for rank in ranks))
    tensor = project(tensor, wide)
    sizes = tensor.shape[1:]
    to_cut = tuple(r if r and r < size else None for r, size in zip(ranks, sizes, strict=True))
    if sum(map(bool, to_cut)) < 2:  # with one mode to cut, the HOSVD is already the best
        return _leading(frame, ranks)
    start = sliced(
        [np.eye(size) if r else None for r, size in zip(to_cut, sizes, strict=True)], to_cut
    )
    total, sweeps = squared_norm(tensor), hooi_sweeps(tensor, to_cut, start)
    for _ in range(_HOOI_SWEEPS):
        bases, core, gain = next(sweeps)
        if gain <= _HOOI_TOL * (total - squared_norm(core)) + 1e-14 * total:
            break
    return list(map(_compose, wide, bases))
