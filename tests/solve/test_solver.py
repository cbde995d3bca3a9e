"""The fit against closed forms, the paper's propositions and the reference."""

import numpy as np
import pytest

from benchmarks.shared import CURVE_FILES, PUBLIC_SETS, SETS_WITH_NAN, STUDIES, reference_inputs
from mtot import MTOT, ConvergenceWarning, datasets, tensor
from mtot._solve.problem import CompressedProblem, Solution, explained_squares
from tests.helpers import assert_close, each, flatten, problem, rows, unfold, unit_scaled

SOLVERS = ["joint", "bcd"]
TIGHT = {"tol": 1e-15, "max_iter": 20_000}


def least_squares(z, y):
    z = np.column_stack([z, np.ones(len(z))])
    return (z @ np.linalg.lstsq(z, y.reshape(len(y), -1), rcond=None)[0]).reshape(y.shape)


def roughness(size):
    difference = np.diff(np.eye(size), 2, axis=0)
    return difference.T @ difference


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("ranks", [None, 99])
@pytest.mark.parametrize("output", [(), (6,), (6, 5), (3, 4, 2)])
def test_full_rank_is_ordinary_least_squares(output, ranks, solver):
    X, y = problem(output=output)
    model = MTOT(ranks, ranks, solver=solver, **TIGHT).fit(X, y)
    assert_close(model.predict(X), least_squares(flatten(X), y), 1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_curve_response_is_reduced_rank_regression(solver):
    X, y = problem(output=(9,), noise=1.0)
    fitted = least_squares(flatten(X), y) - y.mean(0)
    v = np.linalg.svd(fitted)[2][:2].T
    model = MTOT(None, 2, solver=solver, **TIGHT).fit(X, y)
    assert_close(model.predict(X), fitted @ v @ v.T + y.mean(0), 1e-6)


def test_propositions_2_and_3_describe_one_bcd_sweep():
    X, y = problem(noise=1.0)
    model = MTOT(2, 2, solver="bcd", fit_intercept=False, max_iter=1)
    with pytest.warns(ConvergenceWarning):
        model.fit(X, y)
    z = np.split(model.transform(X), [4, 6], axis=1)
    explained = np.tensordot(np.hstack(z) @ np.linalg.pinv(np.hstack(z)), y, 1)
    v = tensor.hosvd(explained, 2, (1, 2))[1]
    small = np.zeros((len(y), 2, 2))
    for zj in z:  # Proposition 2
        residual = y - tensor.multi_mode_product(small, v, (1, 2))
        small += tensor.multi_mode_product(residual, [zj @ np.linalg.pinv(zj), v[0].T, v[1].T])
    for i in 0, 1:  # Proposition 3
        s = unfold(tensor.mode_product(small, v[1 - i], 2 - i), i + 1)
        r, _, wt = np.linalg.svd(unfold(y, i + 1) @ s.T, full_matrices=False)
        v[i] = r @ wt
    assert_close(model.predict(X), tensor.multi_mode_product(small, v, (1, 2)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_converged_fit_is_a_fixed_point_of_both_propositions(solver):
    X, y = problem(noise=2.0)
    model = MTOT(3, 2, solver=solver, fit_intercept=False, **TIGHT).fit(X, y)
    z, v, terms = (
        np.split(model.transform(X), [9, 12], 1),
        model.output_bases_,
        model.contributions(X),
    )
    for zj, name in zip(z, X, strict=True):
        residual = y - model.predict(X) + terms[name]
        core = tensor.multi_mode_product(residual, [np.linalg.pinv(zj), v[0].T, v[1].T])
        assert_close(model.cores_[name].reshape(core.shape), core, 1e-5)
    for i in 0, 1:
        s = unfold(tensor.mode_product(model.predict(X), v[i].T, i + 1), i + 1)
        r, _, wt = np.linalg.svd(unfold(y, i + 1) @ s.T, full_matrices=False)
        assert_close(v[i], r @ wt, 1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("extra", [{}, {"alpha": 0.1}, {"smoothing": 2.0}])
@pytest.mark.parametrize("seed", range(4))
def test_the_loss_never_rises(seed, extra, solver):
    X, y = problem(noise=8.0, seed=seed)
    model = MTOT(3, 3, solver=solver, tol=1e-10, max_iter=5000, **extra).fit(X, y)
    assert model.converged_
    assert model.n_iter_ == len(model.loss_curve_) > 1
    assert (np.diff(model.loss_curve_) <= 0).all()
    if not extra:
        assert_close(model.loss_curve_[-1], np.sum((y - model.predict(X)) ** 2))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("basis", ["tucker", "hosvd"])
def test_a_noise_free_model_is_recovered(basis, solver):
    study = datasets.make_waveform(noise=0, seed=1)
    model = MTOT(10, 10, input_basis=basis, solver=solver).fit(study.X_train, study.y_train)
    assert model.input_ranks_ == {"curve": (2,), "image": (3, 3)}
    assert model.output_ranks_ == (3, 3)
    assert_close(model.predict(study.X_test), study.y_test, 1e-11 if solver == "joint" else 1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_ridge_with_input_weights(solver):
    X, y = problem(output=(6,))
    z = unit_scaled(X) * np.repeat([2, 0.5, 0], [20, 7, 1])
    expected = z @ np.linalg.solve(z.T @ z / 60 + 0.3 * np.eye(28), z.T @ y / 60) + y.mean(0)
    model = MTOT(alpha=0.3, input_weights=[2, 0.5, 0], solver=solver, **TIGHT).fit(X, y)
    assert_close(model.predict(X), expected, 1e-6)
    assert not model.coefficient("dose").any()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("ranks", [None, 99])
def test_smoothing_solves_the_penalised_problem(ranks, solver):
    X, y = problem(noise=1.0)
    smoother = np.linalg.inv(np.eye(6) + 3 * roughness(6))
    expected = tensor.mode_product(least_squares(flatten(X), y) - y.mean(0), smoother, 1)
    model = MTOT(None, ranks, smoothing=(3, 0), solver=solver, **TIGHT).fit(X, y)
    assert_close(model.predict(X), expected + y.mean(0), 1e-6)
    assert_close(model.output_bases_[0].T @ model.output_bases_[0], np.eye(6))


@pytest.mark.parametrize("rank", [None, 7, 4])
def test_input_smoothing_solves_the_penalised_problem(rank):
    X, y = problem(output=())
    model = MTOT(rank, alpha=0.05, input_smoothing=20).fit(X["curve"], y)
    u = model.input_bases_[0][0]
    z = unit_scaled({"curve": X["curve"]}) @ u
    penalty = 0.05 * u.T @ (np.eye(7) + 20 * roughness(7)) @ u
    expected = z @ np.linalg.solve(z.T @ z / 60 + penalty, z.T @ y / 60) + y.mean()
    assert_close(model.predict(X["curve"]), expected)


@pytest.mark.parametrize("solver", SOLVERS)
def test_more_features_than_samples_gives_the_minimum_norm(solver):
    X, y = problem(n=15, output=())
    model = MTOT(solver=solver).fit(X, y)
    scaled = [model.coefficient(name) * np.sqrt(x.var(0).sum()) for name, x in X.items()]
    expected = np.linalg.pinv(unit_scaled(X), 1e-10) @ (y - y.mean())
    assert_close(np.concatenate([b.ravel() for b in scaled]), expected, 1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("ranks", [None, 7])
def test_collinear_inputs_share_and_constants_get_nothing(ranks, solver):
    X, y = problem()
    x = X["curve"]
    jitter = np.where(X["dose"] > -2, 0.3, 0.1 + 0.2)
    alone = MTOT(ranks).fit(x, y)
    model = MTOT(ranks, solver=solver).fit([x, x, np.full((60, 3, 2), 0.1), jitter], y)
    for j in 0, 1:
        assert_close(model.coefficient(j), alone.coefficient() / 2)
    assert np.abs(model.coefficient(2)).max() < 1e-12
    assert np.abs(model.coefficient(3)).max() < 1e-12


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("ranks", [None, 2])
def test_nothing_to_learn_gives_the_mean(ranks, solver):
    X, y = problem()
    model = MTOT(ranks, ranks, solver=solver)
    constant = each(np.ones_like, X)
    assert_close(model.fit(constant, y).predict(X), np.broadcast_to(y.mean(0), y.shape))
    assert_close(model.fit(X, y * 0 + 0.1).predict(X), y * 0 + 0.1)
    assert_close(model.fit(rows(X, [0]), y[:1]).predict(X), np.broadcast_to(y[0], y.shape))


def test_a_weight_counts_a_sample_that_many_times():
    X, y = problem()
    counts = np.random.default_rng(0).integers(0, 4, 60)
    repeated = np.repeat(np.arange(60), counts)
    weighted = MTOT(3, 2, alpha=0.01).fit(X, y, counts)
    expected = MTOT(3, 2, alpha=0.01).fit(rows(X, repeated), y[repeated])
    assert_close(weighted.predict(X), expected.predict(X))
    assert_close(weighted.loss_curve_, expected.loss_curve_)


def test_input_bases():
    X, y = problem(noise=1.0)
    image = X["image"] - X["image"].mean(0)

    def kept(basis):
        return np.sum(MTOT(2, input_basis=basis).fit(image, y).transform(image) ** 2)

    assert_close(kept("hosvd"), np.sum(tensor.hosvd(image, 2, (1, 2))[0] ** 2))
    assert kept("hosvd") < kept("tucker")
    assert_close(kept("tucker"), np.sum(tensor.tucker(image, 2, (1, 2))[0] ** 2), 1e-2)
    assert_close(kept("identity"), np.sum(image[:, :2, :2] ** 2))

    given = 1e-20 * np.vander(np.arange(7.0), 3)
    model = MTOT(input_basis={"image": "identity", "curve": given, "dose": "hosvd"}).fit(X, y)
    assert np.array_equal(model.input_bases_["curve"][0], given)
    assert_close(
        model.predict(X), least_squares(flatten(X | {"curve": X["curve"] @ given * 1e20}), y)
    )


def test_the_unconverged_fit_warns_and_says_so():
    X, y = problem(noise=8.0)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        model = MTOT(3, 3, solver="bcd", max_iter=2).fit(X, y)
    assert (model.n_iter_, model.converged_) == (2, False)


@pytest.mark.parametrize("name", ["waveform", "cone", "jump", "curves"])
def test_the_loss_matches_the_reference(name, reference):
    make, input_ranks, output_rank = STUDIES[name]
    study = make(seed=0)
    X = reference_inputs(study.X_train)
    theirs = reference.fit(X, study.y_train, input_ranks, output_rank)[-1][-1]
    for solver in SOLVERS:
        model = MTOT(input_ranks, output_rank, fit_intercept=False, solver=solver, max_iter=500)
        model.fit(X, study.y_train)
        assert np.sum((study.y_train - model.predict(X)) ** 2) <= 1.01 * theirs


@pytest.mark.parametrize("name", [n for n in PUBLIC_SETS + CURVE_FILES if n not in SETS_WITH_NAN])
def test_real_data_is_predicted_better_than_by_its_mean(name, load_set):
    train, test = load_set(name)
    predicted = MTOT(8, 8, alpha=0.01).fit(train.X, train.y).predict(test.X)
    assert np.mean((test.y - predicted) ** 2) < 0.9 * np.mean((test.y - train.y.mean(0)) ** 2)


@pytest.mark.parametrize(("rank", "shape"), [(4, (6, 5)), (70, (90, 100))])
def test_explained_squares_are_the_fall_in_each_entrys_error(rank, shape):
    rng = np.random.default_rng(0)
    s, g = rng.uniform(1, 2, rank), rng.normal(size=(rank, *shape))
    core, bases = rng.normal(size=(rank, 3, 2)), [rng.normal(size=(shape[0], 3))]
    bases.append(rng.normal(size=(shape[1], 2)))
    fitted = np.einsum("r,rab,ia,jb->rij", s, core, *bases)
    solution = Solution(None, core, bases, None, [], True)
    found = explained_squares(CompressedProblem(s, None, g, [rank], 1.0), solution)
    assert_close(found, np.sum(g**2 - (g - fitted) ** 2, axis=0).ravel())
