"""What single calls cost in production, and how a search grows with the size of its data."""

import tempfile

import numpy as np

from asv_benches import cases
from benchmarks.accuracy import fit_default
from benchmarks.shared import PUBLIC_SETS, load_set
from benchmarks.timing import duration, race, run_tables, summary_rows
from mtot import MTOTCV, tensor


def one_sample_rows():
    for model in cases.MODELS:
        median, _ = race({call: cases.one_sample(model, call) for call in cases.CALLS}, 5, 0.05)
        yield model, *map(duration, median.values())


def gap_rows():
    median, _ = race({share: cases.intervals_with_gaps(share) for share in (0, 0.1)})
    yield *map(duration, median.values()), median[0.1] / median[0]


def batch_rows():
    model, X = cases.wafer_model()
    square, flops = np.ones((2000, 2000)), len(X["shape"]) * _flops_of(model)
    contenders = {count: cases.wafer_batch(count) for count in (1, 2)}
    contenders["out"] = cases.wafer_batch(2, reuses=True)
    contenders["GEMM"] = lambda: tensor.mode_product(square, square, 1)
    contenders["writing"] = lambda: np.empty_like(X["shape"]).fill(1.0)
    median, _ = race(contenders)
    arithmetic = median["GEMM"] * flops / (2 * 2000**3)
    times = median[1], median[2], median["out"], arithmetic, median["writing"]
    yield *map(duration, times), median[1] / median[2]


def _flops_of(model):
    """For one wafer, whose modes are multiplied in the cheaper order."""
    term, (rows, columns) = model._fitted.model.linear, model.intercept_.shape
    rank = term.output_ranks[0]
    return 2 * (2 * rank * (rows * columns + rank * rows) + term.mixing.size + term.loadings.size)


def growth_rows():
    for name, (make, sizes) in cases.GROWING.items():
        data = {size: make(size) for size in sizes}
        median, _ = race({k: lambda own=own: MTOTCV().fit(*own) for k, own in data.items()}, 3, 0)
        for size, seconds in median.items():
            yield name, f"{size:,}", duration(seconds), seconds / median[sizes[0]]


def memory_rows():
    for n in cases.GROWING["samples"][1]:
        arrays = cases.many_samples(n)
        size = sum(array.nbytes for array in arrays)
        with tempfile.TemporaryDirectory() as folder:
            for j, array in enumerate(arrays):
                np.save(f"{folder}/{j}", array)
            mapped = [np.load(f"{folder}/{j}.npy", mmap_mode="r") for j in range(2)]
            peaks = cases.peak_of_search(*arrays), cases.peak_of_search(*mapped)
        yield f"{n:,}", *(f"{value / 1e6:.0f} MB" for value in (size, *peaks)), peaks[0] / size


def ridge_rows():
    from sklearn.linear_model import RidgeCV

    ratios = []
    for name in PUBLIC_SETS:
        train, _ = load_set(name)
        whole, ridge = train.filled(train), RidgeCV(np.logspace(-6, 5, 12))
        x, y = (
            np.hstack([a.reshape(len(a), -1) for a in own]) for own in (whole.X.values(), [whole.y])
        )
        ours, theirs = (lambda: fit_default(name, train)), (lambda: ridge.fit(x, y))  # noqa: B023
        median, _ = race({"mtot": ours, "ridge": theirs}, 2, 0.1)
        ratios.append([median["mtot"] / median["ridge"]])
        yield name, *map(duration, median.values()), *ratios[-1]
    for label, cell in summary_rows(ratios):
        yield label, "", "", cell


TABLES = {
    "one": ("One sample of the waveform study", ["model", *cases.CALLS], one_sample_rows),
    "gaps": (
        "A nonlinear model's intervals for 500 samples",
        ["whole", "a tenth of the curve missing", "ratio"],
        gap_rows,
    ),
    "batch": (
        "Predicting 500 wafers",
        [
            "one thread",
            "two",
            "two, with out=",
            "flops at the GEMM rate",
            "writing y",
            "one over two",
        ],
        batch_rows,
    ),
    "growth": ("MTOTCV()", ["more", "count", "time", "over the first"], growth_rows),
    "memory": (
        "Peak memory that MTOTCV() allocates",
        ["samples", "data", "from arrays", "from memory maps", "from arrays, over the data"],
        memory_rows,
    ),
    "ridge": (
        "MTOTCV() beside RidgeCV with 12 penalties",
        ["set", "MTOTCV", "RidgeCV", "ratio"],
        ridge_rows,
    ),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
