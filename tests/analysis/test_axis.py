import numpy as np
import pytest
import skimage

import largeframes as lf

PHANTOM = np.roll(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (71, 71)), 3, 1)


def scan(degrees, center, bins=111, noise=0.01):
    angles = np.deg2rad(degrees)
    views = lf.RadonFrame(PHANTOM.shape, angles, detectors=bins, center=center) @ PHANTOM
    return views + noise * views.max() * np.random.default_rng(0).normal(size=views.shape), angles


@pytest.mark.parametrize(
    ("degrees", "center", "bins"),
    [
        (np.arange(180.0), 51.3, 111),
        (np.linspace(0, 180, 121), 60.8, 111),
        (np.arange(0, 360, 1.7), 47.5, 111),
        (np.random.default_rng(0).permutation(180) - 400.0, 58.1, 111),
        (np.arange(120.0), 52.6, 111),
        (np.arange(180.0), 21.7, 41),  # the object is wider than the detector
        (np.arange(0, 360, 2.0), 10.4, 55),  # the detector is offset
    ],
)
def test_the_axis_is_found(degrees, center, bins):
    assert abs(lf.find_center(*scan(degrees, center, bins)) - center) < 0.4


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_each_slice_has_its_axis_in_any_unit_and_despite_gaps(unit):
    (one, angles), (other, _) = (scan(np.arange(180.0), center) for center in (50, 57.5))
    one[5, 40], other[:, 20] = np.inf, np.nan
    stack = (unit * np.stack([one, 0 * angles[:, None] + np.zeros(111), other], 1)).astype("f4")
    np.testing.assert_allclose(lf.find_center(stack, angles), [50, np.nan, 57.5], atol=0.3)


def test_what_has_no_axis_is_refused():
    views, angles = scan(np.arange(180.0), 50)
    with pytest.raises(ValueError, match="179 views"):
        lf.find_center(views, angles[1:])
    with pytest.raises(ValueError, match=r"sinogram"):
        lf.find_center(0 * views, angles)


@pytest.mark.parametrize(("view", "value"), [(0, 0), (0, 50), (-1, 0), (slice(2), 50)])
def test_a_blank_or_shuttered_view_is_left_out(view, value):
    views, angles = scan(np.arange(180.0), 50.4)
    views[view] = value
    assert abs(lf.find_center(views, angles) - 50.4) < 0.4


def test_noise_has_no_axis():
    with pytest.raises(ValueError, match="no object"):
        lf.find_center(np.random.default_rng(0).normal(size=(90, 70)), np.arange(90) / 28.6)
