"""What every estimator has: parameters, a repr, pickling, and one fitted value."""

from __future__ import annotations

import functools
import inspect
import reprlib
from typing import Any, Self

from mtot._estimators.sklearn_hooks import SklearnHooks
from mtot._exceptions import not_fitted
from mtot._io.old_pickles import without_stand_ins
from mtot._kernels.threads import AtMost


@functools.cache
def _signature_defaults(init: Any) -> dict[str, Any]:
    _self, *parameters = inspect.signature(init).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters}


class Estimator(SklearnHooks):
    """Parameters are stored as given and checked by `fit`, which sets `_fitted` last of all."""

    _fitted: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, by name."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Set constructor arguments, for the next fit, and return the estimator."""
        for name in params:
            if name not in self._defaults():
                raise ValueError(
                    f"{type(self).__name__} has no parameter {name!r}; it has "
                    f"{', '.join(self._defaults())}"
                )
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        shown = {name: reprlib.repr(value) for name, value in self.get_params().items()}
        changed = [
            f"{name}={shown[name]}"
            for name, default in self._defaults().items()
            if shown[name] != reprlib.repr(default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds versioned fields and no private class, so that none can break it."""
        state = dict(vars(self))
        if "_fitted" in state:
            state["_fitted"] = self._to_fields()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A parameter that is newer than the pickle gets its default.
        state = self._mtot_class()._defaults() | without_stand_ins(state)
        if "_fitted" in state:
            state["_fitted"] = self._from_fields(state["_fitted"])
        if type(state.get("n_threads")) is int:
            state["n_threads"] = AtMost(state["n_threads"])
        vars(self).update(state)

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return _signature_defaults(cls.__init__)

    @classmethod
    def _mtot_class(cls) -> type[Estimator]:
        """The nearest mtot class in the MRO, which skips a user's subclasses."""
        return next(c for c in cls.__mro__ if c.__module__.partition(".")[0] == "mtot")

    def _own_params(self) -> dict[str, Any]:
        """The parameters of `_mtot_class`, which a subclass's constructor need not list."""
        return {name: getattr(self, name) for name in self._mtot_class()._defaults()}

    def _to_fields(self) -> dict[str, Any]:
        raise NotImplementedError

    def _from_fields(self, tree: dict[str, Any]) -> Any:
        raise NotImplementedError

    def _require_fit(self) -> Any:
        try:
            return self._fitted
        except AttributeError:
            raise not_fitted(f"this {type(self).__name__} is not fitted yet: call fit") from None
