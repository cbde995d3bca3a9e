"""Ridge, PLS and PCR on flattened inputs, each tuned on the same folds as MTOTCV.

Inputs are centred and scaled to unit total variance each, and NaN is filled with training means.
"""

import numpy as np

ALPHAS = np.logspace(-10, 3, 27)
PCR_VARIANCES = (0.85, 0.9, 0.95, 0.99, 0.995)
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


def ridge_path(x, new, y):
    u, s, vt = np.linalg.svd(x, full_matrices=False)
    scores, g = new @ vt.T, u.T @ y
    return (scores * (s / (s**2 + len(x) * alpha)) @ g for alpha in ALPHAS)


def pcr_path(x, new, y):
    (u, s, vt), (_, sy, vyt) = (np.linalg.svd(m, full_matrices=False) for m in (x, y))
    for variance in PCR_VARIANCES:
        k, q = (np.searchsorted(np.cumsum(v**2), variance * np.sum(v**2)) + 1 for v in (s, sy))
        yield new @ vt[:k].T / s[:k] @ (u[:, :k].T @ y @ vyt[:q].T) @ vyt[:q]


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


def folds(data, count=5):
    """Unshuffled folds of the samples, or of the groups as they first appear."""
    labels = np.arange(len(data.y)) if data.groups is None else data.groups
    units = labels[np.sort(np.unique(labels, return_index=True)[1])]
    return [np.isin(labels, part) for part in np.array_split(units, count)]


def tuned_error(path, train, test):
    """The test sum of squared errors, at the point of the path that cross-validation picks."""
    best = sum(_errors(path, train[~held], train[held]) for held in folds(train)).argmin()
    return _errors(path, train, test)[best]
