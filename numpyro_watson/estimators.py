"""scikit-learn estimators over the fits. They take and return NumPy arrays.

They compute in JAX's precision: float32, unless ``numpyro.enable_x64()`` has been called.
"""

import dataclasses
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from numpyro_watson.em.labels import IndependentLabels
from numpyro_watson.em.model import Model
from numpyro_watson.families.components import take
from numpyro_watson.families.registry import FAMILIES, family_named
from numpyro_watson.fit.diagnostics import ConvergenceWarning, warn_unless_converged
from numpyro_watson.fit.prediction import angles, log_prob, open_for, to_axes
from numpyro_watson.fit.results import as_parameters, each_row, family_of, labeller
from numpyro_watson.inputs.arrays import refuse_masked
from numpyro_watson.inputs.checks import check_count, check_option
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import check_enough_rows, check_weights, count_rows
from numpyro_watson.public import diametrical_clustering, fit_mixture
from numpyro_watson.tracing import usual_promotion

try:
    from sklearn import base, exceptions
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        'the estimators need scikit-learn 1.6 or later; run: pip install "scikit-learn>=1.6"'
    ) from error

__all__ = ["DiametricalClustering", "WatsonMixture"]


class _AxialEstimator(base.BaseEstimator):
    """What the two estimators share."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Each row's cluster, of shape ``(n,)``."""
        X = self._rows(X)
        return np.array(self.result_.predict(X))

    def _rows(self, X: ArrayLike, fitting: bool = False) -> Any:
        if not fitting:
            check_is_fitted(self)
        refuse_masked("X", X)
        return validate_data(
            self,
            X,
            reset=fitting,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,  # the fits name the row, and ignore one of weight zero
            ensure_min_features=2 if fitting else 1,
        )

    def _fit(
        self, fit: Callable[..., Any], X: Any, size_name: str, sample_weight: Any, **options: Any
    ) -> np.ndarray:
        """Set the attributes that both have, and return the rows' weights."""
        X = self._rows(X, fitting=True)
        size, weight = check_count(size_name, getattr(self, size_name)), _weights(sample_weight, X)
        check_enough_rows(size_name, size, len(weight), count_rows(len(weight), weight))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = fit(
                _key(check_random_state(self.random_state)),
                X,
                size,
                sample_weight=sample_weight,
                num_restarts=None if self.n_init == "auto" else check_count("n_init", self.n_init),
                num_swaps=None
                if self.n_swaps == "auto"
                else check_count("n_swaps", self.n_swaps, 0),
                max_iter=self.max_iter,
                tol=self.tol,
                progress_bar=True if self.verbose else None,
                **options,
            )
        self.result_ = jax.tree.map(np.array, result)
        self.n_iter_, self.converged_ = int(result.num_iter), bool(result.converged)
        warn_unless_converged(result, self.max_iter, self.tol, exceptions.ConvergenceWarning)
        return weight


@usual_promotion
class WatsonMixture(base.DensityMixin, _AxialEstimator):
    """A mixture of Watson, Bingham or angular Gaussian laws, used like ``GaussianMixture``.

    Rows are scaled to unit length, and their signs are ignored. For Watson components or a low
    rank, they may be sparse.

    Args:
        n_components: the number of components, K.
        n_init, n_swaps: `num_restarts` and `num_swaps` of :func:`fit_mixture`, or ``"auto"``.
        family: ``"watson"``, ``"bingham"`` or ``"angular_gaussian"``.
        rank, background, kind, assignment, method: as for :func:`fit_mixture`.
        shared_concentration, equal_weights, init, max_iter, tol, min_weight: likewise.
        warm_start: start each fit after the first from the last one's result.
        random_state: a seed or a ``RandomState``, for the starts and for :meth:`sample`.
        verbose: show a progress bar.

    Attributes:
        weights_: shape ``(K,)``, falling.
        loc_: the axes, shape ``(K, p)``.
        concentration_, axes_, background_weight_: as for :class:`MixtureFit`.
        lower_bound_: the mean log-likelihood of the rows that were fitted.
        n_iter_, converged_, degenerate_: as for :class:`MixtureFit`.
        result_: the :class:`MixtureFit` itself, which :func:`uncertainty` takes.

    >>> X = [[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0], [0.1, 1.0], [0.0, -3.0]]
    >>> print(WatsonMixture(2, random_state=0).fit_predict(X))
    [0 0 0 1 1]
    """

    # For an estimator that was pickled without them.
    family, rank, background = "watson", None, False

    def __init__(
        self,
        n_components: int = 1,
        *,
        family: str = "watson",
        rank: int | None = None,
        background: bool = False,
        kind: str = "auto",
        assignment: str = "soft",
        method: str = "exact",
        shared_concentration: bool = False,
        equal_weights: bool = False,
        init: Any = "spread",
        n_init: int | str = "auto",
        n_swaps: int | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-7,
        min_weight: float = 0.0,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.family = family
        self.rank = rank
        self.background = background
        self.kind = kind
        self.assignment = assignment
        self.method = method
        self.shared_concentration = shared_concentration
        self.equal_weights = equal_weights
        self.init = init
        self.n_init = n_init
        self.n_swaps = n_swaps
        self.max_iter = max_iter
        self.tol = tol
        self.min_weight = min_weight
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(ValueError):  # `fit` will say what is wrong
            family = family_named(self.family)
            on_wide_rows = family(sys.maxsize, **family.own_options(rank=self.rank))
            tags.input_tags.sparse = not on_wide_rows.needs_matrices
        return tags

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the rows of `X` ``(n, p)``. `y` is ignored."""
        for_real_rows = [name for name, family in FAMILIES.items() if family.num_parts == 1]
        check_option("family", self.family, for_real_rows)  # as scikit-learn is
        weight = self._fit(
            fit_mixture,
            X,
            "n_components",
            sample_weight,
            family=self.family,
            rank=self.rank,
            background=self.background,
            kind=self.kind,
            assignment=self.assignment,
            method=self.method,
            init=getattr(self, "result_", self.init) if self.warm_start else self.init,
            min_weight=self.min_weight,
            shared_concentration=self.shared_concentration,
            equal_weights=self.equal_weights,
        )
        fit = self.result_
        self.weights_, self.loc_, self.concentration_ = fit.weights, fit.loc, fit.concentration
        self.axes_, self.background_weight_ = fit.axes, fit.background_weight
        self.lower_bound_ = float(fit.log_likelihood / weight.sum())
        self.degenerate_ = bool(fit.degenerate)
        family = dataclasses.replace(family_of(fit), shared_concentration=self.shared_concentration)
        model = Model(family, IndependentLabels(equal_weights=self.equal_weights), self.background)
        self._num_parameters = int(model.num_parameters(np.count_nonzero(fit.weights)))
        return self

    def fit_predict(
        self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> np.ndarray:
        """Fit, and label each row; −1 is for the background, and for an ignored bad row."""
        self.fit(X, y, sample_weight)
        return self._each_row(labeller(self.result_), X, sample_weight)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The probability ``(n, K)`` that each row is in each component, then any background."""
        X = self._rows(X)
        return np.array(self.result_.responsibilities(X))

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """The log-density ``(n,)`` of each row's direction."""
        X = self._rows(X)
        return np.array(self.result_.log_prob(X))

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """The mean log-density of the rows."""
        check_is_fitted(self)
        scores = self._each_row(log_prob, X, sample_weight)
        weight = _weights(sample_weight, scores)
        return float(np.average(np.where(weight > 0, scores, 0), weights=weight))

    def bic(self, X: ArrayLike) -> float:
        """The Bayesian information criterion on these rows; lower is better."""
        scores = self.score_samples(X)
        return float(self._num_parameters * np.log(len(scores)) - 2 * scores.sum(dtype=float))

    def aic(self, X: ArrayLike) -> float:
        """Akaike's information criterion on these rows; lower is better."""
        return float(-2 * self.score_samples(X).sum(dtype=float) + 2 * self._num_parameters)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draws ``(n_samples, p)`` in order of their components, and their labels."""
        check_is_fitted(self)
        rng, parameters = check_random_state(self.random_state), as_parameters(self.result_)
        weights = np.asarray(parameters.weights, float)
        n_samples = check_count("n_samples", n_samples)
        size = n_samples * sum(
            leaf[0].size for leaf in (*jax.tree.leaves(parameters), *[self.loc_] * 2)
        )
        require_memory(f"n_samples={n_samples}", size, self.loc_.dtype, "draw fewer at a time")
        sizes = rng.multinomial(n_samples, weights / weights.sum())
        owners = np.repeat(np.arange(len(sizes)), sizes)
        draws = family_of(self.result_).law(take(parameters, owners)).sample(_key(rng))
        return np.array(draws), np.where(owners < len(self.weights_), owners, -1)

    def _each_row(self, function: Callable[..., Any], X: ArrayLike, weight: Any) -> np.ndarray:
        """Unlike the fit's own methods, this lets a row of weight zero be a bad one."""
        X = self._rows(X)
        return np.array(each_row(self.result_, function, X, weight))


@usual_promotion
class DiametricalClustering(
    base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.ClusterMixin, _AxialEstimator
):
    """Groups of rows that are correlated or anti-correlated, used like ``KMeans``.

    The distance from a row to a cluster is the sine of its angle to the axis. Rows may be sparse.

    Args:
        n_clusters: the number of clusters, K.
        init, max_iter, tol: as for :func:`diametrical_clustering`.
        n_init, n_swaps, random_state, verbose: as for :class:`WatsonMixture`.

    Attributes:
        cluster_centers_: the axes, shape ``(K, p)``, in order of falling size.
        labels_: shape ``(n,)``.
        inertia_: the weighted sum of the rows' squared distances to their clusters.
        n_iter_, converged_: as for :class:`DiametricalFit`.
        result_: the :class:`DiametricalFit` itself.

    >>> X = [[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0], [0.1, 1.0], [0.0, -3.0]]
    >>> print(DiametricalClustering(2, random_state=0).fit_predict(X))
    [0 0 0 1 1]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "spread",
        n_init: int | str = "auto",
        n_swaps: int | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-12,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.n_swaps = n_swaps
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        has_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        tags.transformer_tags.preserves_dtype = ["float64"] * has_x64 + ["float32"]
        return tags

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster the rows of `X` ``(n, p)``. `y` is ignored."""
        self._fit(diametrical_clustering, X, "n_clusters", sample_weight, init=self.init)
        self.cluster_centers_, self.labels_ = self.result_.loc, self.result_.labels
        self.inertia_ = -self.score(X, sample_weight=sample_weight)
        self._n_features_out = len(self.cluster_centers_)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The distance ``(n, K)`` from each row to each cluster."""
        return self._distances(X)

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Minus the inertia of these rows."""
        nearest = self._distances(X, sample_weight).min(axis=1)
        weight = _weights(sample_weight, nearest)
        return -float(weight @ np.where(weight > 0, nearest, 0) ** 2)

    def _distances(self, X: ArrayLike, sample_weight: Any = None) -> np.ndarray:
        """Always an array, whereas ``set_output`` can make `transform` return a frame."""
        X = self._rows(X)
        axes = self.cluster_centers_
        return np.sin(np.asarray(to_axes(open_for(X, axes, sample_weight), angles, axes)))


def _key(rng: np.random.RandomState) -> jax.Array:
    return jax.random.key(rng.randint(2**31 - 1))


def _weights(sample_weight: Any, rows: Any) -> np.ndarray:
    given = np.ones(rows.shape[0]) if sample_weight is None else sample_weight
    return np.asarray(check_weights(given, rows.shape[0], np.dtype(float)))
