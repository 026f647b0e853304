from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import scipy.signal
import skimage
import tifffile
from astropy.io import fits
from helpers import relative_error

from largeframes.cli import blur

SCENE = 50 + 100.0 * skimage.data.camera()[80:281:3, 160:379:3]


def bell(width, side=17):
    line = scipy.signal.windows.gaussian(side, width)
    return np.outer(line, line) / line.sum() ** 2


def seen_through(kernel, scene=SCENE):
    means = scipy.ndimage.convolve(scene, kernel, mode="nearest")
    return np.random.default_rng(0).poisson(means).astype(np.uint16)


def assert_sharper(found, seen, scene=SCENE):
    assert relative_error(found, scene) < 0.8 * relative_error(seen.astype(float), scene)


def codes(report):
    return [note["code"] for note in report["result_notes"] if note["is_doubt"]]


NOISE = np.random.default_rng(1).standard_normal((25, 25))
MEASURED = {
    "": bell(1.5, 25),
    "floor": 3e4 * bell(1.5, 25) + 100 + NOISE,
    "noise": 3e4 * bell(1.5, 25) + 5 * NOISE,
    "took off": np.pad(3e4 * bell(1.5, 25) + 100 + NOISE, 4),
    "corner": np.fft.ifftshift(bell(1.5, 25)),
}


@pytest.mark.parametrize("flaw", MEASURED)
def test_a_measured_kernel_is_corrected_and_the_report_says_so(run, flaw):
    tifffile.imwrite("seen.tif", seen := seen_through(bell(1.5)))
    np.save("psf.npy", MEASURED[flaw])
    report = run("reconstruct seen.tif --psf psf.npy --prior auto -o x.tif --json")
    assert flaw in " ".join(report["read"][1]["notes"])
    assert_sharper(tifffile.imread("x.tif"), seen)


def test_a_colour_png_with_a_grey_kernel_saved_in_colour(run):
    scene = 1.0 * skimage.data.astronaut()[40:240:3, 130:330:3]
    seen = np.uint8(np.rint(scipy.ndimage.convolve(scene, bell(1.2)[..., None], mode="nearest")))
    PIL.Image.fromarray(seen).save("seen.png")
    kernel = np.uint8(np.rint(255 * bell(1.2, 9) / bell(1.2, 9).max()))
    PIL.Image.fromarray(kernel).convert("RGB").save("psf.png")
    run("reconstruct seen.png --psf psf.png --prior tv:0.05 -o x.png")
    assert_sharper(np.asarray(PIL.Image.open("x.png"), float), seen, scene)


@pytest.mark.parametrize("shape", [(1, 7), (7, 1)])
def test_a_kernel_of_one_line_blurs_along_that_line(run, shape):
    np.save("seen.npy", seen := seen_through(np.ones(shape) / 7))
    np.save("psf.npy", np.ones(shape))
    run("reconstruct seen.npy --psf psf.npy --prior tv:auto -o x.npy")
    assert_sharper(np.load("x.npy"), seen)


@pytest.mark.parametrize("boundary", ["free", "reflect"])
def test_each_time_and_channel_has_its_kernel_and_the_metadata_stay(run, boundary):
    kernels, scenes = [bell(1), bell(1.7)], [SCENE, SCENE[::-1]]
    seen = np.array([[seen_through(kernel, scene) for kernel in kernels] for scene in scenes])
    metadata = {"axes": "TCYX", "unit": "um", "finterval": 3.0}
    tifffile.imwrite("seen.tif", seen, imagej=True, resolution=(8, 8), metadata=metadata)
    for name, kernel in zip("ab", kernels, strict=True):
        np.save(name, kernel)
    run(f"reconstruct seen.tif --psf a.npy --psf b.npy --prior auto --boundary {boundary} -o x.tif")
    with tifffile.TiffFile("x.tif") as file:
        assert file.series[0].axes == "TCYX"
        assert file.imagej_metadata["finterval"] == 3
        assert file.pages[0].resolution == (8, 8)
        found = file.asarray()
    for time, channel in np.ndindex(2, 2):
        assert_sharper(found[time, channel], seen[time, channel], scenes[time])
    line = "reconstruct seen.tif --psf a.npy --psf b.npy --psf a.npy -o y.tif"
    assert "3 kernels, but 2 channels" in run(line, expect=2)


@pytest.mark.parametrize(("depth", "expect"), [(0.3, 0), (0.1, 1)])
def test_the_voxel_size_is_read_and_compared(run, depth, expect):
    kernel = np.multiply.outer([0.2, 0.6, 0.2], bell(1, 7))
    stack = seen_through(kernel, np.multiply.outer(np.linspace(1, 2, 6), SCENE[:30, :31]))
    for name, values, spacing in ("seen", stack, 0.3), ("psf", kernel.astype("f4"), depth):
        metadata = {"axes": "ZYX", "unit": "um", "spacing": spacing}
        tifffile.imwrite(f"{name}.tif", values, imagej=True, resolution=(10, 10), metadata=metadata)
    report = run("reconstruct seen.tif --psf psf.tif --prior auto -o x.tif --json", expect)
    assert "spacing=(3.0, 1.0, 1.0)" in report["message"]
    assert codes(report) == ["other-voxel-size"] * expect


def test_sky_coordinates_are_kept(run):
    header = fits.Header({"CTYPE1": "RA---TAN", "CRVAL1": 83.6, "CDELT1": -1e-4, "CDELT2": 1e-4})
    fits.writeto("seen.fits", seen := seen_through(bell(1.5)), header)
    np.save("psf.npy", bell(1.5))
    run("reconstruct seen.fits --psf psf.npy --prior auto -o x.fits")
    assert fits.getheader("x.fits")["CRVAL1"] == 83.6
    assert_sharper(fits.getdata("x.fits"), seen)


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_turned_kernel_is_named(run, is_turned):
    kernel = np.zeros((9, 9))
    kernel[2, 2:8], kernel[2:8, 2] = np.linspace(3, 1, 6), np.linspace(3, 0.5, 6)
    np.save("seen.npy", seen_through(kernel / kernel.sum()))
    np.save("psf.npy", np.flip(kernel) if is_turned else kernel)
    report = run("reconstruct seen.npy --psf psf.npy --prior auto -o x.npy --json", int(is_turned))
    assert ("turned-kernel" in codes(report)) == is_turned


def test_a_large_signal_goes_through_a_store_that_is_then_removed(run, monkeypatch):
    np.save("seen.npy", seen_through(bell(1.5)))
    np.save("psf.npy", bell(1.5))
    run("reconstruct seen.npy --psf psf.npy --prior auto -o whole.npy")
    monkeypatch.setattr(blur, "_LARGEST_WORKSPACE", 1000)
    assert "On one tile" in run("reconstruct seen.npy --psf psf.npy --prior auto -o tiled.npy")
    assert relative_error(np.load("tiled.npy"), np.load("whole.npy")) < 0.01
    assert not list(Path().glob("*.unfinished"))


@pytest.mark.parametrize("dark", ["300", "dark.npy"])
def test_the_cameras_offset_is_taken_off(run, dark):
    np.save("seen.npy", (seen := seen_through(bell(1.5))) + 300)
    np.save("psf.npy", bell(1.5))
    np.save("dark.npy", np.full(seen.shape, 300))
    run(f"reconstruct seen.npy --psf psf.npy --dark {dark} --loss poisson --prior auto -o x.npy")
    assert abs(np.load("x.npy").mean() - SCENE.mean()) < 20
    assert "--dark" in run("reconstruct seen.npy --psf psf.npy --dark psf.npy -o y.npy", expect=2)


def test_an_inverted_kernel_is_refused(run):
    np.save("seen.npy", seen_through(bell(1.5)))
    np.save("psf.npy", 255 - 255 * bell(1.5) / bell(1.5).max())
    assert "dark spot" in run("reconstruct seen.npy --psf psf.npy -o x.npy", expect=2)


def test_a_kernel_with_other_pixels_is_named(run):
    for name, values, per_unit in ("seen", seen_through(bell(1.5)), 10), ("psf", bell(1.5), 5):
        options = {"resolution": (per_unit, per_unit), "metadata": {"unit": "micron"}}
        tifffile.imwrite(f"{name}.tif", values.astype("f4"), imagej=True, **options)
    report = run("reconstruct seen.tif --psf psf.tif --prior auto -o x.tif --json", expect=1)
    assert codes(report) == ["other-voxel-size"]


def test_clipping_at_the_limit_of_the_type_is_named(run):
    np.save("seen.npy", np.uint8(np.minimum(seen_through(bell(1.5)) // 70, 255)))
    np.save("psf.npy", bell(1.5))
    line = "reconstruct seen.npy --psf psf.npy --prior auto -o x.npy --json --force"
    assert "clipped-values" in codes(run(line, expect=1))
    assert run(f"{line} --saturation none 255")["saturated"] > 100
