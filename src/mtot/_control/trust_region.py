"""The trust region of `invert`, and the variance of a move's predicted effect."""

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
    """For moves along `directions`, of shape (n_directions, n_settings)."""

    def __init__(
        self,
        model: Model,
        diagnostics: Diagnostics,
        confidence: float,
        n_samples: int,
        entries: Mapping[int, Array],
        directions: Array,
    ) -> None:
        self.model, self.entries, self.directions = model, entries, directions
        self.monitor = monitor = diagnostics.calibration("invert with a level").monitor
        self.limits = control_limits(diagnostics, model, confidence, False)
        self.variance = np.nan_to_num(diagnostics.uncertainty.variance.reshape(-1))
        is_known = np.isfinite(self.limits[-1])
        self.usual_variance = diagnostics.errors.variance_limit(0.5) if is_known else 1.0
        plain, penalized, least_variances = monitor.covariance.factors

        along = matmul(
            directions, monitor.components.by_entry(monitor.components.mixing, entries)
        ).T
        self.t2_matrix = plain.whiten(along)
        # As for ridge: the variance of a predicted change is its leverage times the noise's.
        self.leverage, self.q_matrices = gram(penalized.whiten(along), 1), {}
        sizes = [len(index) for index in entries.values()]
        for (j, index), columns in zip(entries.items(), slices_of(sizes), strict=True):
            subspace = monitor.subspaces[j]
            moves = np.zeros((len(directions), subspace.mean.size))
            moves[:, index] = directions[:, columns]
            residual = subspace.split(subspace.mean + moves.reshape(-1, *subspace.mean.shape))[1]
            residual = residual.reshape(len(moves), -1).T
            axes = orthonormalize(residual)
            self.q_matrices[j] = axes, matmul(axes.T, residual)
            self.leverage += gram(residual, 1) / least_variances[j]
        self.leverage /= n_samples

    def ellipsoids(self, inputs: Sequence[Array], origin: Sequence[Array]) -> list[Ellipsoid]:
        """Constraints on T² and the varied inputs' Qs, for moves from one sample's `inputs`.

        Each limit is the control limit, or the value at `origin` if that is larger.
        """
        monitor, ellipsoids = self.monitor, []
        parts = [subspace.split(x) for subspace, x in zip(monitor.subspaces, inputs, strict=True)]
        components = np.hstack([scores for scores, _ in parts])
        centres = [monitor.covariance.factors[0].whiten(components.T)[:, 0]]
        centres += [parts[j][1].reshape(-1) for j in self.entries]
        at_origin = list(map(squared_norm, centres))
        if origin is not inputs:
            distances = monitor.distances(origin, [None] * len(origin))
            at_origin = [distances.t2[0], *distances.q[0, list(self.entries)]]
        ellipsoids.append(
            Ellipsoid(self.t2_matrix, centres[0], max(_INSIDE * self.limits[0], at_origin[0]))
        )
        for (j, (axes, matrix)), residual, square in zip(
            self.q_matrices.items(), centres[1:], at_origin[1:], strict=True
        ):
            centre = residual @ axes
            fixed = squared_norm(residual) - squared_norm(centre)
            ellipsoids.append(
                Ellipsoid(matrix, centre, max(_INSIDE * self.limits[1 + j], square) - fixed)
            )
        return [e._replace(limit=max(e.limit, 1e-100)) for e in ellipsoids]

    def variance_penalty(self, weights: Array, jacobians: Sequence[Jacobian]) -> Array:
        """P, (n_directions, n_directions), with m'Pm the weighted variance of move m's effect.

        That is the noise variance times the move's leverage, plus the posterior covariance of a
        Gaussian process's gradient.
        """
        total = self.leverage
        for outer, _, covariance_factor in jacobians:
            if covariance_factor is not None:
                factor = matmul(self.directions, outer.by_entry(covariance_factor(), self.entries))
                total = total + gram(factor, 0) / self.usual_variance
        return total * float(weights @ self.variance)

    def variance_ratio(self, inputs: Sequence[Array]) -> float:
        """One sample's predictive variance over its control limit; 0 for a linear model."""
        predictive_variances = self.model.predictive_variance(inputs)
        return (
            0.0
            if predictive_variances is None
            else float(predictive_variances[0] / self.limits[-1] / _INSIDE)
        )


def principal_axes(diagnostics: Diagnostics, entries: Mapping[int, Array]) -> Array:
    """The gradients of the principal components at these entries: (n_settings, n_components)."""
    components = diagnostics.calibration().monitor.components
    return components.by_entry(components.mixing, entries)


def setting_scales(diagnostics: Diagnostics, entries: Mapping[int, Array]) -> Array:
    """What the monitor divides these entries by, (n_settings,)."""
    scales = diagnostics.calibration().monitor.components.input_scales
    return np.concatenate(
        [
            np.ones(len(index)) if (scale := scales[j]) is None else scale.take(index)
            for j, index in entries.items()
        ]
    )
