import io
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import scipy.io
import scipy.sparse
import skimage
import tifffile
from helpers import normal, run_python
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf

T = normal(np.random.default_rng(0), (60, 12))
X = normal(np.random.default_rng(1), 12)


@pytest.fixture
def command(run):
    """Run a command line in a folder that holds a frame and its coefficients."""
    np.save("T.npy", T)
    np.save("c.npy", np.where(np.arange(60) % 20 == 3, np.nan, T @ X))
    return run


def test_the_report_says_what_was_read_and_found(command):
    text = command("reconstruct c.npy --frame T.npy -o x.npy --saturation 5")
    saturated = np.count_nonzero(np.abs(np.load("c.npy")) >= 5)
    for words in (
        "c.npy: 60 float64",
        "T.npy: 60 x 12",
        f"3 erased and {saturated} saturated",
        "CONVERGED",
        "estimate",
    ):
        assert words in text
    report = command(
        "reconstruct c.npy --frame T.npy -o x.npy --saturation -5e0 none --json --force"
    )
    assert (report["status"], report["erased"]) == ("CONVERGED", 3)
    assert report["saturated"] == np.count_nonzero(np.load("c.npy") <= -5)
    assert np.linalg.norm(np.load("x.npy") - X) < 3 * report["error_estimate"] < 1e-5


def test_frames_and_vectors_in_other_formats(command):
    c, sparse = np.load("c.npy"), scipy.sparse.csc_array(T)
    scipy.io.savemat("all.mat", {"row": c, "column": c[:, None], "T": T, "sparse": sparse})
    scipy.io.mmwrite("T.mtx", sparse)
    scipy.sparse.save_npz("T.npz", sparse)
    np.savetxt("T.txt", T)
    Path("c.csv").write_text("c\n" + "\n".join("" if np.isnan(v) else str(v) for v in c))
    for coefficients in ("all.mat:row", "all.mat:column", "c.csv"):
        for frame in ("all.mat:T", "all.mat:sparse", "T.mtx", "T.npz", "T.txt"):
            command(f"reconstruct {coefficients} --frame {frame} -o x.csv --force")
            assert_allclose(np.loadtxt("x.csv"), X, atol=1e-6)


def test_options_reach_the_solver(command):
    np.save("batch.npy", np.column_stack([T @ X, 2 * T @ X]))
    np.savetxt("lost.txt", [4, 9])
    np.save("start.npy", X)
    options = (
        "--method classical --relaxation 0.01 --regularizer 0.5 --rtol 0 --maxiter 3 --x0 start.npy"
    )
    command(f"reconstruct batch.npy --frame T.npy --erased lost.txt {options} -o x.npy", expect=1)
    same = {
        "method": "classical",
        "relaxation": 0.01,
        "regularizer": 0.5,
        "rtol": 0,
        "maxiter": 3,
        "x0": X,
    }
    assert_array_equal(
        np.load("x.npy"), lf.reconstruct(T, np.load("batch.npy"), erased=[4, 9], **same).x
    )


def test_a_dct_support_as_indices_or_as_a_mask(command):
    frame = lf.DCTFrame.random(60, 12, rng=0, type=3)
    np.save("c.npy", frame @ X)
    np.savetxt("indices.txt", frame.support, "%d")
    np.savetxt("mask.txt", np.isin(np.arange(60), frame.support), "%d")
    scipy.io.savemat("indices.mat", {"support": frame.support + 1.0})
    for support in ("indices.txt", "mask.txt", "indices.mat --index-base 1"):
        command(f"reconstruct c.npy --dct-support {support} --dct-type 3 -o x.npy --force")
        assert_allclose(np.load("x.npy"), X)
    assert "--index-base" in command(
        "reconstruct c.npy --dct-support indices.mat -o y.npy", expect=2
    )


def test_it_verifies_by_default_and_still_writes(command):
    np.save("T.npy", np.column_stack([T, T[:, 0]]))
    report = command("reconstruct c.npy --frame T.npy -o x.npy --json", expect=1)
    assert (report["status"], report["error_estimate"]) == ("NOT_A_FRAME", None)
    assert np.load("x.npy").shape == (13,)
    command("reconstruct c.npy --frame T.npy -o y.npy --no-verify")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("reconstruct missing.npy --frame T.npy -o x.npy", "missing.npy does not exist"),
        ("reconstruct c.npy --frame T.npy -o c.npy", "--force"),
        ("reconstruct c.npy --frame T.npy -o x.xlsx", "extension"),
        ("reconstruct c.npy --frame T.npy -o nowhere/x.npy", "directory"),
        ("reconstruct c.npy --frame T.npy -o x.png", "do not fit"),
        ("reconstruct c.npy -o x.npy", "--frame"),
        ("reconstruct c.npy --frame T.npy -o x.npy --method best", "method"),
        ("reconstruct c.npy --frame T.npy -o x.npy --saturation high", "--saturation"),
        ("restore c.npy -o x.npy --erased T.npy", "T.npy is a mask of shape"),
        ("restore c.npy -o x.npy --bandwidth 7", "bandwidth"),
        ("experiment erasures --level 0.1", "--level does not apply"),
        ("experiment erasures --d 500", "d must be at most n"),
        ("experiment erasures --plot c.npy", "extension"),
        ("", "required"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(command, line, words):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert words in command(line, expect=2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_restoring_a_colour_photograph(command):
    photo = skimage.data.astronaut()[100:164, 200:280]
    lost = np.random.default_rng(0).random(photo.shape[:2]) < 0.3
    PIL.Image.fromarray(photo * ~lost[..., None]).save("in.png")
    PIL.Image.fromarray(lost).convert("RGBA").save("mask.png")
    report = command("restore in.png --erased mask.png -o out.png --json")
    expected = lf.restore(photo, erased=lost, channel_axis=-1).x.round()
    assert report["erased"] == 3 * lost.sum()
    assert (
        any("clipped" in note for note in report["notes"])
        == (expected != expected.clip(0, 255)).any()
    )
    assert_array_equal(PIL.Image.open("out.png"), expected.clip(0, 255))


def test_lifted_highlights_are_not_clipped_unasked(command):
    bump = 300 * np.outer(np.hanning(40), np.hanning(40))
    PIL.Image.fromarray(np.uint8(bump.clip(0, 255).round())).save("in.png")
    assert "do not fit" in command("restore in.png --saturation 255 -o out.png", expect=2)
    assert "clipped" in command("restore in.png --saturation 255 -o out.png --clip")
    command("restore in.png --saturation 255 -o out.tif")
    assert tifffile.imread("out.tif").max() == pytest.approx(300, abs=6)


def test_the_experiment_prints_rates_and_keeps_a_store_and_a_picture(command):
    rates = command("experiment erasures --json")["rates"]
    assert_allclose([row["rate"] for row in rates], [0.64, 0.47], atol=0.02)
    assert [row["to_iteration"] for row in rates] == [15, 15]
    table = command(
        "experiment saturation --level 0.08 0.1 --methods cg --trials 9 --store s.zarr --plot p.png"
    )
    assert len(table.splitlines()) == 4
    assert Path("s.zarr/.zmetadata").exists()
    assert PIL.Image.open("p.png").width > 500


def test_help_imports_nothing_heavy():
    code = """
        import contextlib, sys
        from largeframes.cli.main import main
        with contextlib.suppress(SystemExit):
            main(["restore", "--help"])
        print("numpy" in sys.modules)
    """
    assert run_python(code).endswith("False")


def test_a_report_that_the_terminal_cannot_spell_is_still_printed(run, monkeypatch):
    Path("in.csv").write_text("température\n0\n1\nNaN\n3\n4\n", encoding="utf-8")
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        run("restore in.csv -o out.csv")
    assert rb"temp\xe9rature" in terminal.buffer.getvalue()


def test_a_wheel_works_outside_the_checkout(tmp_path):
    root, source, site = Path(__file__).parents[2], tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        root / "largeframes", source / "largeframes", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(root / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site]
    subprocess.run([*install, *source.glob("dist/*.whl")], check=True)
    assert (site / "largeframes" / "py.typed").exists()
    # -S leaves out the start-up hook that would find the checkout.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": path}, "check": True}
    (tmp_path / "in.csv").write_text("0\n1\n4\n\n16\n25\n36\n")
    np.savez(tmp_path / "in.npz", T=T, c=T @ X)
    for words in (
        [site / "bin" / "largeframes", "restore", "in.csv", "-o", "out.csv"],
        ["-m", "largeframes", "reconstruct", "in.npz:c", "--frame", "in.npz:T", "-o", "out.npy"],
    ):
        subprocess.run([sys.executable, "-S", *words], **options)
    assert_allclose(np.loadtxt(tmp_path / "out.csv"), np.arange(7) ** 2)
    assert_allclose(np.load(tmp_path / "out.npy"), X, atol=1e-6)


def test_erased_indices_are_flat_in_a_two_dimensional_dct(command):
    frame = lf.DCTFrame.random((6, 10), 12, rng=0)
    damaged = frame @ X
    damaged.flat[[2, 47]] = 99
    np.save("c.npy", damaged)
    np.save("support.npy", frame.support)
    np.save("lost.npy", [2, 47])
    report = command("reconstruct c.npy --dct-support support.npy --erased lost.npy -o x.npy")
    assert "2 erased" in report
    assert_allclose(np.load("x.npy"), X)


def test_priors_limits_and_weights_reach_the_solver(command):
    weights = np.linspace(0.5, 2, 60)
    np.save("w.npy", weights)
    np.save("c.npy", c := T @ X)
    np.save("D.npy", D := np.diff(np.eye(12), axis=0))
    for flags, options in {
        "--prior sparsity --noise 2": {"prior": lf.Sparsity(), "noise": 2},
        "--prior tv:0.5 --prior tikhonov:2 --transform D.npy": {
            "prior": [lf.TotalVariation(0.5), lf.Tikhonov(2, D)]
        },
        "--prior hessian:0.3 --loss huber:0.2 --method primal-dual": {
            "prior": lf.HessianNorm(0.3),
            "loss": lf.Huber(0.2),
            "method": "primal-dual",
        },
        "--prior tv:auto --outliers": {"prior": [lf.TotalVariation("auto")], "outliers": True},
        "--prior hessian:0.1:2": {"prior": [lf.HessianNorm(0.1, slope=2)]},
        "--within -1e-1 none --quantization 0.2": {"within": (-0.1, None), "quantization": 0.2},
        "--weights w.npy --accuracy 1e-3": {"weights": weights, "accuracy": 1e-3},
    }.items():
        report = command(f"reconstruct c.npy --frame T.npy -o x.npy --force --json {flags}")
        expected = lf.reconstruct(T, c, verify=True, **options)
        assert_array_equal(np.load("x.npy"), expected.x)
        assert np.array_equal(report["weight"], expected.weight)


@pytest.mark.parametrize("axis", [None, 0, -1], ids=["one", "pages", "colours"])
def test_a_picture_is_deconvolved_untuned(command, axis):
    psf = np.outer([1, 3, 3, 1], [1, 4, 6, 4, 1]).astype("u2")
    frame, true = lf.ConvolutionFrame(psf / 128, (31, 40)), skimage.data.camera()[90:124, 200:244]
    c = np.random.default_rng(0).poisson(frame @ (4.0 * true), (1 if axis is None else 3, 31, 40))
    c = c[0] if axis is None else np.moveaxis(c, 0, axis)
    tifffile.imwrite("psf.tif", psf)
    tifffile.imwrite("c.tif", c.astype("u2"), photometric="rgb" if axis == -1 else "minisblack")
    report = command("reconstruct c.tif --psf psf.tif --loss poisson --prior auto -o x.tif --json")
    assert report["converged"]
    assert "scaled to a sum of 1" in report["read"][1]["notes"]
    sharp = tifffile.imread("x.tif")
    assert (sharp.shape, sharp.dtype) == (c.shape, np.float32)
    own, given = (each if axis is None else each.take(1, axis) for each in (sharp, c))
    errors = [np.linalg.norm(each - 4.0 * true[frame.window]) for each in (own, given)]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize("slices", [(), (2,)])
def test_a_sinogram_is_reconstructed(command, slices):
    degrees, geometry = np.arange(0, 360, 6), {"spacing": 1.5, "center": 9.5, "fan": (40, 20)}
    frame = lf.RadonFrame((*slices, 11, 13), np.deg2rad(degrees), detectors=21, **geometry)
    np.savetxt("angles.txt", degrees)
    np.save("s.npy", frame @ (true := np.random.default_rng(0).random(frame.dims)))
    line = "reconstruct s.npy --angles angles.txt --spacing 1.5 --center 9.5 --fan 40 20 -o x.npy"
    assert "looks like degrees" in command(line, 2)
    command(f"{line} --degrees --shape 11 13")
    assert_allclose(np.load("x.npy"), true, atol=1e-4)
    np.savetxt("angles.txt", degrees[1:])
    assert "with 59 views" in command(f"{line} --degrees --force", 2)
    for flag in ("--center 3", "--center 0", "--spacing 0", "--degrees"):
        assert "needs --angles" in command(f"reconstruct c.npy --frame T.npy {flag} -o y.npy", 2)


def test_models_and_grids_reach_restore_and_are_drawn(command):
    image, sea = skimage.data.camera()[200:240, 200:250] / 255, np.ones((40, 50), bool)
    image[10:15, 20:30], sea[:, :3], places = np.nan, False, np.arange(50) ** 1.1
    for name, values in (("in", image), ("sea", sea), ("places", places)):
        np.save(name, values)
    for flags, options in {
        "--tension 0.5 --spacing 2 places.npy": {"tension": 0.5, "spacing": [2, places]},
        "--model edges --domain sea.npy": {"model": "edges", "domain": sea},
        "--model auto --plot both.png": {"model": "auto"},
    }.items():
        report = command(f"restore in.npy -o x.npy --force --json {flags}")
        expected = lf.restore(image, **options)
        assert_array_equal(np.load("x.npy"), expected.x)
        assert report["fill_error"] == expected.fill_error
    assert PIL.Image.open("both.png").width > 500


def test_a_missing_library_gives_the_command_that_installs_it(command, monkeypatch):
    monkeypatch.delitem(sys.modules, "largeframes.files.hdf5", raising=False)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert 'pip install "largeframes[fields]"' in command("restore c.npy -o x.h5", expect=2)
