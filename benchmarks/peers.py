"""The rivals on flattened inputs, each tuned on five folds of the training part.

Inputs are centred and scaled to unit total variance each, and NaN is filled with training means.
"""

import numpy as np
from sklearn.model_selection import GroupKFold, KFold
from threadpoolctl import threadpool_limits

MOST_PLS_COMPONENTS = 40


def _flat(array):
    return array.reshape(len(array), -1).astype(float)


def _centre(train, test):
    """Both, less the training mean; missing entries become 0."""
    seen = np.sum(~np.isnan(train), axis=0)
    mean = np.nansum(train, axis=0) / np.maximum(seen, 1)
    return np.nan_to_num(train - mean), np.nan_to_num(test - mean), np.where(seen, mean, np.nan)


def _prepare(train, test):
    columns = []
    for name in train.X:
        a, b, _ = _centre(_flat(train.X[name]), _flat(test.X[name]))
        scale = np.sqrt(np.sum(a**2) / len(a)) or 1
        columns.append((a / scale, b / scale))
    y, _, mean = _centre(_flat(train.y), _flat(test.y))
    return *map(np.hstack, zip(*columns, strict=True)), y, mean


def mean_path(x, new, y):
    yield np.zeros((len(new), y.shape[1]))


def pls_path(x, new, y):
    from ikpls.numpy import PLS

    most = min(MOST_PLS_COMPONENTS, len(x) - 2, x.shape[1])
    model = PLS(center_X=False, center_Y=False, scale_X=False, scale_Y=False)
    # PLS is unchanged by rotations, and ikpls is far faster with no more columns than samples.
    x_axes, y_axes = (np.linalg.svd(m, full_matrices=False)[2] for m in (x, y))
    model.fit(x @ x_axes.T, y @ y_axes.T, most)
    predictions = model.predict(new @ x_axes.T) @ y_axes
    return (predictions[min(k, most - 1)] for k in range(MOST_PLS_COMPONENTS))


def _errors(path, train, test):
    x, new, y, mean = _prepare(train, test)
    return np.array([np.nansum((_flat(test.y) - mean - p) ** 2) for p in path(x, new, y)])


def folds(data):
    """The held-out rows of each fold: contiguous, or of whole groups."""
    splitter = KFold() if data.groups is None else GroupKFold()
    return [held for _, held in splitter.split(data.y, groups=data.groups)]


def tuned_error(path, train, test):
    """The test sum of squared errors, at the point of the path that cross-validation picks."""
    masks = (np.isin(np.arange(len(train.y)), held) for held in folds(train))
    best = sum(_errors(path, train[~held], train[held]) for held in masks).argmin()
    return _errors(path, train, test)[best]


def run_reference(method, train, test):
    """Call a method of the kernel yardstick, which mixes two BLAS pools and so needs one thread."""
    whole, new = train.filled(train), test.filled(train)
    with threadpool_limits(1):
        return method(list(whole.X.values()), _flat(whole.y), folds(train), list(new.X.values()))


def reference_error(method, train, test):
    return np.nansum((run_reference(method, train, test) - _flat(test.y)) ** 2)
