"""`RadonFrame`, against the analytic projections of Gaussians and ellipses."""

import numpy as np
import pytest
from helpers import check_operator, normal, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf

SHAPE, ANGLES = (
    (91, 118),
    np.r_[np.random.default_rng(0).uniform(-3, 7, 19), np.arange(8) * np.pi / 4],
)
GEOMETRIES = {
    "parallel": {},
    "off centre": {"detectors": 201, "spacing": 0.7, "center": 83.4},
    "fan": {"fan": (130, 70), "spacing": 1.3},
    "close fan": {"fan": (76, 0), "detectors": 150, "center": 70.2},
}


def rays(frame):
    """Return a point of each ray and its unit direction, from the documented conventions."""
    cos, sin = np.cos(frame.angles)[:, None], np.sin(frame.angles)[:, None]
    offsets = (np.arange(frame.detectors) - frame.center) * frame.spacing
    source, detector = frame.fan or (0, 0)
    points = np.array([offsets * cos - detector * sin, offsets * sin + detector * cos])
    directions = points - source * np.array([sin, -cos]) if frame.fan else np.array([-sin, cos])
    return points, directions / np.hypot(*directions)


def places(shape, fine=1):
    rows, columns = (np.arange(n * fine) / fine - (n - 1 / fine) / 2 for n in shape)
    return np.array(np.meshgrid(columns, -rows))


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_gaussian_has_gaussian_projections(name):
    frame, middle = lf.RadonFrame(SHAPE, ANGLES, **GEOMETRIES[name]), np.array([[[17]], [[-9]]])
    image = np.exp(-((places(SHAPE) - middle) ** 2).sum(axis=0) / (2 * 6**2))
    points, directions = rays(frame)
    distances = (points - middle)[0] * directions[1] - (points - middle)[1] * directions[0]
    expected = np.sqrt(2 * np.pi) * 6 * np.exp(-(distances**2) / (2 * 6**2))
    assert relative_error(frame @ image, expected) < 0.003


@pytest.mark.parametrize("name", GEOMETRIES)
def test_an_ellipse_gives_the_lengths_of_its_chords(name):
    frame = lf.RadonFrame(SHAPE, ANGLES, **GEOMETRIES[name])
    middle, axes = np.array([[[-11]], [[6]]]), np.array([[[40]], [[23]]])
    inside = (((places(SHAPE, 4) - middle) / axes) ** 2).sum(axis=0) < 1
    image = inside.reshape(SHAPE[0], 4, SHAPE[1], 4).mean(axis=(1, 3))
    points, directions = rays(frame)
    p, d = (points - middle) / axes, directions / axes
    a, b, c = (d * d).sum(axis=0), (p * d).sum(axis=0), (p * p).sum(axis=0) - 1
    assert relative_error(frame @ image, 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a) < 0.015


@settings(max_examples=25)
@given(
    st.lists(st.integers(1, 40), min_size=2, max_size=2),
    st.sampled_from([(), (1,), (3,), (9,)]),
    st.sampled_from([None, (60, 25)]),
    st.sampled_from([float, complex]),
)
def test_the_adjoint_is_exact_at_any_shape(plane, slices, fan, dtype):
    check_operator(lf.RadonFrame((*slices, *plane), ANGLES, fan=fan, dtype=dtype), dtype)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_stack_is_its_slices_on_any_threads(dtype):
    stack, plane = (lf.RadonFrame(shape, ANGLES) for shape in ((11, *SHAPE), SHAPE))
    x = normal(np.random.default_rng(0), stack.dims, dtype)
    c = stack @ x
    assert (c.shape, c.dtype) == ((len(ANGLES), 11, plane.detectors), dtype)
    assert_allclose(c, np.stack([plane @ each.astype(float) for each in x], axis=1), atol=1e-4)
    back = stack.H @ c
    with lf.threads(1):
        assert_array_equal(stack @ x, c)
        assert_array_equal(stack.H @ c, back)


@pytest.mark.parametrize("fan", [None, (90, 40)])
def test_the_ramp_saves_iterations(fan):
    frame = lf.RadonFrame((47, 53), np.linspace(0, 2 * np.pi, 131), fan=fan, spacing=0.8)
    x = 1.0 * (np.hypot(*places(frame.dims)) < 15)
    plain, ramp = (
        lf.reconstruct(frame, frame @ x, preconditioner=p, rtol=1e-6) for p in (None, "auto")
    )
    assert ramp.path == "compiled: projection"
    assert ramp.iterations < 0.7 * plain.iterations
    assert relative_error(ramp.x, x) < 0.01


@pytest.mark.parametrize(
    "options",
    [{}, {"within": (0, None)}, {"within": (0, 0.9), "saturation": 25, "erased": [500, 777]}],
)
def test_with_a_prior_the_ramp_reaches_the_same_objective(options):
    frame = lf.RadonFrame((47, 53), np.linspace(0, 2, 40))
    x = 1.0 * (np.hypot(*places(frame.dims)) < 15)
    c = frame @ x + 0.3 * normal(np.random.default_rng(0), frame.dimsd)
    options = options | {"prior": lf.TotalVariation(3.0)}
    plain, ramp = (lf.reconstruct(frame, c, preconditioner=p, **options) for p in (None, "auto"))
    assert ramp.converged
    assert relative_error(ramp.x, plain.x) < 0.003
    assert ramp.x.min() >= (0 if "within" in options else -1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"angles": np.arange(180)}, "looks like degrees"),
        ({"angles": np.linspace(-15, 15, 31)}, "looks like degrees"),
        ({"angles": [0, 45, 90]}, "looks like degrees"),
        ({"angles": []}, "one for each view"),
        ({"angles": [0, np.nan]}, "finite"),
        ({"fan": (20, 100)}, "inside the image"),
        ({"fan": 100}, "source, detector"),
        ({"center": 500}, "no ray meets"),
        ({"spacing": 0}, "spacing"),
        ({"shape": 40}, "rows, columns"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        lf.RadonFrame(**{"shape": (40, 40), "angles": [0, 1]} | options)


def test_golden_angles_are_radians():
    assert lf.RadonFrame((9, 9), np.arange(200) * np.pi * (5**0.5 - 1) / 2).dimsd == (200, 13)
