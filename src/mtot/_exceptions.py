"""The package's warning and error."""

import functools
import sys
import warnings


class ConvergenceWarning(UserWarning):
    """An iteration reached `max_iter` before its loss converged to within `tol`."""

    __module__ = "mtot"


class NotFittedError(ValueError, AttributeError):
    """A method or attribute that needs a fit was used before `fit`."""

    __module__ = "mtot"

    def __reduce__(self) -> tuple[object, tuple[object, ...]]:
        return not_fitted, self.args


class NotLinearError(ValueError, AttributeError):
    """A method or attribute of linear models was used on a nonlinear one."""


def not_fitted(message: str) -> NotFittedError:
    """An error that is scikit-learn's `NotFittedError` too, if the program has imported that."""
    sklearn = sys.modules.get("sklearn.exceptions")
    return (_joined(sklearn.NotFittedError) if sklearn else NotFittedError)(message)


@functools.cache
def _joined(other: type) -> type[NotFittedError]:
    return type("NotFittedError", (NotFittedError, other), {"__module__": "mtot"})


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the caller's line however deep in the package this is."""
    frame, stacklevel = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "mtot":
        frame, stacklevel = frame.f_back, stacklevel + 1
    warnings.warn(message, category, stacklevel=stacklevel)


def warn_unless(converged: bool, max_iter: int) -> None:
    if not converged:
        message = f"the fit did not converge in max_iter={max_iter} sweeps: raise max_iter or tol"
        warn(message, ConvergenceWarning)
