"""scikit-learn's estimator protocol, without importing scikit-learn."""

from __future__ import annotations

import functools
import inspect
import reprlib
from typing import Any, Self

from mtot._exceptions import not_fitted


@functools.cache
def _signature_defaults(init: Any) -> dict[str, Any]:
    _self, *parameters = inspect.signature(init).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters}


class Estimator:
    """Parameters are stored as given and checked by `fit`, which sets `_state` as its last act."""

    _state: Any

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

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
            transformer_tags=TransformerTags() if hasattr(self, "transform") else None,
            input_tags=InputTags(
                three_d_array=True, allow_nan=getattr(self, "missing", None) == "impute"
            ),
        )

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return _signature_defaults(cls.__init__)

    def _fitted_state(self) -> Any:
        try:
            return self._state
        except AttributeError:
            raise not_fitted(f"this {type(self).__name__} is not fitted yet: call fit") from None
