"""What all the samples of one call of `invert` share, and the directions in which they may move."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtot._caching import cached
from mtot._control.inverter import Inverter
from mtot._control.naming import describe
from mtot._control.settings import Settings
from mtot._control.trust_region import TrustRegion, principal_axes, setting_scales
from mtot._data.schema import Schema
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._kernels import matmul
from mtot._linalg import is_constant, numerical_rank, orthonormalize, thin_svd
from mtot._machine import check_memory
from mtot._model.model import Model
from mtot._types import Array

_NEW = 1e-2  # a unit vector widens a subspace if this much of it lies outside
_BINDS = 1e-6  # in standard deviations from a bound


@dataclass(frozen=True, eq=False)
class Problem:
    """A *subspace* is an orthonormal basis, (n_settings, k), in units of the settings' `stds`."""

    schema: Schema
    model: Model
    diagnostics: Diagnostics
    variances: Sequence[Array] | None
    n_trained: int
    settings: Settings
    confidence: float | None

    @cached
    def stds(self) -> Array:
        """The settings' standard deviations in training, (n_settings,)."""
        return self.diagnostics.latest.get("stds", self.settings, self._stds)

    def inverter(self, subspace: Array | None) -> Inverter:
        """For moves within the subspace, or for any if that is None."""

        def make() -> Inverter:
            directions, region = self._directions(subspace), None
            if self.confidence is not None and len(directions):
                region = TrustRegion(
                    self.model,
                    self.diagnostics,
                    self.confidence,
                    self.n_trained,
                    self.settings.entries,
                    directions,
                )
            noise_variance = self.diagnostics.uncertainty.variance
            return Inverter(self.settings, self.stds, directions, region, noise_variance)

        key = self.settings, self.confidence, None if subspace is None else subspace.tobytes()
        return self.diagnostics.latest.get("inverter", key, make)

    def subspace_at(self, sample: list[Array]) -> Array:
        """The subspace that holds the best move while no bound binds and the model is linear.

        By the optimality conditions, that move is a combination of gradients: of the response, of
        the constraints and, in a trust region, of the principal scores.
        """
        entries = self.settings.entries
        gradients = [term.by_entry(entries)[0] for term in self.model.jacobians(sample)]
        gradients.append(self.settings.rows.T)
        metric = self.stds
        if self.confidence is not None:
            gradients.append(principal_axes(self.diagnostics, entries))
            metric = setting_scales(self.diagnostics, entries) ** 2 / self.stds
        parts = [gradient * metric[:, None] for gradient in gradients]
        return _range_of(np.hstack([part / (np.abs(part).max(initial=0) or 1) for part in parts]))

    def widened(self, subspace: Array, sample: list[Array], room: Array) -> Array:
        """With the gradients at `sample`, and of the bounds that bind, where these are new.

        `room` is each setting's distance to its bounds, in `stds`. The bounds that would bind next
        come too, so that the subspace grows geometrically.
        """
        room = np.where(np.sum(subspace**2, axis=1) < 1 - _NEW**2, room, np.inf)
        n_binding = np.count_nonzero(room <= _BINDS)
        bound = room.argsort(kind="stable")[: n_binding and max(n_binding, 2 * subspace.shape[1])]
        bound = bound[room[bound] < np.inf]
        self._check_memory(subspace.shape[1] + len(bound))
        new = np.zeros((len(subspace), len(bound)))
        new[bound, np.arange(len(bound))] = 1
        if self.model.linear_terms is None:
            new = np.hstack([new, self.subspace_at(sample)])
        if not new.size:
            return subspace
        axes, sizes, _ = thin_svd(new - matmul(subspace, matmul(subspace.T, new)))
        return orthonormalize(np.hstack([subspace, axes[:, sizes > _NEW]]))

    def _stds(self) -> Array:
        """Formats 1 and 2 kept no variances: there it is 1 for each setting that has an effect."""
        linear, entries = self.model.linear, self.settings.entries
        means = np.concatenate([linear.means[j].take(flat) for j, flat in entries.items()])
        if self.variances is None:
            jacobians = self.model.jacobians([np.nan_to_num(mean)[None] for mean in linear.means])
            effects = [term.by_entry(entries)[0] for term in jacobians]
            stds, means = np.hstack(effects).any(axis=1).astype(float), 0 * means
        else:
            stds = np.sqrt(np.concatenate([self.variances[j][i] for j, i in entries.items()]))
        if (is_still := is_constant(stds, means, linear.single) | np.isnan(means)).any():
            places = [(j, place) for j, flat in self.settings.places.items() for place in flat]
            raise ValueError(
                f"{describe(self.schema, *places[is_still.argmax()])} never varied in training, so "
                "the model knows nothing of its effect: leave it out of vary"
            )
        return np.asarray(stds)

    def _directions(self, subspace: Array | None) -> Array:
        """The moves that keep the equality constraints: (n_directions, n_settings).

        The rows are orthonormal in units of `stds`.
        """
        if subspace is None:
            self._check_memory(len(self.stds))
        directions: Array = (np.eye(len(self.stds)) if subspace is None else subspace.T) * self.stds
        is_fixed, equalities = self.settings.equalities
        if not (len(equalities) or is_fixed.any()):
            return directions
        normals = np.hstack([directions[:, is_fixed], matmul(directions, equalities.T)])
        constrained = _range_of(normals / (np.linalg.norm(normals, axis=0) + 1e-300))
        free = orthonormalize(np.hstack([constrained, np.eye(len(constrained))]))
        return np.asarray(matmul(free[:, constrained.shape[1] :].T, directions) * ~is_fixed)

    def _check_memory(self, n_directions: int) -> None:
        check_memory(
            8 * 12 * n_directions * len(self.stds),
            f"a problem in which the bounds of {n_directions:,} settings bind",
            "Vary fewer settings, or widen the bounds.",
        )


def _range_of(matrix: Array) -> Array:
    """An orthonormal basis of the column space."""
    q, s, _ = thin_svd(matrix)
    return q[:, : numerical_rank(s, 1, 1e-11)]
