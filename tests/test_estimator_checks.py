"""scikit-learn's own checks. Each exception passes once its stated cause is taken away."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.utils.estimator_checks import check_estimator, estimator_checks_generator

from numpyro_watson.estimators import DiametricalClustering, WatsonMixture

# Their tables have a row of zeros, which has no direction and is refused.
ZERO_ROWS = {
    "check_estimators_dtypes",
    "check_estimator_sparse_tag",
    "check_estimator_sparse_array",
    "check_estimator_sparse_matrix",
}
# They compare distances to 1e-7, which float32 does not resolve.
NEED_FLOAT64 = {
    "check_sample_weight_equivalence_on_dense_data",
    "check_sample_weight_equivalence_on_sparse_data",
}


class FillsZeroRows:
    def _rows(self, X, fitting=False):
        X = super()._rows(X, fitting)
        filler = np.outer(abs(X) @ np.ones(X.shape[1]) == 0, np.ones(X.shape[1], X.dtype))
        return X + (scipy.sparse.csr_array(filler) if scipy.sparse.issparse(X) else filler)


class FilledMixture(FillsZeroRows, WatsonMixture):
    # The sparse checks also take whatever has this method for a classifier.
    predict_proba = property()


class FilledClustering(FillsZeroRows, DiametricalClustering):
    pass


def run_checks(estimator, names):
    chosen = [
        pair for pair in estimator_checks_generator(estimator) if pair[1].func.__name__ in names
    ]
    assert {check.func.__name__ for _, check in chosen} == names
    for instance, check in chosen:
        check(instance)


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(
    ("estimator", "exceptions"),
    [(WatsonMixture(), ZERO_ROWS), (DiametricalClustering(2), ZERO_ROWS | NEED_FLOAT64)],
    ids=["mixture", "clustering"],
)
@pytest.mark.filterwarnings("default")
def test_all_but_the_listed_checks_pass(estimator, exceptions):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert failed.keys() <= exceptions, failed
    assert sum(r["status"] == "passed" for r in results) > 35


@pytest.mark.slow
@pytest.mark.release
def test_the_checks_with_zero_rows_pass_without_them():
    for estimator in (FilledMixture(), FilledClustering(2)):
        run_checks(estimator, ZERO_ROWS)


@pytest.mark.slow
def test_weights_equal_repeats_in_float64(x64):
    run_checks(DiametricalClustering(2), NEED_FLOAT64)
