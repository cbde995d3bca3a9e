"""PCA monitoring of the inputs: Hotelling's T², and each input's Q (squared prediction error)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mtot._arguments import check_number
from mtot._caching import cached
from mtot._diagnostics.quantiles import read_table
from mtot._kernels import Cholesky, Ellipsoids, Subspaces, eigh, expand, matmul, project
from mtot._linalg import count_above, slices_of
from mtot._model.array_fields import read_array, read_bases, read_scale, read_squares
from mtot._model.frozen import Frozen
from mtot._model.linear import LinearTerm, ranks_of
from mtot._types import Array, Bases, Shape


@dataclass(frozen=True, eq=False)
class Subspace(Frozen):
    """One input's leading principal axes, among its scores on `bases`."""

    mean: Array  # NaN where masked
    scale: Array | None
    bases: Bases
    axes: Array  # (n_scores, n_components)
    floor: float  # a smaller Q is rounding error

    def split(self, x: Array) -> tuple[Array, Array]:
        """The components, (n_samples, n_components), and the PCA residual, shaped like x."""
        centred = self.centred(x)
        components = matmul(project(centred, self.bases).reshape(len(x), -1), self.axes)
        centred -= self.expanded(components)
        return components, centred

    def centred(self, x: Array) -> Array:
        x = x.astype(np.float64, copy=False)
        return project(x, [None] * self.mean.ndim, self.mean, self.scale)

    def expanded(self, components: Array) -> Array:
        scores = matmul(components, self.axes.T)
        return expand(scores.reshape(-1, *ranks_of(self.mean.shape, self.bases)), self.bases)

    def to_fields(self) -> dict[str, Any]:
        return {
            "mean": self.mean,
            "scale": self.scale,
            "bases": list(self.bases),
            "axes": self.axes.astype(np.float32),  # they were rounded to this when learned
            "floor": self.floor,
        }

    @classmethod
    def from_fields(cls, entry: dict[str, Any], shape: Shape) -> Subspace:
        bases = read_bases(entry["bases"], shape)
        n_scores = math.prod(ranks_of(shape, bases))
        return cls(
            read_array(entry["mean"], "a subspace's mean", shape, nan=True),
            read_scale(entry["scale"], shape),
            bases,
            read_array(entry["axes"], "a subspace's axes", (n_scores, None)),
            check_number(entry["floor"], "a subspace's floor"),
        )


class Distances(NamedTuple):
    """For each sample."""

    components: Array  # (n_samples, n_components)
    t2: Array
    q: Array  # (n_samples, n_inputs)
    leverage: Array  # from both: about the ridge leverage, times the number of training samples


@dataclass(frozen=True, eq=False)
class ScoreCovariance(Frozen):
    """The joint covariance C of all the inputs' principal components z.

    ``T² = z'C⁻¹z``, which also detects a broken correlation between inputs. With D = C plus the
    ridge penalties, the leverage is ``z'D⁻¹z + Σ_j Q_j / (input j's least variance in D)``.
    """

    matrix: Array  # shrunk towards its diagonal, as it is estimated from few samples
    penalties: Array  # per input, in units of its components' variance
    sizes: tuple[int, ...]  # how many components each input has

    def distances(self, components: Array, q: Array) -> Distances:
        t2, leverage = self._compiled(components, q)
        return Distances(components, t2, q, leverage)

    def t2_gradients(self, components: Array) -> list[Array]:
        """C⁻¹z, half the gradient of T², split by input: each (n_samples, sizes[j])."""
        gradients = self.factors[0].solve(components.T).T
        return [gradients[:, span] for span in slices_of(self.sizes)]

    @cached
    def _compiled(self) -> Ellipsoids:
        """In the leverage, a PCA residual counts as if it lay along the weakest component."""
        plain, penalized, least_variances = self.factors
        return Ellipsoids(plain.factor_inverse(), penalized.factor_inverse(), 1 / least_variances)

    @cached
    def factors(self) -> tuple[Cholesky, Cholesky, Array]:
        """The Cholesky factors of C and of D, and each input's least variance in D."""
        penalized = self.matrix + np.diag(np.repeat(self.penalties, self.sizes))
        least_variances = np.array(
            [penalized.diagonal()[span].min() for span in slices_of(self.sizes)]
        )
        return Cholesky(self.matrix), Cholesky(penalized), least_variances


@dataclass(frozen=True, eq=False)
class Monitor(Frozen):
    subspaces: tuple[Subspace, ...]
    covariance: ScoreCovariance
    # The quantiles of held-out samples' statistics.
    held_t2: Array
    held_q: Array  # a row for each input
    n_checks: float  # how many independent checks T² and the Qs are worth

    def distances(self, inputs: Sequence[Array], missing: Sequence[Array | None]) -> Distances:
        """`missing` marks the entries that were imputed, which do not count in Q."""
        return self.covariance.distances(*self._compiled(inputs, missing))

    @cached
    def _compiled(self) -> Subspaces:
        return Subspaces([(s.mean, s.scale, s.bases, s.axes) for s in self.subspaces])

    @cached
    def components(self) -> LinearTerm:
        """The map from the inputs to all their components."""
        subspaces, size = self.subspaces, sum(self.covariance.sizes)
        mixing = block_diag(*(subspace.axes for subspace in subspaces))
        means, bases, scales = zip(*((s.mean, s.bases, s.scale) for s in subspaces), strict=True)
        return LinearTerm(means, bases, mixing, None, [None], np.zeros(size), False, scales)

    def leading_scores(self, count: int) -> LinearTerm:
        """The map to the joint principal scores of all the inputs, each input weighted equally.

        The scores are half whitened: their variances go as √eigenvalue, and sum to one.
        """
        covariance, sizes = self.covariance.matrix, self.covariance.sizes
        totals = [covariance.diagonal()[span].sum() for span in slices_of(sizes)]
        units = np.repeat(totals, sizes) ** -0.5
        values, vectors = eigh(covariance * units * units[:, None], min(count, len(units)))
        values = values[: count_above(values, 1e-10 * values[0])]
        rotation = (
            units[:, None]
            * vectors[:, : len(values)]
            * values**-0.25
            / np.sqrt(values).sum() ** 0.5
        )
        return self.components.to_vector(matmul(self.components.mixing, rotation))

    def to_fields(self) -> dict[str, Any]:
        return {
            "subspaces": [subspace.to_fields() for subspace in self.subspaces],
            "covariance": self.covariance.matrix,
            "damping": self.covariance.penalties,
            "held_t2": self.held_t2,
            "held_q": self.held_q,
            "n_checks": self.n_checks,
        }

    @classmethod
    def from_fields(cls, tree: dict[str, Any], shapes: Sequence[Shape]) -> Monitor:
        entries = zip(tree["subspaces"], shapes, strict=True)
        subspaces = tuple(Subspace.from_fields(entry, shape) for entry, shape in entries)
        sizes = tuple(subspace.axes.shape[1] for subspace in subspaces)
        covariance = ScoreCovariance(
            read_array(tree["covariance"], "covariance", (sum(sizes),) * 2),
            read_squares(tree["damping"], "damping", (len(sizes),)),
            sizes,
        )
        covariance.t2_gradients(np.zeros((1, sum(sizes))))  # factoring it checks it
        if (n_checks := check_number(tree["n_checks"], "n_checks")) < 1:
            raise ValueError("n_checks is below 1")
        held = read_table(tree["held_t2"]), read_table(tree["held_q"], len(sizes))
        return cls(subspaces, covariance, *held, n_checks)
