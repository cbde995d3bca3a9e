import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, Lasso

from mtot import MTOT, MTOTCV, tensor
from tests.helpers import assert_close, problem, unit_scaled

TIGHT = {"tol": 1e-15, "max_iter": 20_000}


@pytest.mark.parametrize("output", [(), (4,)])
@pytest.mark.parametrize(("l1", "alpha"), [(0.01, 0), (0.05, 0), (0.02, 0.1)])
def test_agreement_with_scikit_learn(l1, alpha, output):
    X, y = problem(output=output, noise=1.0)
    strength = l1 * np.sqrt(y.var(axis=0).sum())
    theirs = (
        ElasticNet(strength + alpha, l1_ratio=strength / (strength + alpha))
        if alpha
        else Lasso(strength)
    )
    theirs.set_params(tol=1e-13, max_iter=100_000).fit(unit_scaled(X), y)
    model = MTOT(l1=l1, alpha=alpha, **TIGHT).fit(X, y)
    ours = np.concatenate(
        [model.coefficient(k).reshape(-1, *output) * np.sqrt(X[k].var(0).sum()) for k in X]
    )
    assert_close(ours, theirs.coef_.T, 1e-5)
    assert np.array_equal(ours == 0, theirs.coef_.T == 0)
    assert (ours == 0).any()


@pytest.mark.parametrize(("l1", "group_l1"), [(0.02, 0), (0, 0.2), (0.01, 0.15)])
def test_optimality_conditions_hold(l1, group_l1):
    X, y = problem(noise=1.0)
    model = MTOT(3, 2, l1=l1, group_l1=group_l1, **TIGHT).fit(X, y)
    assert (np.diff(model.loss_curve_) <= 0).all()
    unit = np.sqrt(y.var(axis=0).sum())
    residual = tensor.multi_mode_product(
        y - model.predict(X), model.output_bases_, (1, 2), transpose=True
    )
    zeros = 0
    for z, name in zip(np.split(model.transform(X), [9, 12], axis=1), X, strict=True):
        scale = np.sqrt(X[name].var(0).sum())
        pull = z.T @ residual.reshape(60, 4) / (60 * scale * unit)
        core = model.cores_[name].reshape(pull.shape)
        zeros += np.count_nonzero(core == 0)
        if core.any():
            expected = l1 * np.sign(core) + group_l1 * core / np.linalg.norm(core)
            np.testing.assert_allclose(pull[core != 0], expected[core != 0], atol=1e-6)
            assert (np.abs(pull[core == 0]) <= l1 + 1e-6).all()
        else:
            assert np.linalg.norm(np.maximum(np.abs(pull) - l1, 0)) <= group_l1 + 1e-6
    assert zeros


def three_real_and_five_noise_inputs():
    rng = np.random.default_rng(0)
    X = {f"real{j}": rng.normal(size=(200, *shape)) for j, shape in enumerate([(6,), (3, 3), ()])}
    y = sum(x.reshape(200, -1) @ rng.normal(size=(x[0].size, 10)) for x in X.values())
    X |= {
        f"noise{j}": rng.normal(size=(200, *s))
        for j, s in enumerate([(6,), (3, 3), (), (12,), (2,)])
    }
    return X, y + rng.normal(size=y.shape)


def test_the_group_penalty_drops_exactly_the_noise_inputs():
    X, y = three_real_and_five_noise_inputs()
    for group_l1, kept in (0.07, ["real0", "real1", "real2"]), (1.0, []):
        model = MTOT(group_l1=group_l1).fit(X, y)
        assert [name for name in X if model.cores_[name].any()] == kept


def test_the_search_finds_a_sparse_penalty():
    X, y = three_real_and_five_noise_inputs()
    fixed = {"alphas": 0, "smoothing": 0, "input_weights": None, "input_smoothing": 0}
    for search in "grid", "stepwise":
        model = MTOTCV([None], [None], group_l1=[0, 0.005, 0.5], search=search, **fixed).fit(X, y)
        assert model.best_params_["group_l1"] == 0.005
