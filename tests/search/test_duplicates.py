import dask.array as da
import numpy as np
import pytest
from sklearn.model_selection import KFold

from benchmarks.trust import coverage
from mtot import MTOTCV, datasets

pytestmark = pytest.mark.filterwarnings("error")
QUICK = {"input_ranks": [None], "input_smoothing": 0, "smoothing": 0}


def scans(items, jitter=0.01, seed=0):
    """One scan of each of the items, which may repeat."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(items.max() + 1, 80))
    y = x[:, 0] + rng.normal(size=len(x))
    return x[items] + jitter * rng.normal(size=(len(items), 80)), y[items]


@pytest.mark.parametrize(
    ("items", "jitter"),
    [
        (np.tile(np.arange(40), 3), 0.01),
        (np.tile(np.arange(40), 3), 0.1),
        (np.tile(np.arange(20), 12), 0),
        (np.tile(np.arange(3000), 2), 0.01),
        (np.r_[:100, :25], 0.001),
    ],
    ids=["three", "rough", "exact", "many", "some"],
)
def test_repeats_across_the_folds_are_noticed(items, jitter):
    with pytest.warns(UserWarning, match="near-duplicate.*pass groups") as record:
        MTOTCV(**QUICK).fit(*scans(items, jitter))
    assert [warning.filename for warning in record] == [__file__]


def test_with_shuffled_folds_gaps_or_dask():
    x, y = scans(np.repeat(np.arange(40), 3))
    shuffled, gappy = KFold(shuffle=True, random_state=0), x.copy()
    gappy[::7, 3] = np.nan
    for inputs in gappy, da.from_array(x, 50):
        with pytest.warns(UserWarning, match="groups"):
            MTOTCV(**QUICK, cv=shuffled, missing="impute").fit(inputs, y)


def test_groups_end_the_warning_and_mend_the_intervals():
    items = np.r_[np.tile(np.arange(60), 3), 60:1000]
    x, y = scans(items)
    model = MTOTCV().fit(x[:180], y[:180], groups=items[:180])
    assert coverage(model, x[180:], y[180:]) > 0.8


def test_what_is_no_leak_gives_no_warning():
    rng = np.random.default_rng(0)
    line, design = rng.uniform(size=300), np.tile(np.arange(10.0), 10)
    cone = datasets.make_cone(5, size=12, seed=0)
    x, y = scans(np.tile(np.arange(40), 2))
    for arguments in (
        scans(np.repeat(np.arange(40), 3)),  # each fold holds its repeats
        (line, 2 * line),
        (design, design + rng.normal(size=100)),
        (cone.X_train, cone.y_train),
        (x, y, np.arange(80) < 40),  # the repeats have no weight
    ):
        assert MTOTCV(**QUICK).fit(*arguments).search_


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_default_folds_give_way_to_fewer_groups_or_samples(count):
    x, y = scans(np.arange(60))
    for model in (
        MTOTCV().fit(x, y, groups=np.arange(60) % count),
        MTOTCV().fit(x[:count], y[:count]),
    ):
        assert sum(name.startswith("split") for name in model.cv_results_) == count
