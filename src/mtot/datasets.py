"""The five simulation studies of the MTOT paper and a drifting process, generated from a seed."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mtot._arguments import check_choice, check_count, check_number
from mtot._types import Array
from mtot.tensor import mode_product, multi_mode_product

__all__ = [
    "LithographyStudy",
    "Study",
    "make_cone",
    "make_curves",
    "make_jump",
    "make_lithography",
    "make_wafer",
    "make_waveform",
]

_Seed = int | np.random.Generator | None

# The paper's recipe leaves the waveform's scale open; its table implies this mean square.
_WAVEFORM_POWER = 2.25
_WAFER_RADIUS_MM = 150.0
_FIRST_BOW_MM = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """One draw of a simulation study.

    Attributes
    ----------
    X_train, X_test : dict of str to ndarray
        The named inputs, samples on axis 0.
    y_train, y_test : ndarray
        The response, with noise.
    signal_test : ndarray
        `y_test` without its noise.

    Examples
    --------
    >>> from mtot.datasets import make_jump
    >>> make_jump(seed=0)
    Study(400 + 100 samples, dense (5,), sparse (51,) -> (200,))
    """

    X_train: dict[str, Array]
    y_train: Array
    X_test: dict[str, Array]
    y_test: Array
    signal_test: Array

    def __repr__(self) -> str:
        inputs = ", ".join(f"{name} {x.shape[1:]}" for name, x in self.X_train.items())
        sizes = f"{len(self.y_train)} + {len(self.y_test)} samples"
        return f"Study({sizes}, {inputs} -> {self.y_train.shape[1:]})"


def make_curves(
    n_train: int = 400,
    n_test: int = 100,
    *,
    n_curves: int = 3,
    correlation: float = 0.0,
    noise: float = 0.1**0.5,
    seed: _Seed = None,
) -> Study:
    """Generate the curve-on-curve study: a curve from five scalars and some curves.

    Parameters
    ----------
    n_train, n_test : int, default=400 and 100
        Sample counts.
    n_curves : int, default=3
        Number of input curves; the paper uses 1, 3 and 6.
    correlation : float, default=0.0
        Correlation between any two input curves, in [0, 1).
    noise : float, default=0.1**0.5
        Standard deviation of the noise in the response.
    seed : int, Generator or None, default=None
        Source of randomness.

    Returns
    -------
    Study
        Inputs ``"scalars"`` (n, 5) and ``"curve1"``, ... (n, 100); response (n, 100).

    Examples
    --------
    >>> from mtot.datasets import make_curves
    >>> make_curves(n_curves=1, seed=0)
    Study(400 + 100 samples, scalars (5,), curve1 (100,) -> (100,))
    """
    n = _total(n_train, n_test, noise)
    check_count(n_curves, "n_curves")
    if check_number(correlation, "correlation") >= 1:
        raise ValueError(f"correlation must be below 1, got {correlation}")
    rng = np.random.default_rng(seed)
    s, t = np.linspace(0, 2, 100), np.linspace(0, 1, 100)
    s_distance, t_distance = abs(s[:, None] - s), abs(t[:, None] - t)

    def matern(distance: Array) -> Array:
        return np.asarray((1 + 20 * distance + (20 * distance) ** 2 / 3) * np.exp(-20 * distance))

    scalars = _gaussian(rng, 0.5 + 0.5 * np.eye(5), n)
    signal = scalars @ _gaussian(rng, np.exp(-((5 * t_distance) ** 2)), 5)
    independent = _gaussian(rng, np.exp(-((2 * s_distance) ** 2)), n_curves * n)
    mixing = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(n_curves))
    curves = mode_product(independent.reshape(n_curves, n, -1), mixing, 0)
    for curve in curves:
        surface = _gaussian(rng, matern(s_distance), 3).T @ _gaussian(rng, matern(t_distance), 3)
        signal += curve @ surface * (s[1] - s[0]) / n_curves**2
    inputs = {"scalars": scalars} | {f"curve{j + 1}": x for j, x in enumerate(curves)}
    return _split(inputs, signal, n_train, noise, rng)


def make_waveform(
    n_train: int = 160, n_test: int = 40, *, noise: float = 0.2, seed: _Seed = None
) -> Study:
    """Generate the waveform study: a surface from a curve and an image, all of low rank.

    The signal is scaled to a mean square of 2.25, which the paper's table implies.

    Parameters
    ----------
    n_train, n_test : int, default=160 and 40
        Sample counts.
    noise : float, default=0.2
        Standard deviation of the noise in the response.
    seed : int, Generator or None, default=None
        Source of randomness.

    Returns
    -------
    Study
        Inputs ``"curve"`` (n, 60) and ``"image"`` (n, 50, 50); response (n, 60, 40).

    Examples
    --------
    >>> from mtot.datasets import make_waveform
    >>> make_waveform(seed=0).y_train.shape
    (160, 60, 40)
    """
    n = _total(n_train, n_test, noise)
    rng = np.random.default_rng(seed)
    inputs, response_core = {}, np.zeros((n, 9))
    for name, shape, rank in ("curve", (60,), 2), ("image", (50, 50), 3):
        bases = [_waves(size, rank) for size in shape]
        modes = range(1, len(shape) + 1)
        core = rng.standard_normal((n, *[rank] * len(shape)))
        inputs[name] = multi_mode_product(core, bases, modes)
        scores = multi_mode_product(inputs[name], bases, modes, transpose=True).reshape(n, -1)
        response_core += scores @ rng.standard_normal((scores.shape[1], 9))
    output_bases = [_waves(60, 3), _waves(40, 3)]
    signal = multi_mode_product(response_core.reshape(n, 3, 3), output_bases, (1, 2))
    signal *= np.sqrt(_WAVEFORM_POWER / np.mean(signal**2))
    return _split(inputs, signal, n_train, noise, rng)


def make_cone(
    n_test: int = 1000, *, size: int = 200, noise: float = 0.01, seed: _Seed = None
) -> Study:
    """Generate the truncated-cone study: a point cloud from a scalar and three profiles.

    The 81 training cones are a full factorial design; the test cones are drawn uniformly.

    Parameters
    ----------
    n_test : int, default=1000
        Number of test samples.
    size : int, default=200
        Grid points along the angle and along the height.
    noise : float, default=0.01
        Standard deviation of the noise in the response.
    seed : int, Generator or None, default=None
        Source of randomness.

    Returns
    -------
    Study
        Inputs ``"radius"`` (n,) and ``"slope"``, ``"eccentricity"``, ``"curvature"``
        (n, size); response (n, size, size), the radius by angle and height.

    Examples
    --------
    >>> from mtot.datasets import make_cone
    >>> make_cone(n_test=5, size=20, seed=0).y_train.shape
    (81, 20, 20)
    """
    levels = [(1.1, 1.3, 1.5), (0, np.pi / 8, np.pi / 4), (0, 0.3, 0.5), (-1, 0, 1)]
    design = np.array(list(itertools.product(*levels)))
    _total(len(design), n_test, noise)
    check_count(size, "size")
    rng = np.random.default_rng(seed)
    drawn = rng.uniform(design.min(axis=0), design.max(axis=0), (n_test, 4))
    radius, angle, eccentricity, curvature = np.vstack([design, drawn]).T.copy()
    z = np.arange(1, size + 1) / size
    inputs = {
        "radius": radius,
        "slope": np.outer(np.tan(angle), z),
        "eccentricity": np.outer(eccentricity**2, np.cos(2 * np.pi * z) ** 2),
        "curvature": np.outer(curvature, z**2 - z),
    }
    profile = radius[:, None] + inputs["slope"]
    signal = profile[:, None, :] / np.sqrt(1 - inputs["eccentricity"])[:, :, None]
    signal += inputs["curvature"][:, None, :]
    return _split(inputs, signal, len(design), noise, rng)


def make_jump(
    n_train: int = 400, n_test: int = 100, *, noise: float = 0.1, seed: _Seed = None
) -> Study:
    """Generate the jump study: a smooth curve with a step, from two vectors.

    Parameters
    ----------
    n_train, n_test : int, default=400 and 100
        Sample counts.
    noise : float, default=0.1
        Standard deviation of the noise in the response.
    seed : int, Generator or None, default=None
        Source of randomness.

    Returns
    -------
    Study
        Inputs ``"dense"`` (n, 5) and ``"sparse"`` (n, 51); response (n, 200).

    Examples
    --------
    >>> from mtot.datasets import make_jump
    >>> int(make_jump(seed=0).X_train["sparse"][0].sum())
    5
    """
    n = _total(n_train, n_test, noise)
    rng = np.random.default_rng(seed)
    dense = rng.uniform(size=(n, 5))
    offset = np.arange(51) - rng.integers(0, 47, (n, 1))
    sparse = ((offset >= 0) & (offset < 5)).astype(float)
    signal = dense @ _cubic_splines(1).T + sparse @ _cubic_splines(47).T
    return _split({"dense": dense, "sparse": sparse}, signal, n_train, noise, rng)


def make_wafer(
    n_train: int = 500,
    n_test: int = 100,
    *,
    shape: tuple[int, int] = (100, 200),
    coordinate: Literal["x", "y", "both"] = "x",
    noise: float = 0.0,
    seed: _Seed = None,
) -> Study:
    """Generate the wafer study: overlay error from the change in a wafer's shape.

    The shape is a bow plus 2 to 10 waves, in millimetres, on a polar grid over a 300 mm
    wafer. The overlay error is minus its analytic slope, less the best quadratic surface.

    Parameters
    ----------
    n_train, n_test : int, default=500 and 100
        Sample counts.
    shape : (int, int), default=(100, 200)
        Grid points along the radius and along the angle.
    coordinate : {"x", "y", "both"}, default="x"
        The component of the overlay error; ``"both"`` adds a last axis of size 2.
    noise : float, default=0.0
        Standard deviation of the noise in the response, whose signal's is about 3e-6.
    seed : int, Generator or None, default=None
        Source of randomness.

    Returns
    -------
    Study
        Input ``"shape"`` ``(n, *shape)``; response the same, or ``(n, *shape, 2)``.

    Examples
    --------
    >>> from mtot.datasets import make_wafer
    >>> make_wafer(8, 2, shape=(10, 20), coordinate="both", seed=0)
    Study(8 + 2 samples, shape (10, 20) -> (10, 20, 2))
    """
    n = _total(n_train, n_test, noise)
    check_choice(coordinate, "coordinate", ("x", "y", "both"))
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (radii, angles), got {shape!r}")
    n_radii, n_angles = (check_count(size, "shape") for size in shape)
    rng = np.random.default_rng(seed)
    radius = _WAFER_RADIUS_MM * np.arange(1, n_radii + 1) / n_radii
    angle = 2 * np.pi * np.arange(n_angles) / n_angles
    x, y = np.outer(radius, np.cos(angle)).ravel(), np.outer(radius, np.sin(angle)).ravel()
    u, v = x / _WAFER_RADIUS_MM, y / _WAFER_RADIUS_MM
    quadratics = np.linalg.qr(np.column_stack([u**0, u, v, u**2, v**2, u * v]))[0]

    axes = "xy" if coordinate == "both" else coordinate
    height, overlay = np.empty((n, x.size)), np.empty((n, x.size, len(axes)))
    for i in range(n):
        bow = rng.uniform(0.03, 0.1) - _FIRST_BOW_MM
        wavelength = rng.uniform(2, 20, (rng.integers(2, 11), 1))
        amplitude = rng.uniform(wavelength / 1e7, wavelength / 1e6) / 2
        k = 2 * np.pi / wavelength
        waves = amplitude * (2 + np.sin(k * x) + np.cos(k * y))
        height[i] = bow * (0.5 * u**2 + v**2) + waves.sum(axis=0)
        for a, axis in enumerate(axes):
            # The bow's slope is linear, so the correction would remove it exactly.
            slope = (amplitude * k * (np.cos(k * x) if axis == "x" else -np.sin(k * y))).sum(0)
            overlay[i, :, a] = quadratics @ (slope @ quadratics) - slope
    signal = overlay.reshape((n, *shape, 2) if coordinate == "both" else (n, *shape))
    return _split({"shape": height.reshape(n, *shape)}, signal, n_train, noise, rng)


@dataclass(frozen=True, eq=False, repr=False)
class LithographyStudy(Study):
    """A `Study` whose test runs are in time order, and can be exposed with other corrections.

    Attributes
    ----------
    effects : ndarray of shape (12, size, size, 2)
        The true effect of each scanner correction on the overlay.
    maintenance : int
        The first test run after the scanner was serviced.

    Examples
    --------
    >>> from mtot.datasets import make_lithography
    >>> study = make_lithography(size=9, seed=0)
    >>> study.expose([0, 1], study.X_test["corrections"][:2] + 1).shape
    (2, 9, 9, 2)
    """

    effects: Array
    maintenance: int

    def expose(self, runs: ArrayLike | slice, corrections: ArrayLike) -> Array:
        """Measure the overlay of some test runs, under these corrections.

        Parameters
        ----------
        runs : array of int, or slice
            Which test runs.
        corrections : array of shape (n_runs, 12)
            The scanner's settings for each.

        Returns
        -------
        ndarray of shape (n_runs, size, size, 2)
        """
        rows = runs if isinstance(runs, slice) else np.asarray(runs)
        return np.asarray(
            self.y_test[rows] + np.tensordot(np.asarray(corrections), self.effects, 1)
        )


def make_lithography(
    n_train: int = 300, n_test: int = 200, *, size: int = 21, noise: float = 0.3, seed: _Seed = None
) -> LithographyStudy:
    """Generate a lithography step: overlay error from a wafer's shape and scanner corrections.

    The overlay, in nanometres along x and y, is the slope of the shape plus the corrections: a
    quadratic surface for each direction. In training they are dithered and the scanner is steady.
    In the test runs they are zero, the scanner drifts, and half-way a service shifts it.

    Parameters
    ----------
    n_train, n_test : int, default=300 and 200
        Run counts.
    size : int, default=21
        Grid points along each side.
    noise : float, default=0.3
        Standard deviation of the measured overlay's noise.
    seed : int, Generator or None, default=None
        Source of randomness.

    Returns
    -------
    LithographyStudy
        Inputs ``"shape"`` ``(n, size, size)`` and ``"corrections"`` ``(n, 12)``; response
        ``(n, size, size, 2)``.

    Examples
    --------
    >>> from mtot.datasets import make_lithography
    >>> make_lithography(30, 10, size=9, seed=0)
    Study(30 + 10 samples, shape (9, 9), corrections (12,) -> (9, 9, 2))
    """
    n, rng = _total(n_train, n_test, noise), np.random.default_rng(seed)
    grid = np.linspace(-1, 1, check_count(size, "size", minimum=5))
    v, u = np.meshgrid(grid, grid, indexing="ij")
    powers = [(a, degree - a) for degree in range(5) for a in range(degree + 1)]
    surfaces = np.array([u**a * v**b for a, b in powers])
    # Tilt is chucked away, and the quartic part is more than the scanner can correct.
    sizes = [0, 0, 0, 2, 2, 2, 1, 1, 1, 1, 0.15, 0.15, 0.15, 0.15, 0.15]
    shape = np.tensordot(rng.normal(size=(n, len(sizes))) * sizes, surfaces, 1)
    overlay = -np.stack(np.gradient(shape, grid, grid, axis=(2, 1), edge_order=2), axis=-1)

    effects = np.einsum("kij,de->dkije", surfaces[:6], np.eye(2)).reshape(12, size, size, 2)
    corrections = np.vstack([rng.normal(0, 5, (n_train, 12)), np.zeros((n_test, 12))])
    errors = np.cumsum(rng.normal(0.01 * rng.normal(size=12), 0.05, (n_test, 12)), axis=0)
    errors[n_test // 2 :] += rng.normal(0, 1.2, 12)
    overlay += np.tensordot(corrections + np.vstack([np.zeros((n_train, 12)), errors]), effects, 1)
    inputs = {"shape": rng.normal(shape, 0.02), "corrections": corrections}
    study = _split(inputs, overlay, n_train, noise, rng)
    return LithographyStudy(**vars(study), effects=effects, maintenance=n_test // 2)


def _total(n_train: int, n_test: int, noise: float) -> int:
    check_number(noise, "noise")
    return check_count(n_train, "n_train") + check_count(n_test, "n_test", minimum=0)


def _split(
    inputs: dict[str, Array], signal: Array, n_train: int, noise: float, rng: np.random.Generator
) -> Study:
    signal_test = signal[n_train:].copy()
    if noise:
        for sample in signal[:, None]:
            sample += rng.normal(0, noise, sample.shape)
    return Study(
        X_train={name: x[:n_train] for name, x in inputs.items()},
        y_train=signal[:n_train],
        X_test={name: x[n_train:] for name, x in inputs.items()},
        y_test=signal[n_train:],
        signal_test=signal_test,
    )


def _gaussian(rng: np.random.Generator, covariance: Array, count: int) -> Array:
    """Draw `count` rows from N(0, covariance), which may be singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    eigenvalues[eigenvalues < 1e-13 * eigenvalues[-1]] = 0
    # The symmetric square root does not depend on the signs that LAPACK gives its vectors.
    sqrt_covariance: Array = eigenvectors * np.sqrt(eigenvalues) @ eigenvectors.T
    return rng.standard_normal((count, len(sqrt_covariance))) @ sqrt_covariance


def _waves(size: int, rank: int) -> Array:
    """A Fourier basis, (size, rank): column t is cos(2πtx) for odd t, and sin(2πtx) for even t."""
    phase = 2 * np.pi * np.arange(1, size + 1) / size
    return np.column_stack([(np.cos if t % 2 else np.sin)(t * phase) for t in range(1, rank + 1)])


def _cubic_splines(n_knots: int) -> Array:
    """Cubic B-splines with `n_knots` interior knots, at 200 points: (200, n_knots + 4)."""
    from scipy.interpolate import BSpline  # slow to import, and only needed here

    knots = np.pad(np.linspace(0, 1, n_knots + 2), 3, mode="edge")
    return np.asarray(BSpline.design_matrix(np.linspace(0, 1, 200), knots, 3).toarray())
