"""The tensor kernels against TensorLy, pyttb and einsum, and against the machine's limits."""

import functools
import string

import numpy as np
import pyttb
import tensorly
from tensorly import decomposition, tenalg

from benchmarks.timing import duration, geometric_mean, race
from mtot import tensor
from mtot._kernels.threads import parallel_map

LARGE, SMALL = [(500, 100, 200), (200, 40, 40, 40)], [(20, 10, 12)]


def memory_traffic(t, written):
    """Read the tensor and write fresh memory, on two threads: the least that any kernel must do."""
    halves = zip(np.array_split(t, 2), np.array_split(np.empty(written), 2), strict=True)
    parallel_map(lambda half: (half[0].max(), half[1].fill(1.0)), list(halves))


def contenders(kernel, t, mode):
    """Each library's way to run the kernel, and the flops that it needs."""
    size, theirs = t.shape[mode], pyttb.tensor(t)
    matrix = np.random.default_rng(1).normal(size=(max(size // 4, 1), size))
    axes = string.ascii_lowercase[: t.ndim]
    own, new = axes[mode], axes.replace(axes[mode], "z")
    others = [k for k in reversed(range(t.ndim)) if k != mode]

    def self_product(matrix):
        return matrix @ matrix.T

    def pyttb_unfold():
        return theirs.to_tenmat(np.array([mode]), np.array(others), copy=False).data

    functions, flops = {
        "mode_gram": (
            [
                lambda: tensor.mode_gram(t, mode),
                lambda: self_product(tensorly.unfold(t, mode)),
                lambda: self_product(pyttb_unfold()),
                lambda: np.einsum(f"{axes},{new}->{own}z", t, t, optimize=True),
            ],
            size * t.size,
        ),
        "mode_product": (
            [
                lambda: tensor.mode_product(t, matrix, mode),
                lambda: tenalg.mode_dot(t, matrix, mode),
                lambda: theirs.ttm(matrix, mode).data,
                lambda: np.einsum(f"{axes},z{own}->{new}", t, matrix, optimize=True),
            ],
            2 * len(matrix) * t.size,
        ),
        "unfold": (
            [
                lambda: tensor.unfold(t, mode),
                lambda: tensorly.unfold(t, mode),
                pyttb_unfold,
                lambda: np.einsum(f"{axes}->{own}{axes.replace(own, '')}", t).reshape(size, -1),
            ],
            0,
        ),
    }[kernel]
    return dict(zip(["mtot", "TensorLy", "pyttb", "einsum"], functions, strict=True)), flops


def kernel_rows(shapes):
    ratios, rates = [], []
    square = np.ones((1200, 1200))  # large enough for the full GEMM rate
    for shape in shapes:
        t = np.random.default_rng(0).normal(size=shape)
        for kernel in "mode_gram", "mode_product", "unfold":
            for mode in range(1, t.ndim):
                functions, flops = contenders(kernel, t, mode)
                traffic = functools.partial(memory_traffic, t, functions["mtot"]().size)
                limits = {"traffic": traffic, "gemm": lambda: square @ square}
                median, results = race(functions | limits, rounds=5, seconds=0.2)
                rates.append(2 * len(square) ** 3 / median["gemm"])
                for name in functions:
                    np.testing.assert_allclose(results[name], results["mtot"], atol=1e-8)
                limit = max(flops / rates[-1], median["traffic"])
                share = (
                    "a view"
                    if np.shares_memory(results["mtot"], t)
                    else f"{limit / median['mtot']:.0%}"
                )
                speedups = [median[name] / median["mtot"] for name in list(functions)[1:]]
                ratios.append(speedups)
                label = " x ".join(map(str, shape))
                yield (
                    kernel,
                    label,
                    mode,
                    duration(median["mtot"]),
                    *speedups,
                    share if shapes is LARGE else "",
                )
    means = map(geometric_mean, zip(*ratios, strict=True))
    yield (
        "geometric mean",
        "",
        "",
        "",
        *means,
        f"GEMM: {np.median(rates) / 1e9:.0f} GFLOP/s" if shapes is LARGE else "",
    )


def tucker_rows():
    rng = np.random.default_rng(0)
    for shape, rank in zip(LARGE, (10, 5), strict=True):
        modes = list(range(1, len(shape)))
        core = rng.normal(size=(shape[0], *[rank] * len(modes)))
        t = tensor.multi_mode_product(
            core, [rng.normal(size=(shape[k], rank)) for k in modes], modes
        )
        t += t.std() * rng.normal(size=shape)
        theirs, ranks = pyttb.tensor(t), [rank] * len(shape)
        # pyttb has no partial Tucker, so it is met on the full one.
        cases = {
            "TensorLy partial_tucker": (
                lambda t=t, rank=rank, modes=modes: tensor.tucker(t, rank, modes)[0],
                lambda t=t, ranks=ranks, modes=modes: decomposition.partial_tucker(
                    t, ranks[1:], modes
                )[0][0],
            ),
            "pyttb tucker_als": (
                lambda t=t, rank=rank: tensor.tucker(t, rank, tol=1e-4)[0],
                lambda t=theirs, ranks=ranks: pyttb.tucker_als(t, ranks, printitn=0)[0].core.data,
            ),
        }
        for peer, (ours, other) in cases.items():
            median, cores = race({"mtot": ours, peer: other}, rounds=2)
            errors = [np.sqrt(1 - np.sum(core**2) / np.sum(t**2)) for core in cores.values()]
            assert errors[0] < 1.001 * errors[1]
            label = " x ".join(map(str, shape))
            yield (
                peer,
                label,
                rank,
                duration(median["mtot"]),
                median[peer] / median["mtot"],
                *(f"{e:.5f}" for e in errors),
            )


HEADER = ["kernel", "shape", "mode", "mtot", "TensorLy", "pyttb", "einsum", "share of the limit"]
TABLES = {
    "kernels": ("Kernels: the peer's time over mtot's", HEADER, lambda: kernel_rows(LARGE)),
    "small": ("Kernels on a small tensor", HEADER, lambda: kernel_rows(SMALL)),
    "tucker": (
        "Tucker decomposition",
        ["peer", "shape", "rank", "mtot", "speed-up", "mtot's error", "peer's error"],
        tucker_rows,
    ),
}
