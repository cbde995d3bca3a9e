"""Where a model may be trusted, and how unsure it is of the effect of a move."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mtot._control.quadratic import Ellipsoid
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.limits import control_limits
from mtot._kernels import gram, matmul
from mtot._linalg import orthonormalize, slices_of, squared_norm
from mtot._model.linear import Jacobian
from mtot._model.model import Model
from mtot._types import Array

_INSIDE = 1 - 1e-4  # of a limit, so that rounding the settings cannot cross it


class TrustRegion:
    """For moves along some directions, which have a column for each of the settings' `entries`."""

    def __init__(
        self,
        model: Model,
        diagnostics: Diagnostics,
        level: float,
        n_samples: int,
        entries: Mapping[int, Array],
        directions: Array,
    ) -> None:
        self.model, self.entries, self.directions = model, entries, directions
        self.monitor = monitor = diagnostics.calibration("invert with a level").monitor
        self.limits = control_limits(diagnostics, model, level, False)
        self.variance = np.nan_to_num(diagnostics.uncertainty.variance.reshape(-1))
        is_known = np.isfinite(self.limits[-1])
        self.usual_variance = diagnostics.errors.variance_limit(0.5) if is_known else 1.0
        plain, damped, weakest = monitor.spread.factors

        along = matmul(
            directions, monitor.components.by_entry(monitor.components.mixing, entries)
        ).T
        self.t2_matrix = plain.whiten(along)
        # As for ridge: the variance of a predicted change is its leverage times the noise's.
        self.leverage, self.q_matrices = gram(damped.whiten(along), 1), {}
        sizes = [len(own) for own in entries.values()]
        for (j, own), columns in zip(entries.items(), slices_of(sizes), strict=True):
            subspace = monitor.subspaces[j]
            moves = np.zeros((len(directions), subspace.mean.size))
            moves[:, own] = directions[:, columns]
            rest = subspace.split(subspace.mean + moves.reshape(-1, *subspace.mean.shape))[1]
            rest = rest.reshape(len(moves), -1).T
            axes = orthonormalize(rest)
            self.q_matrices[j] = axes, matmul(axes.T, rest)
            self.leverage += gram(rest, 1) / weakest[j]
        self.leverage /= n_samples

    def ellipsoids(self, inputs: Sequence[Array], origin: Sequence[Array]) -> list[Ellipsoid]:
        """T² and the Qs about one sample: within their limits, or where `origin` has them."""
        monitor, found = self.monitor, []
        parts = [subspace.split(x) for subspace, x in zip(monitor.subspaces, inputs, strict=True)]
        components = np.hstack([own for own, _ in parts])
        centres = [monitor.spread.factors[0].whiten(components.T)[:, 0]]
        centres += [parts[j][1].reshape(-1) for j in self.entries]
        began = list(map(squared_norm, centres))
        if origin is not inputs:
            distances = monitor.distances(origin, [None] * len(origin))
            began = [distances.t2[0], *distances.q[0, list(self.entries)]]
        found.append(Ellipsoid(self.t2_matrix, centres[0], max(_INSIDE * self.limits[0], began[0])))
        for (j, (axes, matrix)), rest, square in zip(
            self.q_matrices.items(), centres[1:], began[1:], strict=True
        ):
            centre = rest @ axes
            fixed = squared_norm(rest) - squared_norm(centre)
            found.append(
                Ellipsoid(matrix, centre, max(_INSIDE * self.limits[1 + j], square) - fixed)
            )
        return [own._replace(limit=max(own.limit, 1e-100)) for own in found]

    def price(self, weights: Array, jacobians: Sequence[Jacobian]) -> Array:
        """The matrix whose form in a move is the weighted variance of its predicted effect."""
        total = self.leverage
        for outer, _, covariance_factor in jacobians:
            if covariance_factor is not None:
                factor = matmul(self.directions, outer.by_entry(covariance_factor(), self.entries))
                total = total + gram(factor, 0) / self.usual_variance
        return total * float(weights @ self.variance)

    def hole(self, inputs: Sequence[Array]) -> float:
        """One sample's doubt over its limit."""
        predictive_variances = self.model.predictive_variance(inputs)
        return (
            0.0
            if predictive_variances is None
            else float(predictive_variances[0] / self.limits[-1] / _INSIDE)
        )


def usual_moves(diagnostics: Diagnostics, entries: Mapping[int, Array]) -> Array:
    """A column for each principal component: how it changes these entries."""
    components = diagnostics.calibration().monitor.components
    scales = (components.input_scales[j] for j in entries)
    squares = [
        np.ones(len(own)) if scale is None else scale.take(own) ** 2
        for scale, own in zip(scales, entries.values(), strict=True)
    ]
    return np.asarray(
        components.by_entry(components.mixing, entries) * np.concatenate(squares)[:, None]
    )
