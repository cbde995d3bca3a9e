"""How the errors at a response's entries go together: a Student copula with a few factors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._arguments import check_number
from mtot._caching import cached
from mtot._kernels import eigh, gram, matmul, row_squares
from mtot._linalg import column_squares, orthonormalize
from mtot._model.array_fields import read_array
from mtot._model.frozen import Frozen
from mtot._types import Array

# There are as many factors as make this many loadings, within this range.
_LOADINGS, _FEWEST_FACTORS, _MOST_FACTORS = 1 << 18, 16, 64
_FEWEST_DOF = 1.0
_N_SIMULATED = 1000  # normal draws, to find how much their mean square varies by chance


@dataclass(frozen=True, eq=False)
class Copula(Frozen):
    """Draws (g @ loadings + e * unique) / sqrt(χ²(dof) / dof), with g and e standard normal.

    `unique` brings each entry's variance up to 1, so each follows Student's t. The common divisor
    makes some samples worse than others throughout. See Demarta and McNeil (2005).
    """

    loadings: Array  # (n_factors, n_entries), rounded to float32, as a file holds them
    dof: float

    @classmethod
    def learn(cls, residuals: Array, mean_squares: Array) -> Copula:
        """From standardized residuals (n, n_entries), and the mean squares of n or more such."""
        loadings, rng = _loadings(residuals), np.random.default_rng(0)
        # log(χ²(dof) / dof) has a variance of about 2 / dof + 2 / dof², which must explain how much
        # more the mean squares vary than normal ones. As in Student's t, few samples add to it.
        variances, n_varying = row_squares(loadings), np.count_nonzero(loadings.any(axis=0))
        normal = rng.chisquare(1, (_N_SIMULATED, len(variances))) @ variances
        normal += max(n_varying - variances.sum(), 0)
        excess = max(_log_variance(mean_squares) - _log_variance(normal), 0) + 2 / len(residuals)
        dof = max((1 + math.sqrt(1 + 2 * excess)) / excess, _FEWEST_DOF)
        # Rotate at random: a gross error would be an axis, and a model must store no sample.
        rotation = orthonormalize(rng.standard_normal((len(loadings),) * 2))
        return cls(matmul(rotation, loadings).astype(np.float32), dof)

    def draw(self, systematic: Array, generators: Sequence[np.random.Generator]) -> Array:
        """(n, n_entries). Each part has its generator, so that no draw depends on n.

        Of each draw's variance, the fraction `systematic`, (n,), is in the strongest patterns.
        """
        (of_factors, of_entries, of_sizes), n = generators, len(systematic)
        usual, strongest = np.sqrt([1 - systematic, systematic])[:, :, None]
        draws = of_entries.standard_normal((n, self.loadings.shape[1]))
        draws *= np.sqrt(np.maximum(1 - column_squares(self.loadings), 0))
        draws *= usual
        factors = of_factors.standard_normal((n, 2, len(self.loadings)))
        draws += matmul(factors[:, 0] * usual, self.loadings)
        draws += matmul(factors[:, 1] * strongest, self._strongest_patterns)
        draws /= np.sqrt(of_sizes.chisquare(self.dof, (n, 1)) / self.dof)
        return draws

    @cached
    def _strongest_patterns(self) -> Array:
        """L L' L for the loadings L, which cubes the factors' variances; in columns of norm 1."""
        patterns = matmul(gram(self.loadings, 0), self.loadings)
        norms = np.sqrt(column_squares(patterns))
        return np.asarray(
            np.where(norms, patterns, len(patterns) ** -0.5) / np.where(norms, norms, 1)
        )

    def to_fields(self) -> dict[str, Any]:
        return {"loadings": self.loadings.astype(np.float32), "dof": self.dof}

    @classmethod
    def from_fields(cls, entry: dict[str, Any], n_entries: int) -> Copula:
        loadings = read_array(entry["loadings"], "the copula's loadings", (None, n_entries))
        dof = check_number(entry["dof"], "the copula's dof")
        if dof < _FEWEST_DOF or abs(loadings).max() > 1.01:
            raise ValueError("the copula's loadings or dof are out of range")
        return cls(loadings, dof)


def _loadings(residuals: Array) -> Array:
    """The leading principal components of the residuals' correlations: (n_factors, n_entries).

    Where a fraction p of an entry is known, the rest is 0 and that part is divided by p. This adds
    noise of variance 1 / p - 1, so each eigenvalue is lowered by its Marchenko-Pastur edge.
    """
    (n, size), is_known = residuals.shape, np.isfinite(residuals)
    rows, fractions = np.where(is_known, residuals, 0).astype(float), is_known.mean(axis=0)
    norms = np.sqrt(column_squares(rows) * fractions)
    rows /= np.where(norms, norms, 1)
    n_factors = min(max(_LOADINGS // size, _FEWEST_FACTORS), _MOST_FACTORS, n, size)
    _, vectors = eigh(gram(rows, int(n > size)), n_factors)
    if n > size:
        loadings = vectors.T * np.sqrt(column_squares(matmul(rows, vectors)))[:, None]
    else:
        loadings = matmul(vectors.T, rows)
    noise = np.sum(1 / fractions[norms > 0] - 1) * (size**-0.5 + n**-0.5) ** 2
    loadings *= np.sqrt(1 - noise / np.maximum(row_squares(loadings), noise or 1))[:, None]
    return np.asarray(loadings * (norms > 0) / np.sqrt(np.maximum(column_squares(loadings), 1)))


def _log_variance(values: Array) -> float:
    positive = values[values > 0]
    return float(np.log(positive).var()) if len(positive) else 0.0
