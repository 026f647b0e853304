import numpy as np
import pytest
import scipy.signal
import skimage
from helpers import normal, relative_error
from numpy.testing import assert_array_equal

import largeframes as lf
from largeframes.jobs import blur_tiles

SCENE = skimage.data.camera()[60:361:2, 100:427:2] / 255
BELL = scipy.signal.windows.gaussian(9, 1.3)
KERNEL = np.outer(BELL, np.r_[BELL[:6], 0.3]) / (BELL.sum() * (BELL[:6].sum() + 0.3))
BLUR = lf.ConvolutionFrame(KERNEL, np.subtract(SCENE.shape, KERNEL.shape) + 1)
SEEN = BLUR @ SCENE + 0.01 * normal(np.random.default_rng(0), BLUR.dimsd)
PRIOR = lf.HessianNorm(3e-4, slope=2)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(blur_tiles, "_LARGEST_TILE", 10_000)


@pytest.mark.parametrize("boundary", ["free", "reflect"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_tiles_leave_no_seams(tmp_path, boundary, dtype):
    frame = lf.ConvolutionFrame(KERNEL, SEEN.shape, boundary=boundary)
    options = {"prior": PRIOR, "erased": np.random.default_rng(1).random(SEEN.shape) < 0.1}
    tiled = lf.reconstruct(frame, SEEN.astype(dtype), out=tmp_path / "x", **options)
    assert tiled.converged
    assert tiled.x.npartitions > 3
    assert tiled.x.dtype == dtype
    whole = lf.reconstruct(frame, SEEN, **options).x
    assert np.abs(tiled.x.compute() - whole)[frame.window].max() < 0.01


def test_an_interrupted_call_solves_only_what_is_missing(tmp_path, monkeypatch):
    solved, tiles = blur_tiles.TiledBlur.solved, []

    def counted(job, tile, arrays):
        tiles.append(tile)
        if len(tiles) == 4:
            raise KeyboardInterrupt
        return solved(job, tile, arrays)

    first = lf.reconstruct(BLUR, SEEN, prior="auto", out=tmp_path / "a")
    monkeypatch.setattr(blur_tiles.TiledBlur, "solved", counted)
    with pytest.raises(KeyboardInterrupt):
        lf.reconstruct(BLUR, SEEN, prior="auto", out=tmp_path / "b")
    second = lf.reconstruct(BLUR, SEEN, prior="auto", out=tmp_path / "b")
    assert len(tiles) == first.x.npartitions + 2  # the search and the tile that failed
    assert second.prior.weight == first.prior.weight
    assert_array_equal(second.x, first.x)
    with pytest.raises(ValueError, match="other coefficients"):
        lf.reconstruct(BLUR, SEEN + 1e-3, prior="auto", out=tmp_path / "b")


def test_a_cluster_gives_the_same_tiles(tmp_path, client):
    there, here = (
        lf.reconstruct(BLUR, SEEN, prior=PRIOR, out=tmp_path / str(number), client=own).x
        for number, own in enumerate([client, None])
    )
    assert relative_error(np.asarray(there), np.asarray(here)) < 1e-6


@pytest.mark.parametrize("loss", [None, lf.Poisson(1e-3)])
def test_both_sides_of_the_size_for_tiles_in_memory_agree(monkeypatch, loss):
    seen = SEEN if loss is None else np.random.default_rng(0).poisson(1e3 * BLUR @ SCENE) / 1e3
    whole = lf.reconstruct(BLUR, seen, prior="auto", loss=loss)
    monkeypatch.setattr(blur_tiles, "_LARGE_SIGNAL", SCENE.size)
    tiled = lf.reconstruct(BLUR, seen, prior="auto", loss=loss)
    assert tiled.converged
    assert "tiles" in tiled.message
    assert "tiles" not in whole.message
    errors = [relative_error(each.x[BLUR.window], SCENE[BLUR.window]) for each in (tiled, whole)]
    assert errors[0] < 1.05 * errors[1]
    assert tiled.noise == pytest.approx(whole.noise, rel=0.15)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "give a prior"),
        ({"prior": PRIOR, "outliers": True}, "outliers cannot"),
        ({"prior": PRIOR, "within": (0 * SCENE, None)}, "single numbers"),
    ],
)
def test_what_belongs_to_the_whole_signal_is_refused(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        lf.reconstruct(BLUR, SEEN, out=tmp_path / "x", **options)
