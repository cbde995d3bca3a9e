"""The estimator with fixed hyperparameters."""

from __future__ import annotations

from typing import Any, Self

from mtot._estimators.aligning import aligned_training_data
from mtot._estimators.regressor import Regressor
from mtot._estimators.training import fit_at_given_ranks
from mtot._exceptions import warn_unless
from mtot._kernels.threads import thread_budget


class MTOT(Regressor):
    """Multiple tensor-on-tensor regression at given ranks and penalties.

    The model is ``y = intercept + sum_j contract(X_j, B_j)``. Each coefficient ``B_j`` is a core
    multiplied by its input's bases and by output bases that all inputs share.

    Arguments that apply per input take one value for all, or a list or dict with one entry for
    each. An entry that applies per mode is one value for all modes, or a tuple.

    Parameters
    ----------
    input_ranks : int, tuple, list, dict or None, default=None
        Per input and per mode. Ranks are upper bounds, lowered to the mode's size and numerical
        rank. None leaves a mode whole, with the identity as its basis. ``[2, 3]`` is rank 2 for the
        first input and 3 for the second, unlike in `MTOTCV`.
    output_ranks : int, tuple or None, default=None
        The same, per mode of the response.
    alpha : float, default=0.0
        Ridge penalty. Penalties act on inputs scaled to unit total variance, against the loss per
        sample, so they do not depend on units or on the sample count.
    smoothing : float or tuple, default=0.0
        Per mode of the response, the penalty on second differences of the inputs' effects.
    l1 : float, default=0.0
        Lasso penalty on the cores, in units of the response's total standard deviation.
    group_l1 : float, default=0.0
        Penalty on the norm of each input's core, in the same units. It drops whole inputs, and
        at 1 drops all.
    input_weights : float, list, dict or None, default=None
        Per input, a factor on its scale: a heavier input is penalised less, and 0 leaves it out.
    input_smoothing : float, tuple, list or dict, default=0.0
        Per input and per mode, the weight of the coefficient's second differences in the
        penalties, relative to its norm.
    input_basis : {"tucker", "hosvd", "identity"}, matrices, list or dict, default="tucker"
        Per input, where its bases come from. Give your own as one (size, rank) matrix per mode.
        A rank on ``"identity"`` keeps the first positions.
    scale_inputs : bool, int, tuple, list or dict, default=False
        Per input, standardize entries that have unrelated units. True divides each entry by its
        standard deviation. A mode, or a tuple of modes, does so for each channel along them. Modes
        are the array's axes: 1 is the first after the samples, and -1 the last.
    scale_output : bool, int or tuple, default=False
        The same for the response, whose loss is then in those units. Predictions, intervals and
        coefficients are always in the data's own units.
    fit_intercept : bool, default=True
        Whether to centre the data. False gives the paper's model.
    solver : {"auto", "joint", "bcd", "hosvd"}, default="auto"
        ``"bcd"`` is the paper's sweep, one core at a time. ``"joint"`` solves all the cores as
        one block, in far fewer sweeps. ``"auto"`` is that, unless `l1` or `group_l1` needs
        ``"bcd"``. ``"hosvd"`` keeps the output bases that the others start from.
    missing : {"raise", "impute"}, default="raise"
        With ``"impute"``, NaN and masked entries of the response are left out of the loss, and
        those of an input are imputed from a model of that input.
    robust : bool, default=False
        Exclude training samples with an outlying value or residual, and fit the rest.
        `outliers_` then says which they were.
    align : {"auto", "pad", "stretch"} or None, default=None
        Take inputs that are runs of unequal length: lists of arrays of channels x time, or lists
        or dicts of data frames with time stamps. ``"pad"`` keeps the clock, and holds a run's last
        value. ``"stretch"`` makes all runs as long, and adds their duration as a channel.
        ``"auto"`` takes whichever gives ridge regression less held-out error.
    tol : float, default=1e-6
        Stop when a sweep lowers the loss by less than this fraction of it.
    max_iter : int, default=100
        The most sweeps; reaching it gives a `ConvergenceWarning`.
    n_threads : int or None, default=None
        By default, as many as the CPU affinity and the BLAS thread limit allow. Fits are the same
        for any number.

    Attributes
    ----------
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
        With ``robust=True``, which training samples were excluded as outliers.
    loss_curve_, n_iter_, converged_ : ndarray, int, bool
        The loss after each sweep, their number, and whether it converged.
    n_features_in_, feature_names_in_ : int, ndarray
        As in scikit-learn.

    See Also
    --------
    MTOTCV : Chooses the ranks and penalties, and can add nonlinear members.
    mtot.load : Reads a saved model.

    Examples
    --------
    >>> from mtot import MTOT, datasets
    >>> study = datasets.make_waveform(seed=0)
    >>> model = MTOT({"curve": 2, "image": (3, 3)}, output_ranks=3)
    >>> model.fit(study.X_train, study.y_train).cores_["image"].shape
    (3, 3, 3, 3)
    """

    __module__ = "mtot"

    def __init__(
        self,
        input_ranks: Any = None,
        output_ranks: Any = None,
        *,
        alpha: float = 0.0,
        smoothing: Any = 0.0,
        l1: float = 0.0,
        group_l1: float = 0.0,
        input_weights: Any = None,
        input_smoothing: Any = 0.0,
        input_basis: Any = "tucker",
        scale_inputs: Any = False,
        scale_output: Any = False,
        fit_intercept: bool = True,
        solver: str = "auto",
        missing: str = "raise",
        robust: bool = False,
        align: str | None = None,
        tol: float = 1e-6,
        max_iter: int = 100,
        n_threads: int | None = None,
    ) -> None:
        self.input_ranks = input_ranks
        self.output_ranks = output_ranks
        self.alpha = alpha
        self.smoothing = smoothing
        self.l1 = l1
        self.group_l1 = group_l1
        self.input_weights = input_weights
        self.input_smoothing = input_smoothing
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. If this fails or is interrupted, an earlier fit stays as it was.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            Each input of shape (n_samples, ...); (n_samples,) is one scalar. Memory maps, and
            HDF5, Zarr and Dask arrays are read block by block. Categorical and text columns become
            one indicator per category. With `align`, an input may be runs of unequal length.
        y : array of shape (n_samples, ...)
            The response.
        sample_weight : array of shape (n_samples,), optional
            The relative importance of each sample. The loss, the held-out errors and the
            coverage of intervals are all means under these weights. Zero leaves a sample out.

        Returns
        -------
        self

        Examples
        --------
        >>> from mtot import MTOT
        >>> MTOT().fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0]).coefficient()
        array([2.])
        """
        params = self._own_params()
        with thread_budget(self.n_threads):
            schema, samples, aligner, _ = aligned_training_data(X, y, sample_weight, None, params)
            fitted = fit_at_given_ranks(schema, samples, sample_weight, params)
        warn_unless(fitted.converged, self.max_iter)
        self._fitted = fitted.aligned_by(aligner)
        return self
