"""`restore` with tension, spacing, domains, edges and cross-validation."""

import numpy as np
import pytest
import scipy.ndimage
import skimage
from helpers import normal, relative_error
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf


def dense_roughness(coordinates, inside, tension):
    """The quadratic form, assembled link by link from finite volumes."""
    unit = min((np.median(np.diff(each)) for each in coordinates if len(each) > 1), default=1)
    places = [each / unit for each in coordinates]
    widths = [np.gradient(each) if len(each) > 1 else np.ones(1) for each in places]
    volumes = np.prod(np.meshgrid(*widths, indexing="ij"), axis=0)
    numbers, stiffness = np.arange(inside.size).reshape(inside.shape), np.zeros((inside.size,) * 2)
    for cell in np.ndindex(inside.shape):
        for axis, k in enumerate(cell):
            after = (*cell[:axis], k + 1, *cell[axis + 1 :])
            if k + 1 < inside.shape[axis] and inside[cell] and inside[after]:
                link = volumes[cell] / widths[axis][k] / (places[axis][k + 1] - places[axis][k])
                pair = [numbers[cell], numbers[after]]
                stiffness[np.ix_(pair, pair)] += link * np.array([[1, -1], [-1, 1]])
    return (1 - tension) * stiffness / volumes.ravel() @ stiffness + tension * stiffness


def least_rough(samples, gaps, form):
    filled, lost = samples.copy(), gaps.ravel()
    filled[gaps] = np.linalg.solve(form[lost][:, lost], -form[lost][:, ~lost] @ samples[~gaps])
    return filled


@given(
    st.lists(st.integers(2, 9), min_size=1, max_size=3),
    st.integers(0, 999),
    st.sampled_from([0, 0.3, 1]),
    st.booleans(),
)
def test_gaps_minimise_the_roughness_on_any_grid(shape, seed, tension, has_land):
    rng = np.random.default_rng(seed)
    coordinates = [np.cumsum(rng.uniform(0.3, 2, n)) * rng.uniform(0.5, 4) for n in shape]
    inside = rng.random(shape) > 0.2 * has_land
    inside.flat[0] = True
    inside = scipy.ndimage.label(inside)[0] == 1
    samples, gaps = normal(rng, shape), (rng.random(shape) < 0.5) & inside
    gaps.flat[0] = False
    options = {"tension": tension, "spacing": coordinates, "domain": inside, "keep_range": False}
    result = lf.restore(np.where(gaps, np.nan, samples), rtol=1e-12, **options)
    expected = least_rough(samples, gaps, dense_roughness(coordinates, inside, tension))
    assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize("tension", [0, 0.5, 1])
def test_a_wide_hole_by_a_coast_is_solved_accurately(tension):
    rng, (y, x) = np.random.default_rng(0), np.indices((41, 47))
    inside, coordinates = y + 6 * np.sin(x / 4) > 6, [3.0 * np.arange(41), np.arange(47) ** 1.2]
    samples, gaps = normal(rng, y.shape), inside & (y < 35) & (x > 4)
    options = {"tension": tension, "spacing": coordinates, "domain": inside, "keep_range": False}
    result = lf.restore(samples, erased=gaps, **options)
    expected = least_rough(samples, gaps, dense_roughness(coordinates, inside, tension))
    assert relative_error(result.x, expected) < 1e-5
    assert result.iterations < 50


def test_iterations_depend_on_neither_the_size_nor_its_parity():
    def iterations(side):
        image = np.full((side, side), np.nan)
        corner = np.s_[: side // 6, : side // 6]
        image[corner] = skimage.data.camera()[200:, 200:][corner]
        return lf.restore(image).iterations

    counts = [iterations(side) for side in (255, 256, 257, 513, 1025)]
    assert max(counts) < min(1.5 * min(counts), 40)
    small = [iterations(side) for side in (127, 128, 129)]  # whose second grid is solved directly
    assert max(small) < min(1.5 * min(small), min(counts))


def test_a_long_gap_in_a_series_is_a_cubic():
    curve = np.linspace(-1, 2, 5001) ** 3
    result = lf.restore(curve, erased=np.arange(1000, 3000))
    assert_allclose(result.x, curve, atol=1e-5)


def test_scattered_gaps_in_a_very_long_series_are_filled_piece_by_piece():
    curve = (np.arange(2_300_000) / 1e3) ** 2
    gaps = np.random.default_rng(0).random(len(curve)) < 0.3
    gaps[:2] = gaps[-2:] = False
    assert_allclose(lf.restore(curve, erased=gaps, rtol=1e-14).x, curve, rtol=0, atol=1e-4)


def test_land_is_neither_used_nor_filled():
    rng = np.random.default_rng(0)
    samples, sea = normal(rng, (3, 12, 14)), np.ones((12, 14), np.uint8)
    sea[:, 6] = 0
    samples[rng.random(samples.shape) < 0.3] = np.nan
    other = samples + 1000 * (np.arange(14) >= 6)
    first, second = (lf.restore(each, domain=sea, rtol=1e-12).x for each in (samples, other))
    assert_allclose(first[..., :6], second[..., :6], atol=1e-6)
    assert_array_equal(first[..., 6], samples[..., 6])


def test_land_keeps_its_values_but_not_a_fill_value():
    samples = np.ma.masked_equal([1, 7, 3, 5, -9999], -9999)
    found = lf.restore(samples, erased=[1, 3], domain=[1, 1, 1, 0, 0]).x
    assert_allclose(found, [1, 2, 3, 5, np.nan])


def test_a_lake_without_data_stays_empty_and_is_reported():
    samples = np.array([1, np.nan, 3, 5, np.nan, np.nan])
    with pytest.warns(lf.ConvergenceWarning, match="2 damaged samples were left"):
        result = lf.restore(samples, domain=[1, 1, 1, 0, 1, 1])
    assert result.status is lf.Status.NOT_A_FRAME
    assert_allclose(result.x, [1, 2, 3, 5, np.nan, np.nan])


def test_edges_stay_sharp_and_clipped_values_beyond_their_limit():
    image = np.zeros((40, 50)) + 100
    image[:, 23:] = 101
    damaged = image.copy()
    damaged[15:23, 10:40] = np.nan
    sharp, smooth = (lf.restore(damaged, model=model).x for model in ("edges", "smooth"))
    assert np.abs(sharp - image).max() < 0.05 < 0.3 < np.abs(smooth - image).max()
    clipped = lf.restore(damaged, model="edges", saturation=(None, 100.5)).x
    assert (clipped[:15, 23:] >= 100.5).all()
    assert_array_equal(clipped[:15, :23], 100)


def gather():
    """Flat reflections, of which half the traces are lost."""
    rng = np.random.default_rng(0)
    trace = scipy.ndimage.gaussian_filter1d(normal(rng, 200), 1)
    data = trace[:, None] * (1 + 0.3 * np.sin(np.arange(120) / 9))
    return data, np.broadcast_to(rng.random(120) < 0.5, data.shape)


def test_auto_finds_the_direction_of_a_gather_and_says_so():
    data, lost = gather()
    plain, auto, again = (
        lf.restore(data, erased=lost, model=m) for m in ("smooth", "auto", "auto")
    )
    assert relative_error(auto.x, data) < relative_error(plain.x, data) / 3
    assert "chose tension" in auto.message
    assert "axis 1 1" in auto.message
    assert plain.fill_error is None
    assert_array_equal(auto.x, again.x)


@pytest.mark.parametrize("name", ["camera", "moon", "gravel"])
@pytest.mark.parametrize("damage", ["scattered", "blots"])
def test_auto_is_near_the_best_tension_and_knows_its_error(name, damage):
    image, rng = getattr(skimage.data, name)()[100:356, 150:406], np.random.default_rng(1)
    lost = rng.random(image.shape) < (0.5 if damage == "scattered" else 0.001)
    lost = lost if damage == "scattered" else scipy.ndimage.binary_dilation(lost, iterations=5)

    def error(result):
        return np.sqrt(np.mean((result.x - image)[lost] ** 2))

    auto = lf.restore(image, erased=lost, model="auto")
    best = min(error(lf.restore(image, erased=lost, tension=t)) for t in (0, 0.5, 1))
    assert 20 * np.log10(error(auto) / best) < 0.2
    assert 0.5 < auto.fill_error / error(auto) < 2


def test_auto_admits_when_it_has_too_little_to_go_on():
    result = lf.restore([1.0, np.nan, 3.0], model="auto")
    assert (result.fill_error, "too few good samples" in result.message) == (np.inf, True)


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("model", {"model": "best"}),
        ("tension", {"tension": 1.5}),
        ("tension", {"tension": 0.5, "model": "edges"}),
        ("spacing", {"spacing": [1, 2, 3]}),
        ("spacing", {"spacing": [0, 1]}),
        ("spacing", {"spacing": [[0, 2, 1, 3], 1]}),
        ("spacing", {"spacing": [1, 1e9]}),
        ("spacing", {"spacing": [1, 2], "bandwidth": 0.5}),
        ("domain", {"domain": np.ones(3, bool)}),
        ("domain", {"domain": np.arange(5)}),
        ("no good values", {"domain": False}),
        ("dims", {"dims": "time"}),
        ("rate", {"rate": 8000}),
        ("saturation", {"saturation": "guess"}),
    ],
)
def test_bad_arguments_are_named(words, options):
    with pytest.raises((ValueError, TypeError), match=words):
        lf.restore(np.ones((4, 5)), **options)
