"""What a model asks of its terms: a prediction, a Jacobian, and nothing compiled."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from mtot import MTOTCV
from mtot._model.term import Term
from tests.helpers import assert_close, curved_problem, rows
from tests.stored_models import FEW

X, y = curved_problem(150)
NEW = rows(X, slice(3))


@pytest.fixture(scope="module")
def estimator():
    return (
        MTOTCV(nonlinear=True, scale_output=True, **FEW)
        .fit(X, y)
        .update(X, y + X["idle"][:, None, None])
    )


@pytest.mark.parametrize(("j", "step"), [(0, 1e-3), (1, 1e-1), (2, 1e-2)])
def test_the_jacobians_match_central_differences(estimator, j, step):
    """Shorter steps drown in the predictions' rounding."""
    model, inputs = estimator._fitted.model, list(NEW.values())
    assert list(model.terms) == ["nonlinear", "drift"]
    move = np.zeros(inputs[j].shape)
    move.reshape(3, -1)[:, 0] = 1
    ahead, behind = (
        [x + s * move if k == j else x for k, x in enumerate(inputs)] for s in (step, -step)
    )
    difference = (model.predict(ahead) - model.predict(behind)) / (2 * step)
    jacobians = model.jacobians(inputs)
    assert_close(sum(own.times({j: move[:, None]}) for own in jacobians), difference, 1e-4)
    by_entry = (own.outer.respond(own.by_entry({j: np.array([0])})[:, 0]) for own in jacobians)
    assert_close(sum(by_entry), difference, 1e-4)


class Shift(Term):
    """A term in plain Python, which adds the idle input to every entry."""

    n_parameters = 0
    jacobian = to_fields = None

    def predict(self, inputs):
        return inputs[2][:, None, None]


def test_a_term_need_not_be_compiled(estimator):
    other, fitted = copy.copy(estimator), estimator._fitted
    other._fitted = replace(fitted, model=fitted.model.with_term("shift", Shift()))
    expected = estimator.predict(NEW) + NEW["idle"][:, None, None]
    assert_close(other.predict(NEW), expected)
    assert_close(np.mean(other.predict_interval(NEW), axis=0), expected)
    with pytest.raises(ValueError, match="contains NaN"):
        other.predict(NEW | {"idle": NEW["idle"] * np.nan})


def test_the_terms_order_does_not_matter(estimator):
    model = estimator._fitted.model
    swapped = model.without("nonlinear").with_term("nonlinear", model.terms["nonlinear"])
    inputs = list(NEW.values())
    assert_close(swapped.predict(inputs), model.predict(inputs))
    assert np.array_equal(swapped.predictive_variance(inputs), model.predictive_variance(inputs))
