"""The gathered scores as a candidate chooses them: cut to its ranks, smoothed and weighted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._compress.input_bases import Projector, carry_noise, oversampled
from mtot._data.hyperparameters import InputChoice
from mtot._kernels import expand, matmul, project
from mtot._linalg import Roughness, column_squares, hooi_sweeps, sliced, spans, squared_norm
from mtot._types import Array, Bases, Ranks

# Input bases only have to span the signal, so HOOI may stop once a sweep gains little.
_HOOI_TOL, _HOOI_SWEEPS = 1e-2, 10


class InputScores:
    """One input under one choice of ranks and smoothing, learned from its training scores."""

    def __init__(self, projector: Projector, scores: Array, choice: InputChoice) -> None:
        self.projector = projector
        tensor = scores.reshape(len(scores), *projector.noise.shape)
        self.cut = _choose_cut(projector, tensor, choice.ranks)
        self.bases = list(map(_compose, projector.bases, self.cut))
        self.roughness = Roughness(projector.shape, choice.smoothing, self.bases)
        noise = carry_noise(projector.noise, self.cut)
        self.shape, self.size = noise.shape, noise.size
        self.scores = self.apply(scores)
        squares = column_squares(self.scores)
        self.noise = noise.reshape(-1) + (2 * projector.eps) ** 2 * squares
        # Scaling to unit variance has blown up the rounding jitter of a constant input.
        dead = squares <= self.noise
        if np.count_nonzero(dead):
            self.scores = np.where(dead, 0.0, self.scores)

    def apply(self, scores: Array) -> Array:
        """From rows of the projector's scores to rows of these."""
        scores = self.apply_cut(scores)
        if not self.roughness:
            return scores
        tensor = scores.reshape(len(scores), *self.shape)
        return self.roughness.whiten(tensor).reshape(len(scores), self.size)

    def apply_cut(self, scores: Array) -> Array:
        """From rows of the projector's scores to rows of scores on `bases`."""
        tensor = project(scores.reshape(len(scores), *self.projector.noise.shape), self.cut)
        return tensor.reshape(len(scores), self.size)

    def pull_back(self, coefficients: Array, to_projector: bool) -> Array:
        """From columns of coefficients on these scores to ones on `bases`, or on the projector."""
        if not (self.roughness or to_projector):
            return coefficients
        count = coefficients.shape[1]
        tensor = self.roughness.restore(coefficients.T.reshape(count, *self.shape))
        return (expand(tensor, self.cut) if to_projector else tensor).reshape(count, -1).T


class JoinedScores:
    """All the inputs side by side, each times its weight."""

    def __init__(self, inputs: Sequence[InputScores], weights: Sequence[float]) -> None:
        self.inputs, self.weights = inputs, weights
        self.sizes = [part.size for part in inputs]
        self.scores = self.join([part.scores for part in inputs])
        self.noise = np.concatenate([v.noise * w**2 for v, w in zip(inputs, weights, strict=True)])

    @classmethod
    def whole(cls, projectors: Sequence[Projector], scores: Sequence[Array]) -> JoinedScores:
        """The gathered scores as they are."""
        choices = [InputChoice((None,) * len(p.shape), (0.0,) * len(p.shape)) for p in projectors]
        return cls(list(map(InputScores, projectors, scores, choices)), [1.0] * len(projectors))

    def join(self, parts: Sequence[Array]) -> Array:
        scaled = [z if w == 1 else z * w for z, w in zip(parts, self.weights, strict=True)]
        return scaled[0] if len(scaled) == 1 else np.concatenate(scaled, axis=1)

    def pull_back(self, coefficients: Array, to_projector: bool) -> Array:
        """Coefficients on scores in each input's own units."""
        parts = zip(self.inputs, spans(self.sizes), self.weights, strict=True)
        return np.concatenate(
            [
                part.pull_back(coefficients[rows], to_projector) * (weight / part.projector.scale)
                for part, rows, weight in parts
            ]
        )


def _compose(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return matmul(first, second)


def _leading(projector: Projector, ranks: Ranks) -> list[Array | None]:
    """The matrices that take the projector's scores to those on its first `ranks` vectors."""
    cut: list[Array | None] = []
    for size, reserve, rank in zip(projector.noise.shape, projector.reserve, ranks, strict=True):
        if rank and reserve is not None:
            cut.append(reserve[:, :rank])
        else:
            cut.append(np.eye(size, rank) if rank and rank < size else None)
    return cut


def _choose_cut(projector: Projector, tensor: Array, ranks: Ranks) -> Bases:
    if not projector.refine:
        return _leading(projector, ranks)
    wide = _leading(projector, tuple(rank and oversampled(rank) for rank in ranks))
    tensor = project(tensor, wide)
    sizes = tensor.shape[1:]
    to_cut = tuple(r if r and r < size else None for r, size in zip(ranks, sizes, strict=True))
    if sum(map(bool, to_cut)) < 2:  # with one mode to cut, the HOSVD is already the best
        return _leading(projector, ranks)
    start = sliced(
        [np.eye(size) if r else None for r, size in zip(to_cut, sizes, strict=True)], to_cut
    )
    total, sweeps = squared_norm(tensor), hooi_sweeps(tensor, to_cut, start)
    for _ in range(_HOOI_SWEEPS):
        bases, core, gain = next(sweeps)
        if gain <= _HOOI_TOL * (total - squared_norm(core)) + 1e-14 * total:
            break
    return list(map(_compose, wide, bases))
