"""The estimator that chooses its own hyperparameters."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

from mtot._arguments import check_flag
from mtot._estimators.aligning import aligned_training_data
from mtot._estimators.regressor import Regressor
from mtot._estimators.training import search_and_fit
from mtot._exceptions import warn_unless
from mtot._extras import import_extra
from mtot._kernels.threads import thread_budget


class MTOTCV(Regressor):
    """Multiple tensor-on-tensor regression, with ranks and penalties chosen by cross-validation.

    The near-best candidates are averaged into one Tucker model, which predicts at the cost of one.
    In the arguments, a list holds candidates, and a tuple is one candidate with a value per mode.
    The fitted bases, cores and ranks are those of the average.

    Parameters
    ----------
    input_ranks : int, tuple, list, dict, "halving" or None, default=None
        Candidates that each input chooses from; or a dict or list of lists, with candidates for
        each input. So ``[2, 3]`` lets every input have rank 2 or 3, and what `MTOT` means by it is
        ``[[2], [3]]`` here. None is full rank and, but for a curve, the powers of two.
        ``"halving"`` is the paper's grid, and ``[None]`` is full rank alone.
    output_ranks : int, tuple, list, "halving" or None, default=None
        Candidates for the response. By default each mode chooses its own rank.
    alphas : float, list or "auto", default="auto"
        Ridge penalties. Here and below, a single number fixes the value.
    smoothing : float, tuple, list or "auto", default="auto"
        Roughness penalties, from which each mode of the response chooses its own.
    l1, group_l1 : float or list, default=0.0
        Lasso and group lasso penalties.
    input_weights : list, "auto" or None, default="auto"
        Weights from which each input chooses its own. None weighs all alike.
    input_smoothing : float, list or "auto", default="auto"
        Roughness penalties from which each input chooses its own. By default they choose alike.
    nonlinear : bool, default=False
        Add Gaussian-process members, on the inputs' scores, to the average. They learn which
        settings matter, and on what scale, such as a logarithmic one. They cost time at fit and at
        predict. Above 3000 samples, one member uses 2000 as landmarks.
    average : bool, default=True
        False refits only the winner, which is then ``MTOT(**best_params_)``, or the best
        nonlinear member if that has less error.
    search : {"auto", "grid", "stepwise"}, default="auto"
        Try every combination, or vary one hyperparameter at a time; both fit each candidate on
        each fold. ``"auto"`` runs a faster search, whose errors are only close to those of refits,
        if no grid, solver or basis is given. Otherwise it tries all, if they are at most 1000.
    cv : int, splitter or list of (train, test) indices, default=5
        An int makes that many contiguous folds, of whole groups if `fit` is given `groups`; rows
        in sorted or grid order are shuffled. The default of 5 falls to the number of groups or
        samples, where that is less.
    input_basis : {"hosvd", "tucker", "identity"}, matrices, list or dict, default="hosvd"
        As for `MTOT`. The default bases are nested, so one decomposition serves every rank.
    scale_inputs : "auto", bool, int, tuple, list or dict, default="auto"
        As for `MTOT`. ``"auto"`` tries it along the mode whose channels' standard deviations
        differ most, and keeps it if that clearly lowers the held-out error.
    scale_output : bool, int or tuple, default=False
        As for `MTOT`. The held-out errors are then in units of the channels' variances.
    fit_intercept : bool, default=True
        Whether to centre the data.
    solver : {"hosvd", "auto", "joint", "bcd"}, default="hosvd"
        As for `MTOT`. The default does not iterate, so one solve serves every output rank.
    missing : {"raise", "impute"}, default="raise"
        Whether NaN is an error or a missing value, as for `MTOT`.
    robust : bool, default=False
        Set aside outliers, as for `MTOT`.
    align : {"auto", "pad", "stretch"} or None, default=None
        Take runs of unequal length, as for `MTOT`. `best_params_` has the way that was taken.
    tol : float, default=1e-6
        For a solver that iterates, as for `MTOT`.
    max_iter : int, default=100
        Likewise.
    n_threads : int or None, default=None
        As for `MTOT`.
    progress : bool, default=False
        Show a progress bar; needs tqdm.

    Attributes
    ----------
    best_params_, best_score_ : dict, float
        The linear winner's arguments for `MTOT`, and minus its held-out error. Neither knows of
        the nonlinear members.
    expected_score_ : float
        The R² to expect on new samples, of the whole model. This compares nonlinear fits.
    cv_results_ : dict
        Columns for a DataFrame, with a row for each candidate that was scored.
    search_ : {"grid", "stepwise"}
        The search that ran.
    linear_ : MTOTCV
        The model without its nonlinear members.
    input_ranks_, output_ranks_ : tuple, or one for each input
        The ranks in use.
    input_bases_, output_bases_ : list of ndarray, or one for each input
        A (size, rank) matrix for each mode.
    cores_ : dict or list of ndarray
        Each input's core, of shape ``(*its ranks, *output ranks)``.
    coef_ : ndarray of shape (n_outputs, n_features)
        All the coefficients, flat. `coefficient` gives one input's in its own shape.
    intercept_ : ndarray
        Shaped like one response.
    outliers_ : ndarray of shape (n_samples,)
        With ``robust=True``, which training samples were set aside.
    loss_curve_, n_iter_, converged_ : ndarray, int, bool
        The loss after each sweep, their number, and whether it settled.
    n_features_in_, feature_names_in_ : int, ndarray
        As in scikit-learn.

    See Also
    --------
    MTOT : One fit at given ranks and penalties.
    mtot.load : Reads a saved model.

    Examples
    --------
    >>> from mtot import MTOTCV, datasets
    >>> study = datasets.make_jump(seed=0)
    >>> model = MTOTCV().fit(study.X_train, study.y_train)
    >>> model.score(study.X_test, study.y_test) > 0.9
    True
    """

    __module__ = "mtot"

    def __init__(
        self,
        input_ranks: Any = None,
        output_ranks: Any = None,
        *,
        alphas: Any = "auto",
        smoothing: Any = "auto",
        l1: Any = 0.0,
        group_l1: Any = 0.0,
        input_weights: Any = "auto",
        input_smoothing: Any = "auto",
        nonlinear: bool = False,
        average: bool = True,
        search: str = "auto",
        cv: Any = 5,
        input_basis: Any = "hosvd",
        scale_inputs: Any = "auto",
        scale_output: Any = False,
        fit_intercept: bool = True,
        solver: str = "hosvd",
        missing: str = "raise",
        robust: bool = False,
        align: str | None = None,
        tol: float = 1e-6,
        max_iter: int = 100,
        n_threads: int | None = None,
        progress: bool = False,
    ) -> None:
        self.input_ranks = input_ranks
        self.output_ranks = output_ranks
        self.alphas = alphas
        self.smoothing = smoothing
        self.l1 = l1
        self.group_l1 = group_l1
        self.input_weights = input_weights
        self.input_smoothing = input_smoothing
        self.nonlinear = nonlinear
        self.average = average
        self.search = search
        self.cv = cv
        self.input_basis = input_basis
        self.scale_inputs = scale_inputs
        self.scale_output = scale_output
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.missing = missing
        self.robust = robust
        self.align = align
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.progress = progress

    @classmethod
    def paper(cls, cv: Any = 5, solver: str = "auto") -> Self:
        """Build the paper's procedure: the halving grid, converged fits, and one winner.

        There is no intercept and no penalty. A grid of more than 1000 points is searched one
        input at a time, which `search_` then records.

        Parameters
        ----------
        cv : int, splitter or list of (train, test) indices, default=5
            The folds.
        solver : {"auto", "bcd"}, default="auto"
            ``"bcd"`` runs the paper's Algorithm 1. The default solves for all the cores at once,
            which reaches the same loss in far fewer sweeps.

        Returns
        -------
        MTOTCV

        Examples
        --------
        >>> from mtot import MTOTCV, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> MTOTCV.paper().fit(study.X_train, study.y_train).output_ranks_
        (3, 3)
        """
        return cls(
            "halving",
            "halving",
            alphas=0.0,
            smoothing=0.0,
            input_weights=None,
            input_smoothing=0.0,
            average=False,
            cv=cv,
            input_basis="tucker",
            scale_inputs=False,
            fit_intercept=False,
            solver=solver,
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Search, then refit on all samples. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        X, y, sample_weight
            As for `MTOT.fit`.
        groups : array of shape (n_samples,), optional
            Labels of samples that belong together, and so stay on one side of each split.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from mtot import MTOTCV, datasets
        >>> study = datasets.make_jump(seed=0)
        >>> lots = np.arange(400) // 25
        >>> MTOTCV(cv=4).fit(study.X_train, study.y_train, groups=lots).search_
        'stepwise'
        """
        params = self._own_params()
        if isinstance(self.cv, Iterator):  # it may be needed again
            params["cv"] = list(self.cv)
        with thread_budget(self.n_threads), _progress(self.progress) as tick:
            schema, samples, aligner, way = aligned_training_data(
                X, y, sample_weight, groups, params
            )
            params["align"] = way
            fitted = search_and_fit(schema, samples, sample_weight, groups, params, tick)
        warn_unless(fitted.converged, self.max_iter)
        self._fitted = fitted.aligned_by(aligner)
        return self

    @property
    def linear_(self) -> MTOTCV:
        """The linear part, as an estimator of its own.

        It is what ``nonlinear=False`` would have fitted, unless ``robust=True``: the outliers are
        then those of the whole model.

        With nonlinear members, only this has `coefficient`, `coef_`, `cores_` and `contributions`.
        The bases, the ranks, `transform` and the search's results describe it too. It leaves out
        what `update` has learned.
        """
        linear = MTOTCV(**self._own_params()).set_params(nonlinear=False)
        linear._fitted = self._require_fit().linear_part()
        return linear

    @property
    def best_params_(self) -> dict[str, Any]:
        """The arguments of `MTOT` for the winner.

        That is the candidate with the least error, of those that do not sacrifice the response's
        small entries. ``MTOT(**best_params_)`` is always linear: it drops any nonlinear members,
        and can have a thousand times their error. To keep them, fit this estimator again.
        """
        return copy.deepcopy(dict(self._require_fit().search.best))

    @property
    def best_score_(self) -> float:
        """Minus the winner's ``mean_error``, so that higher is better, as in scikit-learn.

        It is that of the linear part. To compare nonlinear fits, use `expected_score_`.
        """
        return -float(self._require_fit().search.error)

    @property
    def expected_score_(self) -> float:
        """The R² to expect on new samples, from the held-out errors of the model that predicts.

        It includes any nonlinear members, but not what `update` has learned. It is NaN for a
        constant response, and for a model from a release that did not store it.
        """
        r_squared = self._require_fit().statistics.get().r_squared
        return math.nan if r_squared is None else float(r_squared)

    @property
    def cv_results_(self) -> dict[str, Any]:
        """Columns for a DataFrame, with one row for each candidate that was scored.

        They are its hyperparameters, ``mean_error`` (the mean squared error of a held-out entry),
        ``split0_error`` and so on, its ``rank``, and its ``weight`` in the model. The winner has
        rank 1; candidates that would sacrifice small entries come last. In the default search, the
        errors are estimates of those of refits, and the model is close to their weighted sum.
        """
        return copy.deepcopy(dict(self._require_fit().search.results))

    @property
    def search_(self) -> str:
        """Whether the whole ``"grid"`` was tried, or a ``"stepwise"`` search ran."""
        return str(self._require_fit().search.search)


@contextlib.contextmanager
def _progress(show: Any) -> Iterator[Callable[[], object]]:
    """A function to call for each fit that the search makes."""
    if not check_flag(show, "progress"):
        yield lambda: None
        return
    with import_extra("tqdm.auto", "progress", "progress=True").tqdm(
        desc="MTOTCV", unit=" fits"
    ) as bar:
        yield bar.update
