import h5py
import numpy as np
import pytest
import scipy.ndimage
import skimage
from helpers import relative_error

import largeframes as lf

PHANTOM = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (49, 49))
PHANTOM = 0.1 * scipy.ndimage.gaussian_filter(PHANTOM, 0.7)
SCAN = "reconstruct views.npy --angles angles.npy --degrees --prior tv:auto -o x.npy --json"


def project(degrees, bins, center=None):
    np.save("angles.npy", degrees)
    frame = lf.RadonFrame(PHANTOM.shape, np.deg2rad(degrees % 360), detectors=bins, center=center)
    return frame @ PHANTOM + 1e-3 * np.random.default_rng(0).standard_normal(frame.dimsd)


def error_in_the_middle(picture, side=49):
    def middle(each):
        first = (len(each) - side) // 2
        return each[first : first + side, first : first + side]

    return relative_error(middle(picture), middle(PHANTOM))


def codes(report):
    return [note["code"] for note in report["result_notes"] if note["is_doubt"]]


@pytest.mark.parametrize("unit", ["deg", "rad", ""])
def test_a_data_exchange_file_needs_no_flags(run, unit):
    degrees, rng = np.arange(0, 180, 2.0), np.random.default_rng(1)
    beam = rng.uniform(1e4, 2e4, 61)
    counts = rng.poisson(beam * np.exp(-project(degrees, 61, 27)))
    counts[7, 30], counts[40, 25] = 0, 60_000
    flats = rng.poisson(beam, (20, 2, 61))
    flats[3, :, 28] = 60_000
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = np.uint16(np.stack([counts, counts], axis=1) + 90)
        file["exchange/data_white"] = np.uint16(90 + flats)
        file["exchange/data_dark"] = np.full((3, 2, 61), 90, np.uint16)
        file["exchange/theta"] = degrees if unit == "deg" else np.deg2rad(degrees)
        file["exchange/theta"].attrs["units"] = unit
    report = run("reconstruct scan.h5 --prior auto --shape 49 49 -o x.npy --json")
    assert report["erased"] == 4
    assert max(map(error_in_the_middle, np.load("x.npy"))) < 0.1


@pytest.mark.parametrize("flag", ["", "--center 30"])
def test_a_wrong_axis_is_named_and_auto_finds_it(run, flag):
    np.save("views.npy", project(np.arange(0, 180, 2.0), 61, 27))
    assert "other-axis" in codes(run(f"{SCAN} {flag}", expect=1))
    run(f"{SCAN} --center auto --shape 49 49 --force")
    assert error_in_the_middle(np.load("x.npy")) < 0.1


@pytest.mark.parametrize("flat", [1, 5000])
def test_counts_and_transmissions_are_named_and_then_taken(run, flat):
    np.save("views.npy", flat * np.exp(-project(np.arange(0, 180, 2.0), 61)))
    assert "not-line-integrals" in codes(run(SCAN, expect=1))
    run(f"{SCAN} --flat {flat} --force")
    assert error_in_the_middle(np.load("x.npy")) < 0.1


def test_an_offset_detector_gets_all_that_it_sees(run):
    np.save("views.npy", project(np.arange(0, 360, 3.0), 35, 6))
    run(f"{SCAN} --center 6")
    assert error_in_the_middle(np.load("x.npy")) < 0.1


def test_an_object_that_is_wider_than_the_detector(run):
    np.save("views.npy", project(np.arange(0, 180, 2.0), 31))
    assert "wider" in run(SCAN)["read"][0]["notes"][-1]
    assert error_in_the_middle(np.load("x.npy"), side=21) < 0.25


def test_six_turns_and_the_logarithm_of_zero(run):
    views = project(np.arange(0, 6 * 360, 19.0), 61)
    views[3, 30] = np.inf
    np.save("views.npy", views)
    assert run(SCAN)["erased"] == 1
    assert error_in_the_middle(np.load("x.npy")) < 0.1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--dark 3", "--dark needs --flat"),
        ("--flat 1 --dark 2", "no count lies above"),
        ("--flat angles.npy", "but a view has"),
        ("--center auto --fan 200 100", "parallel beam"),
        ("--boundary reflect", "needs --psf"),
    ],
)
def test_flags_that_cannot_apply_are_refused(run, flags, cause):
    np.save("views.npy", project(np.arange(0, 180, 2.0), 61))
    assert cause in run(f"{SCAN} {flags}", expect=2)
