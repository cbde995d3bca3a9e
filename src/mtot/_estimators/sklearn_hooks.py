"""scikit-learn's estimator protocol. scikit-learn is imported only when a hook is called."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Self

from mtot._extras import import_extra

_UNCHANGED = "$UNCHANGED$"  # scikit-learn's own marker


class SklearnHooks:
    _requested: dict[str, dict[str, Any]]  # by method: plain values, so they pickle anywhere

    def __sklearn_clone__(self: Any) -> Any:
        from sklearn.base import clone

        params = self.get_params(deep=False)
        cloned = type(self)(**{name: clone(value, safe=False) for name, value in params.items()})
        for name in vars(self).keys() & {"_requested", "_sklearn_output_config"}:
            setattr(cloned, name, copy.deepcopy(getattr(self, name)))
        return cloned

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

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

    def get_metadata_routing(self) -> Any:
        """Return the metadata that `fit`, `predict` and `score` ask scikit-learn to route to them.

        `groups` is asked for as the splitter in `cv` asks for it, and else not at all.
        """
        routing = import_extra("sklearn.utils.metadata_routing", "sklearn", "metadata routing")
        requests, given = routing.MetadataRequest(type(self).__name__), self._requests()
        splitter = routing.get_routing_for_object(getattr(self, "cv", None))
        defaults = {"groups": splitter.split.requests.get("groups") or False}
        for method in "fit", "predict", "score":
            for name in self._metadata_of(method):
                alias = given.get(method, {}).get(name, defaults.get(name))
                getattr(requests, method).add_request(param=name, alias=alias)
        return requests

    def set_fit_request(self, **requests: bool | str | None) -> Self:
        """Say which metadata scikit-learn should route to `fit`, and return the estimator.

        Parameters
        ----------
        **requests : bool, str or None
            For `sample_weight` and, in `MTOTCV`, `groups`: True to receive it, False not to, a
            string to receive it under that alias, and None to make passing it an error.

        Examples
        --------
        >>> import sklearn
        >>> from mtot import MTOTCV
        >>> with sklearn.config_context(enable_metadata_routing=True):
        ...     model = MTOTCV().set_fit_request(groups=True)
        """
        return self._set_requests("fit", requests)

    def set_predict_request(self, **requests: bool | str | None) -> Self:
        """As `set_fit_request`, for the `labels` and the `out` of `predict`."""
        return self._set_requests("predict", requests)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """As `set_fit_request`, for the `sample_weight` of `score`."""
        return self._set_requests("score", requests)

    def _metadata_of(self, method: str) -> list[str]:
        parameters = inspect.signature(getattr(self, method)).parameters
        return [name for name in ("sample_weight", "groups", "labels", "out") if name in parameters]

    def _requests(self) -> dict[str, dict[str, Any]]:
        return dict(getattr(self, "_requested", {}))

    def _set_requests(self, method: str, requests: dict[str, Any]) -> Self:
        check_requests(requests, self._metadata_of(method), f"set_{method}_request")
        changed = {name: alias for name, alias in requests.items() if alias != _UNCHANGED}
        given = self._requests()
        self._requested = given | {method: given.get(method, {}) | changed}
        return self


def check_requests(requests: Mapping[str, Any], known: Sequence[str], owner: str) -> None:
    sklearn = import_extra("sklearn", "sklearn", owner)
    if not sklearn.get_config()["enable_metadata_routing"]:
        raise RuntimeError(f"{owner} needs sklearn.set_config(enable_metadata_routing=True)")
    for name, alias in requests.items():
        if name not in known:
            raise TypeError(f"{owner} takes {list(known)}, got {name!r}")
        is_alias = isinstance(alias, str) and (alias.isidentifier() or alias == _UNCHANGED)
        if not (is_alias or alias is None or isinstance(alias, bool)):
            raise ValueError(f"{name} must be True, False, None or an alias, got {alias!r}")
