import numpy as np
import pytest

from mtot import metrics

TRUE = np.array([[[1.0, 2.0]], [[3.0, 4.0]]])
PREDICTED = np.array([[[1.0, 0.0]], [[4.0, 4.0]]])


def test_values():
    assert metrics.mspe(TRUE, PREDICTED) == metrics.msee(TRUE, PREDICTED) == 5 / 4
    assert metrics.smspe(TRUE, PREDICTED) == 5 / 30
    assert metrics.mspe(TRUE, PREDICTED, sample_weight=[3, 1]) == 13 / 8
    assert metrics.smspe(np.ma.masked_equal(TRUE, 2), PREDICTED, missing="omit") == 1 / 26


@pytest.mark.parametrize(
    ("true", "message"),
    [
        (TRUE[:, 0], "same shape"),
        (TRUE * np.nan, "missing='omit'"),
        (TRUE * np.inf, "inf"),
        (0 * TRUE, "all zero"),
    ],
)
def test_bad_input(true, message):
    with pytest.raises(ValueError, match=message):
        metrics.smspe(true, PREDICTED)
