"""Joint draws of the response: the copula's, with the marginals that the intervals have."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._diagnostics.assessment import Assessment
from mtot._diagnostics.copula import Copula
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.limits import interval_multiples
from mtot._model.model import Model
from mtot._types import Array

# The marginals match the intervals at these levels, from 1/2 to 1 - 1e-6, and are linear between.
_LEVELS = 1 / (1 + np.exp(-np.linspace(0, 14, 57)))
N_GENERATORS = 4


class Sampler:
    def __init__(self, diagnostics: Diagnostics, model: Model) -> None:
        from scipy.special import stdtrit  # slow to import

        diagnostics.require_errors("a draw")
        diagnostics.calibration("sample")
        if (copula := diagnostics.errors.copula) is None:
            raise ValueError(
                "sample needs a refit: this model comes from a release that kept no record of "
                "how its errors go together"
            )
        self.copula: Copula = copula
        multiples = [interval_multiples(diagnostics, model, p, False).model for p in _LEVELS]
        self.multiples = np.maximum.accumulate([0, *multiples])
        self.quantiles = np.r_[0, stdtrit(copula.dof, (1 + _LEVELS) / 2)]

    def __call__(
        self, assessment: Assessment, n_draws: int, generators: Sequence[np.random.Generator]
    ) -> Array:
        """predicted + std * q(t) + imputation error, of shape (n_samples, n_draws, ...).

        Here t is the copula's draw, and q maps its quantiles to the intervals' critical values.
        """
        predicted, (*of_copula, of_imputation) = assessment.predicted, generators
        variance = assessment.variance(imputation_factor=0.0)
        # What leverage adds beyond the usual is the model's own error, which is not rough as noise
        # is. Louder noise in its place would push up a map's maximum and range.
        usual = assessment.variance(0.0, is_central=True) / assessment.diagnostics.errors.base
        systematic = 1 - np.nanmean((usual / variance).reshape(len(variance), -1), axis=1).clip(
            max=1
        )
        t = self.copula.draw(systematic.repeat(n_draws), of_copula)
        draws = np.copysign(np.interp(abs(t), self.quantiles, self.multiples), t, out=t)
        draws = draws.reshape(len(predicted), n_draws, *predicted.shape[1:])
        draws *= np.sqrt(variance)[:, None]
        draws += predicted[:, None]
        if (filled := assessment.filled) is not None:
            for row in np.flatnonzero(~filled.is_complete).tolist():
                weights = of_imputation.standard_normal((n_draws, filled.n_probes))
                draws[row] += np.tensordot(weights, filled.effects(row), 1)
        return np.asarray(draws)
