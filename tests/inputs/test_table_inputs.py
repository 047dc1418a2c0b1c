"""Every public function that takes rows reads all ordinary forms alike, and names every fault."""

import dataclasses
from decimal import Decimal
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import log_density
from samples import changed, mixture, unit

import numpyro_watson as nw
from numpyro_watson import estimators, plot

KEY = jax.random.key(0)
ROWS, LABELS, LOC = mixture(3, (30.0, 50.0), (12, 8))
X = (100 * ROWS).round()  # whole numbers, which every type below holds exactly
UNIT, ONES = unit(X), np.ones(20)
SITES = {"weights": np.array([0.6, 0.4]), "loc": LOC, "concentration": np.array([30.0, 50.0])}


@cache
def fitted(has_x64):
    return nw.fit_mixture(KEY, X, 2)


def fit():
    return fitted(jax.config.jax_enable_x64)


@pytest.fixture(autouse=True, scope="module")
def _fit_before_any_tracing():
    fit()  # or the cache could keep a tracer


def posterior():
    samples = {name: value[None, None] for name, value in SITES.items()}
    return nw.Posterior(samples, np.zeros((1, 1)), np.zeros((1, 1), bool), [0], True, "gibbs")


def drawn(picture, *arguments):
    def lines(x, **options):
        ax = picture(x, *(make() for make in arguments), **options, ax=Figure().subplots())
        return np.nan_to_num(np.concatenate([line.get_xydata() for line in ax.lines]))

    return lines


def joint(model, x, *arguments, sites):
    return log_density(model, (x, *arguments), {}, sites)[0]


FITS = {
    "fit_watson": nw.fit_watson,
    "fit_bingham": nw.fit_bingham,
    "fit_mixture": lambda x, **o: nw.fit_mixture(KEY, x, 2, **o),
    "select_mixture": lambda x, **o: nw.select_mixture(KEY, x, [2], **o).best,
    "diametrical_clustering": lambda x, **o: nw.diametrical_clustering(KEY, x, 2, **o),
}
WEIGHTED = FITS | {
    "homogeneity": lambda x, **o: nw.homogeneity(x, LABELS, LOC, **o),
    "silhouette": lambda x, **o: nw.silhouette(x, LABELS, LOC, **o),
    "uncertainty": lambda x, **o: nw.uncertainty(x, fit(), **o),
    "bingham_test": nw.bingham_test,
    "symmetry_test": nw.symmetry_test,
}
WEIGHTED_FRONTS = {
    "WatsonMixture": lambda x, **o: estimators.WatsonMixture(2, random_state=0).fit(x, **o).loc_,
    "DiametricalClustering": lambda x, **o: (
        estimators.DiametricalClustering(2, random_state=0).fit(x, **o).cluster_centers_
    ),
    "find_sets": lambda x, **o: abs(nw.find_sets(KEY, x, **o).loc),
    "stereonet": drawn(plot.stereonet),
    "quantiles": drawn(plot.quantiles, fit),
}
TRACEABLE = WEIGHTED | {
    "equality_test": lambda x: nw.equality_test(KEY, x, LABELS, num_replicates=9),
    "responsibilities": lambda x: fit().responsibilities(x),
    "log_prob": lambda x: fit().log_prob(x),
    "Posterior.responsibilities": lambda x: posterior().responsibilities(x),
    "to_trend_plunge": nw.to_trend_plunge,
}
ALL = TRACEABLE | WEIGHTED_FRONTS
ALL |= {
    "predict": lambda x: fit().predict(x),
    "separation": lambda x: nw.separation(np.arange(20), x),
    "watson_model": lambda x: joint(
        nw.watson_model, x, sites={"loc": LOC[0], "concentration": 3.0}
    ),
    "mixture_model": lambda x: joint(nw.mixture_model, x, 2, sites=SITES),
    "summarize_axes": lambda x: nw.summarize_axes(x, sample_ndims=1),
    "align_axes": lambda x: np.sign(nw.align_axes(x, sample_ndims=1)),
    "heat_map": drawn(plot.heat_map, fit),
}
ONLY_REFUSALS = {
    "sample_posterior": lambda x: nw.sample_posterior(KEY, x, 2),
    "contours": plot.contours,
    "terzaghi_weights": lambda x: nw.terzaghi_weights(x, [0, 0, 1]),
    "cones": lambda x: plot.cones(x, 10),
}


def numbers(result):
    if hasattr(result, "num_iter"):  # which rounding may change
        result = dataclasses.replace(result, num_iter=0)
    if hasattr(result, "aic"):  # which is a difference, and can be near zero
        result = dataclasses.replace(result, aic=0)
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(result)])


def ordinary_forms(folder):
    np.save(folder / "x.npy", X.astype(">f4"))
    frame = pd.DataFrame(X, columns=["east", "north", "up"])
    forms = {str(kind): X.astype(kind) for kind in ("i1", "f2", ">f4", ">f8", ">i2", "g", "O")}
    forms |= {f"rows of {size}": np.float32(UNIT * size) for size in (1e-30, 1e30, 3e38)}
    return forms | {
        "rows of 1e300": X * 1e300,
        "rows of 1e-310": X * 1e-310,
        "lists": X.tolist(),
        "list of rows": list(X),
        "decimals": [[Decimal(entry) for entry in row] for row in X],
        "Fortran": np.asfortranarray(X),
        "strided": np.repeat(X, 2, axis=1)[:, ::2],
        "nothing masked": np.ma.array(X),
        "memory map": np.load(folder / "x.npy", mmap_mode="r"),
        "frame": frame,
        "nullable": frame.astype({"east": "Int64", "north": "Float32"}),
        "JAX": jnp.asarray(X),
        "bfloat16": jnp.asarray(X, jnp.bfloat16),
        "bfloat16 on the host": np.asarray(jnp.asarray(X, jnp.bfloat16)),
    }


def assert_forms_agree(function, folder):
    expected = numbers(function(X))
    for name, x in ordinary_forms(folder).items():
        before = np.array(x)
        assert_allclose(numbers(function(x)), expected, rtol=1e-3, atol=1e-3, err_msg=name)
        assert_array_equal(x, before, name)


@pytest.mark.parametrize("name", ALL)
def test_ordinary_forms_give_one_answer(name, tmp_path):
    assert_forms_agree(ALL[name], tmp_path)


@pytest.mark.parametrize("name", ["fit_watson", "bingham_test", "log_prob", "to_trend_plunge"])
def test_ordinary_forms_give_one_answer_with_x64(name, tmp_path, x64):
    assert_forms_agree(ALL[name], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.release
def test_traced_rows_of_any_length_give_one_answer(name):
    function = jax.jit(TRACEABLE[name])
    expected = function(np.float32(UNIT))
    for size in (2.0**-100, 2.0**100, 2.0**127):
        assert_allclose(numbers(function(np.float32(UNIT * size))), numbers(expected), 1e-3, 1e-5)


BAD_ROWS = [
    (changed(X, ([4, 9], 1), np.nan), "NaN.*first at row 4"),
    (changed(X, (5, 0), -np.inf), "infinite.*first at row 5"),
    (changed(X, 6, 0), "of zeros.*first at row 6"),
]
MASKED = np.ma.masked_invalid(changed(X, (3, 1), np.nan))
BAD_CELLS = [
    (MASKED, "masked entries.*row 3, column 1"),
    (list(MASKED), "masked entries.*row 3, column 1"),
    (changed(X + 0j, (7, 2), 1j), "complex.*row 7, column 2"),
    (X + 0j, "complex"),
    (changed(X.astype(object), (8, 1), "n/a").tolist(), "has 'n/a'.*row 8, column 1"),
    (changed(X.astype(object), (8, 1), None), "None.*row 8, column 1"),
    (pd.DataFrame(X).assign(site="quarry"), "has 'quarry'.*row 0, column 3"),
    (pd.DataFrame(MASKED).astype("Float64"), "(<NA>|NaN).*row 3"),
    (X.astype(str), "must hold numbers"),
    (X.astype("m8[s]"), "must hold numbers"),
    ([[1, 2, 3], [4, 5]], "not a rectangular array"),
]
BAD_WEIGHTS = [
    (changed(ONES, 2, -1), r"sample_weight is negative \(first at row 2"),
    (changed(ONES, 3, np.nan), r"sample_weight is NaN or infinite \(first at row 3"),
    (changed(ONES, 3, np.inf), "sample_weight is NaN or infinite"),
    (0 * ONES, "sample_weight is zero in every row"),
]
TAKE_COMPLEX = ["diametrical_clustering", "homogeneity", "silhouette", "separation"]
TAKE_COMPLEX += ["summarize_axes", "align_axes"]
BAD_WEIGHT_FORMS = [
    (ONES[1:], r"sample_weight must have shape \(20,\)"),
    (ONES + 1j, "sample_weight is complex"),
    (np.ma.masked_less(np.arange(20), 1), "sample_weight has masked entries"),
    (1e300 * ONES, "sample_weight must be rescaled"),
]


@pytest.mark.parametrize("name", ALL | ONLY_REFUSALS)
def test_concrete_faults_are_named(name):
    function, is_estimator = (ALL | ONLY_REFUSALS)[name], name in estimators.__all__
    # scikit-learn converts the cells itself, and has its own words for their faults.
    for x, message in BAD_ROWS + BAD_CELLS[: 2 if is_estimator else None]:
        if "complex" in message and name in TAKE_COMPLEX:
            continue
        with pytest.raises(ValueError, match=rf"^(x|X|loc|draws) .*{message}"):
            function(x)
    with pytest.raises(ValueError, match=r"columns|shape"):
        function(X[:, :1])


@pytest.mark.parametrize("name", [*WEIGHTED, *WEIGHTED_FRONTS])
def test_bad_weights_and_shapes_are_named(name):
    for weight, message in BAD_WEIGHTS + BAD_WEIGHT_FORMS:
        with pytest.raises(ValueError, match=message):
            ALL[name](X, sample_weight=weight)
    with pytest.raises(ValueError, match=r"x has no rows|0 sample"):
        ALL[name](X[:0])
    with pytest.raises(ValueError, match=r"shape"):
        ALL[name](X[0])


@pytest.mark.parametrize("name", [*WEIGHTED, *WEIGHTED_FRONTS])
def test_a_row_of_weight_zero_is_ignored_whatever_it_holds(name):
    weight = changed(ONES, 6, 0)
    function = ALL[name]
    if name == "uncertainty":
        own = nw.fit_mixture(KEY, X, 2, sample_weight=weight)
        function = lambda x, **options: nw.uncertainty(x, own, **options)  # noqa: E731
    results = [function(changed(X, 6, bad), sample_weight=weight) for bad in (0, np.nan, np.inf)]
    assert np.isfinite(numbers(results[0])).all()
    assert_array_equal(numbers(results[1]), numbers(results[0]))
    assert_array_equal(numbers(results[2]), numbers(results[0]))


def assert_spoiled(result, rows=...):
    assert not getattr(result, "converged", False)
    floats = [leaf for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"]
    assert all(np.isnan(leaf[rows if leaf.shape[:1] == (20,) else ...]).all() for leaf in floats)


@pytest.mark.parametrize("name", TRACEABLE)
def test_traced_faults_give_nan(name):
    options = {"sample_weight": ONES} if name in WEIGHTED else {}
    function = jax.jit(TRACEABLE[name])
    assert np.isfinite(numbers(function(X, **options))).all()
    for (x, _), row in zip(BAD_ROWS, (4, 5, 6), strict=True):
        assert_spoiled(function(x, **options), row)
    for weight, _ in BAD_WEIGHTS if name in WEIGHTED else []:
        assert_spoiled(function(X, sample_weight=weight))


@pytest.mark.parametrize(
    "name", ["predict", "responsibilities", "log_prob", "Posterior.responsibilities", "uncertainty"]
)
def test_new_rows_must_have_the_fitted_width(name):
    with pytest.raises(ValueError, match="x has 2 columns, but the axes have 3"):
        ALL[name](X[:, :2])
