"""The linear term: the paper's model, in Tucker form."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mtot._arguments import check_flag
from mtot._caching import cached
from mtot._data.arrays import FLOAT32, FLOAT64
from mtot._kernels import MaternTerms, Predictor, Warper, expand, matmul, project
from mtot._linalg import leading_vectors, slices_of, triangle
from mtot._machine import check_memory
from mtot._model.array_fields import read_array, read_bases, read_optional, read_scale
from mtot._model.frozen import Frozen
from mtot._types import Array, Bases, Shape


class Jacobian(NamedTuple):
    """A term's Jacobian at n samples, as three factors that are never multiplied out.

    By the chain rule: `outer` maps the inputs to their scores, `by_score` is the Jacobian from
    those to `width` latent variables, and `outer.respond` maps these to the response.
    """

    outer: LinearTerm
    by_score: Array  # (n_samples, n_scores, width); the first axis is 1 if it is constant
    # At the first sample, a factor (n_scores, k) of the gradient's posterior covariance; if known.
    covariance_factor: Callable[[], Array] | None = None

    def by_entry(self, entries: Mapping[int, Array]) -> Array:
        """The first two factors' product at the given flat entries: (n, n_entries, width)."""
        n, n_scores, width = self.by_score.shape
        stacked = self.by_score.transpose(1, 0, 2).reshape(n_scores, n * width)
        return self.outer.by_entry(stacked, entries).reshape(-1, n, width).transpose(1, 0, 2)

    def times(self, perturbations: Mapping[int, Array]) -> Array:
        """Jacobian-vector products with perturbations (n, k, ...) of some inputs: (n * k, ...)."""
        outer, parts = self.outer, []
        for j, delta in perturbations.items():
            scores = outer.scores(j, delta.reshape(-1, *delta.shape[2:]), centred=False)
            factor = self.by_score[:, outer.rows[j]]
            if len(factor) == 1:
                parts.append(matmul(scores, factor[0]))
            else:
                parts.append(
                    (scores.reshape(*delta.shape[:2], -1) @ factor).reshape(len(scores), -1)
                )
        return outer.respond(sum(parts[1:], parts[0]))


@dataclass(frozen=True, eq=False)
class LinearTerm(Frozen):
    """y = expand(scores @ mixing @ loadings, output_bases) * output_scale + output_mean.

    An input's scores are (x - mean) / scale, projected on its bases. A basis of None is the
    identity, and a scale of None is 1. The stacked cores are ``mixing @ loadings``, kept as two
    factors where that is smaller; otherwise `loadings` is None. A mean is NaN at a position that
    was never observed: an input's is then ignored, and the response's is predicted as NaN.
    """

    means: tuple[Array, ...]
    input_bases: tuple[Bases, ...]
    mixing: Array  # (n_scores, width)
    loadings: Array | None  # (width, product of the output ranks)
    output_bases: Bases
    output_mean: Array
    single: bool  # fitted on float32 data
    input_scales: tuple[Array | None, ...]
    output_scale: Array | None = None

    @cached
    def input_ranks(self) -> list[Shape]:
        return [
            ranks_of(m.shape, bases) for m, bases in zip(self.means, self.input_bases, strict=True)
        ]

    @cached
    def output_ranks(self) -> Shape:
        return ranks_of(self.output_mean.shape, self.output_bases)

    @cached
    def rows(self) -> list[slice]:
        """Each input's rows of `mixing`."""
        return slices_of(list(map(math.prod, self.input_ranks)))

    @cached
    def masks(self) -> list[Array | None]:
        """For each input, the positions that were never observed, if it has any."""
        return [mask if mask.any() else None for mask in map(np.isnan, self.means)]

    @cached
    def predictor(self) -> Predictor:
        """The compiled map, in the precision of the training data."""
        return self.compile(self.single)

    @cached
    def double_predictor(self) -> Predictor:
        return self.compile(False) if self.single else self.predictor

    @property
    def n_parameters(self) -> int:
        bases = [basis for group in (*self.input_bases, self.output_bases) for basis in group]
        parts = [self.mixing, self.loadings, self.output_mean, *bases]
        return sum(part.size for part in parts if part is not None)

    def dtype_for(self, data: np.dtype[Any]) -> np.dtype[Any]:
        return FLOAT32 if self.single and data == FLOAT32 else FLOAT64

    def predict(self, arrays: list[Array]) -> Array | None:
        """None if an input is not finite."""
        if self.dtype_for(arrays[0].dtype) == FLOAT32:
            return self.predictor(arrays)
        return self.double_predictor([array.astype(FLOAT64, copy=False) for array in arrays])

    def scores(self, j: int, x: Array, centred: bool = True) -> Array:
        """Project input j, (n, ...), on its bases: (n, product of its ranks)."""
        x = x.astype(self.dtype_for(x.dtype), copy=False)
        scores = project(x, self.input_bases[j], self.means[j] * centred, self.input_scales[j])
        return scores.reshape(len(x), -1)

    def contribution(self, j: int, x: Array) -> Array:
        """Input j's term of the prediction: x contracted with its coefficient."""
        term = self.respond(matmul(self.scores(j, x, centred=False), self.mixing[self.rows[j]]))
        return term.astype(self.dtype_for(x.dtype), copy=False)

    def jacobian(self, inputs: Sequence[Array]) -> Jacobian:
        return Jacobian(self, self.mixing[None])

    def gradients(self, inputs: Sequence[Array], weights: Array) -> list[Array]:
        """Those of Σ weights * y, for weights (n, *output_shape): by input, (n, size)."""
        return self.by_input(matmul(self.pull_back(weights), self.mixing.T))

    def by_input(self, by_score: Array) -> list[Array]:
        """Chain rule from the scores to each whole input: (n, n_scores) to (n, size)."""
        return [
            self.by_entry(by_score.T, {j: np.arange(m.size)}).T for j, m in enumerate(self.means)
        ]

    def by_entry(self, by_score: Array, entries: Mapping[int, Array]) -> Array:
        """Chain rule from scores to flat input entries: (n_scores, k) to (n_entries, k).

        An entry's row is its row of the Kronecker product of the bases times `by_score`, divided by
        its scale. It is zero if the entry is masked.
        """
        blocks = []
        for j, indices in entries.items():
            matrix, scale = self._expanded(j, by_score[self.rows[j]]), self.input_scales[j]
            factors = ~np.isnan(self.means[j].take(indices)) / (
                1.0 if scale is None else scale.take(indices)
            )
            blocks.append(matrix[indices] * factors[:, None])
        return np.vstack(blocks)

    def intercept(self) -> Array:
        """output_mean - Σ_j contract(mean_j, B_j), for the coefficients B_j."""
        terms = (self.contribution(j, mean[None])[0] for j, mean in enumerate(self.means))
        return np.asarray(self.output_mean - sum(terms))

    def core(self, j: int) -> Array:
        shape = self.input_ranks[j] + self.output_ranks
        check_memory(8 * math.prod(shape), f"a core of shape {shape}", "Lower the ranks.")
        return self._apply_loadings(self.mixing[self.rows[j]]).reshape(shape)

    def coefficient(self, j: int, label: str) -> Array:
        shape = self.means[j].shape + self.output_mean.shape
        check_memory(
            8 * math.prod(shape),
            f"the dense coefficient of {label}, of shape {shape},",
            "Use contributions(), or the factors in cores_, input_bases_ and output_bases_.",
        )
        every_entry = {j: np.arange(self.means[j].size)}
        return self.respond(self.by_entry(self.mixing, every_entry)).reshape(shape)

    def directions(self, j: int | None, count: int) -> list[Array]:
        """For each mode of input j, or of the response, its first `count` basis vectors.

        A mode at full rank has only the identity, so the coefficient's singular vectors stand in.
        """
        bases = self.output_bases if j is None else self.input_bases[j]
        if all(basis is not None for basis in bases):
            return [basis[:, :count] for basis in bases if basis is not None]
        # QR reduces the coefficient's other modes to `width` rows, with the same singular vectors.
        if j is None:
            core = self._apply_loadings(triangle(self.mixing)).reshape(-1, *self.output_ranks)
        else:
            rows = self.mixing[self.rows[j]].T
            rows = rows if self.loadings is None else matmul(triangle(self.loadings.T), rows)
            core = rows.reshape(-1, *self.input_ranks[j])
        return [
            leading_vectors(core, mode, count)[1] if basis is None else basis[:, :count]
            for mode, basis in enumerate(bases, 1)
        ]

    def _apply_loadings(self, mixed: Array) -> Array:
        return mixed if self.loadings is None else matmul(mixed, self.loadings)

    def output_cores(self, mixed: Array) -> Array:
        """Map ``scores @ mixing``, (n, width), to output-basis coordinates, (n, *output_ranks)."""
        return self._apply_loadings(mixed).reshape(len(mixed), *self.output_ranks)

    def respond(self, mixed: Array) -> Array:
        """Map ``scores @ mixing``, (n, width), to the centred response, (n, *output_shape)."""
        return expand(self.output_cores(mixed), self.output_bases, None, self.output_scale)

    def pull_back(self, weights: Array) -> Array:
        """The adjoint of `respond`: from (n, *output_shape) to (n, width)."""
        scaled = weights if self.output_scale is None else weights * self.output_scale
        cores = project(scaled, self.output_bases).reshape(len(weights), -1)
        return cores if self.loadings is None else matmul(cores, self.loadings.T)

    def to_vector(self, mixing: Array) -> LinearTerm:
        """The map from the inputs to ``scores @ mixing``, in float64."""
        zeros = np.zeros(mixing.shape[1])
        return LinearTerm(
            self.means, self.input_bases, mixing, None, [None], zeros, False, self.input_scales
        )

    def _expanded(self, j: int, by_score: Array) -> Array:
        """Multiply by the Kronecker product of input j's bases: (n_scores_j, k) to (size_j, k)."""
        if all(basis is None for basis in self.input_bases[j]):
            return by_score
        columns = by_score.T.reshape(-1, *self.input_ranks[j])
        return expand(columns, self.input_bases[j]).reshape(len(columns), -1).T

    def in_original_units(self, scale: Array) -> LinearTerm:
        return replace(self, output_mean=np.asarray(self.output_mean * scale), output_scale=scale)

    def with_masks(self, masks: Mapping[int, Array]) -> LinearTerm:
        """The term with NaN in its means at these positions, by array; the response is the last."""
        if not masks:
            return self
        *means, output_mean = (
            np.where(masks.get(j, False), np.nan, mean)
            for j, mean in enumerate([*self.means, self.output_mean])
        )
        return replace(self, means=tuple(means), output_mean=output_mean)

    def to_fields(self) -> dict[str, Any]:
        parts = zip(self.means, self.input_bases, self.input_scales, strict=True)
        return {
            "inputs": [{"mean": m, "bases": list(bases), "scale": s} for m, bases, s in parts],
            "mixing": self.mixing,
            "loadings": self.loadings,
            "output_bases": list(self.output_bases),
            "output_mean": self.output_mean,
            "output_scale": self.output_scale,
            "float32": self.single,
        }

    @classmethod
    def from_fields(cls, tree: dict[str, Any]) -> LinearTerm:
        means = tuple(read_array(x["mean"], "an input's mean", nan=True) for x in tree["inputs"])
        inputs = list(zip(tree["inputs"], means, strict=True))
        output_mean = read_array(tree["output_mean"], "output_mean", nan=True)
        return cls(
            means,
            tuple(read_bases(entry["bases"], mean.shape) for entry, mean in inputs),
            read_array(tree["mixing"], "mixing", (None, None)),
            read_optional(tree["loadings"], "loadings", (None, None)),
            read_bases(tree["output_bases"], output_mean.shape),
            output_mean,
            check_flag(tree["float32"], "float32"),
            tuple(read_scale(entry["scale"], mean.shape) for entry, mean in inputs),
            read_scale(tree["output_scale"], output_mean.shape),
        )

    def compile(
        self,
        single: bool,
        matern_terms: MaternTerms | None = None,
        warpers: Sequence[Warper | None] | None = None,
    ) -> Predictor:
        return Predictor(
            self.means,
            self.input_bases,
            self.mixing,
            self.loadings,
            self.output_bases,
            self.output_mean,
            single,
            self.input_scales,
            self.output_scale,
            matern_terms,
            warpers,
        )


def ranks_of(shape: Shape, bases: Bases) -> Shape:
    return tuple(size if b is None else b.shape[1] for size, b in zip(shape, bases, strict=True))


def as_matrices(shape: Shape, bases: Bases) -> list[Array]:
    return [_identity(size) if b is None else b for size, b in zip(shape, bases, strict=True)]


def _identity(size: int) -> Array:
    """A read-only identity matrix that takes the memory of two rows, however long the mode."""
    line = np.zeros(2 * size - 1)
    line[size - 1] = 1
    return np.lib.stride_tricks.sliding_window_view(line, size)[::-1]
