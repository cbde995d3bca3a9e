import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV

from mtot import MTOT, ConvergenceWarning, Inputs, metrics
from mtot._solve.cp import merge_inputs
from mtot.baselines import PCR, TOT
from tests.helpers import assert_close, flatten, problem

X, y = problem(noise=1.0)


def test_pcr_is_a_regression_between_principal_components():
    inputs, outputs = PCA(0.9).fit(flatten(X)), PCA(0.9).fit(y.reshape(60, -1))
    scores = inputs.transform(flatten(X))
    fitted = LinearRegression().fit(scores, outputs.transform(y.reshape(60, -1))).predict(scores)
    assert_close(PCR(0.9).fit(X, y).predict(X), outputs.inverse_transform(fitted).reshape(y.shape))


def test_pcr_chooses_its_variance_by_cross_validation():
    shares = [0.3, 0.6, 0.95, 1.0]
    search = GridSearchCV(PCR(), {"variance": shares}, scoring=metrics.neg_mspe_scorer).fit(
        Inputs(X), y
    )
    assert PCR(shares).fit(X, y).variance_ == search.best_params_["variance"]
    assert PCR(1.0).fit(X, y).score(X, y) == pytest.approx(MTOT().fit(X, y).score(X, y))


def test_tot_recovers_a_cp_coefficient_and_its_rank():
    rng = np.random.default_rng(0)
    coefficient = np.einsum("ar,br,cr,dr->abcd", *(rng.normal(size=(k, 2)) for k in (5, 4, 6, 3)))
    response = np.tensordot(X["image"], coefficient, 2) + 7
    model = TOT([1, 2], tol=1e-8, max_iter=2000).fit(X["image"][:45], response[:45])
    assert model.rank_ == 2
    assert_close(model.predict(X["image"][45:]), response[45:], 1e-4)


def test_tot_at_full_rank_is_ridge():
    model = TOT(3, alpha=50, tol=1e-14).fit(X["curve"], y[:, :3, 0])
    assert_close(
        model.predict(X["curve"]), Ridge(50).fit(X["curve"], y[:, :3, 0]).predict(X["curve"]), 1e-6
    )


def test_tot_merges_inputs_as_the_paper_does():
    merged = merge_inputs(list(X.values()))
    assert np.array_equal(merged[..., 0], X["image"])
    assert np.array_equal(merged[:, :, 2, 1], X["curve"][:, [0, 2, 3, 4, 6]])
    assert np.array_equal(merged[:, 3, 1, 2], X["dose"])
    with pytest.warns(ConvergenceWarning):
        assert TOT(2, max_iter=1).fit(X, y[:, 0, 0]).predict(X).shape == (60,)


@pytest.mark.parametrize("model", [PCR(), TOT(1)])
def test_constant_and_bad_data(model):
    assert_close(model.fit(np.ones((60, 3)), y).predict(np.ones((1, 3)))[0], y.mean(0))
    with pytest.raises(ValueError, match="y contains NaN"):
        model.fit(X, y * np.nan)


@pytest.mark.parametrize("model", [PCR(1.5), PCR([]), TOT(0), TOT(alpha=-1)])
def test_bad_parameters(model):
    with pytest.raises(ValueError, match="variance|rank|alpha"):
        model.fit(X, y)
