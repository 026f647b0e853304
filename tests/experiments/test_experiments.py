import matplotlib.figure
import numpy as np
import pytest
import xarray as xr
from helpers import METHODS, NONLINEAR_METHODS, dct_matrix
from numpy.testing import assert_allclose

import largeframes as lf


def rates(results, last):
    mean = results.error.mean("trial")
    return (mean.sel(iteration=last) / mean.sel(iteration=1)) ** (1 / (last - 1))


def test_the_papers_rates_with_erasures():
    results = lf.experiments.erasures()
    assert dict(results.error.sizes) == {"algorithm": 2, "trial": 1000, "iteration": 51}
    assert_allclose(rates(results, 15), [0.64, 0.47], atol=0.02)
    assert_allclose(results.error.sel(iteration=0), 1)
    assert_allclose(results.error.sel(iteration=50).mean("trial"), 7.4e-7, rtol=0.03)


def test_the_papers_rates_with_saturation():
    assert_allclose(rates(lf.experiments.saturation(), 50), [0.85, 0.74], atol=0.02)


def test_each_trial_is_a_dense_solve_on_its_own_frame():
    results = lf.experiments.erasures(noise=1e-3, methods="greedy", trials=3, seed=5, iterations=10)
    for trial, errors in enumerate(results.error.sel(algorithm="greedy")):
        rng = np.random.default_rng(np.random.SeedSequence(5, spawn_key=(trial,)))
        T, x, noise = (
            dct_matrix(200, rng.permutation(200)[:100]),
            rng.standard_normal(100),
            rng.standard_normal(200),
        )
        x /= np.linalg.norm(x)
        kept = rng.permutation(200)[10:]
        T, c, y = T[kept], (T @ x + 1e-3 * noise / np.linalg.norm(noise))[kept], np.zeros(100)
        for error in errors:
            assert error == pytest.approx(np.linalg.norm(x - y), rel=1e-9)
            g = T.T @ (c - T @ y)
            y += g * (g @ g) / np.sum((T @ g) ** 2)


@pytest.mark.parametrize("n", [200, 211, 2**13, 5003])
def test_every_method_at_every_kind_of_size(n):
    options = {"d": n // 3, "n": n, "trials": 3 if n > 200 else 20, "iterations": 70}
    for experiment, damage, methods in [
        (lf.experiments.erasures, {"erased": n // 20, "noise": 0}, METHODS),
        (lf.experiments.saturation, {"level": 1.5 / n**0.5}, NONLINEAR_METHODS),
    ]:
        results = experiment(**options, **damage, methods=methods)
        assert (results.error.sel(iteration=70) < 1e-7).all()
        xr.testing.assert_identical(
            experiment(**options, **damage, methods=methods, batch_size=1), results
        )


def test_lists_become_dimensions_and_settings_guard_the_store(tmp_path):
    results = lf.experiments.erasures(erased=[0, 10], n=[200, 240], trials=4, store=tmp_path)
    assert results.error.dims == ("n", "erased", "algorithm", "trial", "iteration")
    xr.testing.assert_equal(
        results.sel(n=200, erased=10, drop=True), lf.experiments.erasures(trials=4)
    )
    xr.testing.assert_equal(xr.open_zarr(tmp_path).error, results.error)
    with pytest.raises(ValueError, match="different sweep"):
        lf.experiments.erasures(erased=[0, 10], n=[200, 240], noise=0.1, trials=4, store=tmp_path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"d": 300}, "d must be at most n"),
        ({"level": [0.1, 0]}, "level must be"),
        ({"n": []}, "n is an empty list"),
        ({"methods": ["chebyshev"]}, "cannot handle saturation"),
        ({"methods": ["best"]}, "methods must be one of"),
        ({"methods": []}, "methods is empty"),
    ],
)
def test_bad_experiments_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        lf.experiments.saturation(**options)


def test_the_plot_shows_means_and_bands_on_a_log_axis():
    results = lf.experiments.saturation(level=[0.08, 0.1], trials=20)
    ax = matplotlib.figure.Figure().subplots()
    assert lf.plot_convergence(results, ax) is ax
    assert (ax.get_yscale(), len(ax.lines), len(ax.collections)) == ("log", 4, 4)
    assert ax.lines[3].get_label() == "level=0.1, greedy"
    assert_allclose(ax.lines[3].get_ydata(), results.error[1, 1].mean("trial"))
    own = lf.sweep(lambda rng: {"error": [1, 0.5]}, trials=2)
    assert_allclose(lf.plot_convergence(own, ax).lines[4].get_ydata(), [1, 0.5])
