"""A write that fails says so and changes nothing; one that succeeds keeps every good value."""

import json
import os
import stat
import struct
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import PIL.Image
import png
import pytest
import scipy.io
import soundfile
import tifffile
import xarray as xr
import zarr
from helpers import contents
from numpy.testing import assert_allclose, assert_array_equal

from largeframes.files.access import load, save
from largeframes.files.base import Output, ReadOptions
from largeframes.files.formats import WRITTEN, format_of

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")

RAMP = 3 * np.arange(9)[:, None] + 2 * np.arange(11) + 10  # which any model fills exactly
LOST = np.isin(np.arange(99), [48, 49]).reshape(9, 11)

#: Runs command lines, each under its own limit, and reports each code and error.
LIMITED = """
import contextlib, io, json, resource, sys
import largeframes.cli.restore
from largeframes.cli.main import main
kind, reports = getattr(resource, sys.argv[1]), []
before = resource.getrlimit(kind)
for limit, line in json.loads(sys.argv[2]):
    resource.setrlimit(kind, (limit, before[1]))
    with contextlib.redirect_stderr(io.StringIO()) as err, contextlib.redirect_stdout(None):
        code = main(line.split())
    resource.setrlimit(kind, before)
    reports.append((code, err.getvalue()))
print(json.dumps([reports, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])]))
"""


def limited(kind, cases):
    """Return the reports, and the peak memory in bytes, of a process that must end quietly."""
    command = [sys.executable, "-c", LIMITED, kind, json.dumps(cases)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert (done.returncode, done.stderr) == (0, "")
    reports, peak = json.loads(done.stdout)
    return reports, 1024 * peak


def largest_file(path):
    return max(each.stat().st_size for each in (path, *path.rglob("*")) if each.is_file())


@on_linux
def test_a_write_that_is_cut_short_changes_nothing(run):
    rng = np.random.default_rng(0)
    np.save("picture.npy", rng.integers(200, size=(60, 50)).astype(float))
    np.save("sound.npy", rng.integers(-99, 99, size=(1500, 2)) / 128)
    np.save("lost.npy", [70, 71, 1400])
    xr.DataArray(np.load("picture.npy")).to_netcdf("classic.cdf", format="NETCDF3_CLASSIC")
    lines = {"classic.cdf": ["restore classic.cdf"]}
    for suffix in WRITTEN:
        source = "sound.npy --rate 8000" if suffix in (".wav", ".flac") else "picture.npy"
        lines[f"old{suffix}"] = [f"restore {source}", f"restore old{suffix}"]
    cases = []
    for name, beginnings in lines.items():
        for beginning in beginnings:
            line = f"{beginning} --model smooth --erased lost.npy --force -o"
            run(f"{line} {name}")
            run(f"{line} copy-{name}")
            size = largest_file(Path(f"copy-{name}"))
            cases += [(cut, f"{line} {name}") for cut in (0, 100, size // 2, size - 9, size - 1)]
    for suffix in ("png", "pdf", "svg", "jpg"):
        line = f"restore lost.npy -o filled.npy --plot plot.{suffix} --force"
        run(line)
        cases += [(cut, line) for cut in (1000, largest_file(Path(f"plot.{suffix}")) - 300)]
    before, names = contents(Path()), sorted(os.listdir())
    for case, (code, error) in zip(cases, limited("RLIMIT_FSIZE", cases)[0], strict=True):
        assert (code, error.count("\n")) == (2, 1), (case, error)
        assert "cannot write" in error
        assert "files are limited to" in error or "File too large" in error
    assert (contents(Path()), sorted(os.listdir())) == (before, names)


@pytest.mark.parametrize("suffix", sorted({format_of(Path(f"x{s}")).suffixes[0] for s in WRITTEN}))
@pytest.mark.parametrize("place", [(0, 0), (4, 4)], ids=["good", "mended"])
def test_a_value_that_a_library_alters_is_caught(run, monkeypatch, suffix, place):
    is_sound = suffix in (".wav", ".flac")
    values = RAMP[:, :6] / 128 if is_sound else RAMP[:, :6].astype(float)
    save(Path(f"in{suffix}"), Output(values, rate=8000), force=False)
    np.save("lost.npy", LOST[:, :6])
    code = format_of(Path(f"in{suffix}")).code()
    name = "rewrite" if hasattr(code, "rewrite") else "write"
    honest = getattr(code, name)

    def altering(path, output):
        changed, mended = output.values.copy(), output.mended.copy()
        changed[place] *= 2
        mended[place] = True
        return honest(path, output._replace(values=changed, mended=mended))

    monkeypatch.setattr(code, name, altering)
    before = contents(Path())
    line = f"restore in{suffix} --model smooth --erased lost.npy -o in{suffix} --force"
    assert "reads back as" in run(line, expect=2)
    assert contents(Path()) == before


@pytest.mark.parametrize(
    "options",
    [
        {"least_significant_digit": 1},
        {"significant_digits": 2, "quantize_mode": "BitGroom"},
        {"significant_digits": 5, "quantize_mode": "BitRound"},
    ],
)
def test_netcdf_does_not_round_the_good_values_again(run, options):
    values = np.where(np.arange(480) == 7, np.nan, np.sin(np.arange(480) / 9))
    with netCDF4.Dataset("in.nc", "w") as dataset:
        dataset.createDimension("t", 480)
        variable = dataset.createVariable("v", "f4", ["t"], **options)
        variable.units = "K"
    with h5py.File("in.nc", "r+") as container:  # as another program would, without rounding
        container["v"][:] = values
    run("restore in.nc -o out.nc")
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("out.nc") as after:
        assert vars(after["v"]) == vars(before["v"])
        assert np.flatnonzero(after["v"][:].data != before["v"][:].data).tolist() == [7]


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("length", [100, None])
@pytest.mark.parametrize("dtypes", [["i2"], ["f8", "i1", "i2"]])
def test_classic_netcdf_is_truncated_only_if_values_are_missing(run, kind, length, dtypes):
    with netCDF4.Dataset("in.nc", "w", format=kind) as dataset:
        dataset.setncatts({f"remark_{n}": "some words" * n for n in range(100)})
        dataset.createDimension("t", length)
        for dtype in dtypes:
            dataset.createVariable(dtype, dtype, ["t"])[:100] = np.arange(100) + 1
    assert_array_equal(load("in.nc:i2", ReadOptions()).values, np.arange(100) + 1)
    content = Path("in.nc").read_bytes()
    Path("in.nc").write_bytes(content[: content.rindex(b"\0d") + 1])
    assert "truncated" in run("restore in.nc:i2 -o out.nc", expect=2)


@pytest.mark.parametrize("fill", [np.float64("nan"), np.float32(-9999), np.int32(-9999)])
def test_a_fill_value_of_another_type_does_not_stop_the_write(run, fill):
    with warnings.catch_warnings(action="ignore"), scipy.io.netcdf_file("in.nc", "w") as file:
        file.createDimension("t", 5)
        variable = file.createVariable("v", "i2", ["t"])
        variable[:], variable._FillValue = [0, 2, 99, 6, 8], fill
    np.save("lost.npy", [2])
    run("restore in.nc --erased lost.npy -o out.nc")
    with scipy.io.netcdf_file("out.nc", mmap=False) as file:
        assert file.variables["v"][:].tolist() == [0, 2, 4, 6, 8]
        assert_array_equal(file.variables["v"]._FillValue, fill, strict=True)


@pytest.mark.parametrize(
    ("kind", "entries"),
    [("real symmetric", 6), ("integer skew-symmetric", 3), ("complex hermitian", 6)],
)
def test_a_symmetric_matrix_needs_its_whole_triangle(run, kind, entries):
    header, line = f"%%MatrixMarket matrix array {kind}\n3 3\n", "1 0\n" if "x" in kind else "1\n"
    Path("in.mtx").write_text(header + line * entries)
    assert load("in.mtx", ReadOptions()).values.shape == (3, 3)
    for count in (entries - 1, entries + 1):
        Path("in.mtx").write_text(header + line * count)
        assert f"has {count} entries" in run("restore in.mtx -o out.npy", expect=2)


LOUD = 1.5 * np.sin(np.arange(4000) / 9)


def write_wav(samples, width, valid, length=None):
    """An extensible WAV whose samples use only the `valid` bits."""
    top = 2 ** (valid - 1)
    numbers = np.rint(samples * top).clip(-top, top - 1).astype("<i4") << (32 - valid)
    data = numbers[:, None].view("u1")[:, 4 - width :].tobytes()
    form = struct.pack("<HHIIHHHHI", 0xFFFE, 1, 8000, 8000 * width, width, 8 * width, 22, valid, 4)
    form += bytes.fromhex("0100000000001000800000aa00389b71")
    chunks = b"WAVEfmt " + struct.pack("<I", 40) + form + b"data"
    chunks += struct.pack("<I", length or len(data)) + data
    Path("in.wav").write_bytes(b"RIFF" + struct.pack("<I", length or len(chunks)) + chunks)


@pytest.mark.parametrize("encoding", [(4, 24), (3, 20), (2, 12), "ULAW", "ALAW"])
def test_each_encoding_has_its_own_full_scale(run, encoding):
    if isinstance(encoding, str):
        soundfile.write("in.wav", LOUD.clip(-1, 1), 8000, encoding)
    else:
        write_wav(LOUD, *encoding)
    run("restore in.wav --saturation 1 --maxiter 100 -o out.wav")
    after = soundfile.read("out.wav")[0][200:-200]
    assert min(after.max(), -after.min()) > 1.3


@pytest.mark.parametrize(("width", "valid"), [(4, 24), (3, 20), (2, 12)])
def test_a_wav_keeps_its_count_of_valid_bits(run, width, valid):
    write_wav((LOUD / 2).clip(-0.5, 0.5), width, valid)
    run("restore in.wav --saturation 0.5 --maxiter 50 -o out.wav")
    assert Path("out.wav").read_bytes()[12:60] == Path("in.wav").read_bytes()[12:60]
    after = soundfile.read("out.wav")[0] * 2 ** (valid - 1)
    assert after.max() > 0.7 * 2 ** (valid - 1)
    assert_array_equal(after, after.round())


@pytest.mark.parametrize("length", [0x80000000, 0x7FFFEFFC, 0x7FFF0000, 0xFFFFFFFF, 0xFFFFFFFE])
def test_a_streamed_wav_is_read_to_its_end(run, length):
    write_wav(LOUD / 2, 2, 16, length)
    run("restore in.wav -o out.wav")
    assert_allclose(soundfile.read("out.wav")[0], LOUD / 2, atol=2e-5)


@pytest.mark.parametrize("suffix", ["npy", "nc", "zarr"])
def test_replacing_keeps_the_mode_and_mends_the_target_of_a_link(run, suffix):
    real, link = Path("elsewhere", f"real.{suffix}"), Path(f"link.{suffix}")
    real.parent.mkdir()
    save(real, Output(np.where(LOST, np.nan, RAMP)), force=False)
    real.chmod(mode := 0o700 if real.is_dir() else 0o600)
    link.symlink_to(real)
    run(f"restore {link} -o {link} --force")
    assert (link.is_symlink(), stat.S_IMODE(real.stat().st_mode)) == (True, mode)
    assert_allclose(load(str(real), ReadOptions()).values, RAMP)
    assert os.listdir(real.parent) == [real.name]


@pytest.mark.parametrize(
    "line",
    [
        "in.zarr -o in.zarr/filled.zarr",
        "in.zarr -o link/filled.npy",
        "in.zarr -o out.npy --plot in.zarr/plot.png",
        "in.zarr/within.npy -o in.zarr --force",
        "in.png -o out.npy --plot in.png --force",
        "in.png -o pipe.npy --force",
    ],
)
def test_an_output_that_would_harm_an_input_is_refused(run, line):
    save(Path("in.zarr"), Output(RAMP + 0.0), force=False)
    save(Path("in.png"), Output(RAMP + 0.0), force=False)
    np.save("in.zarr/within.npy", RAMP)
    Path("link").symlink_to("in.zarr")
    os.mkfifo("pipe.npy")
    before = contents(Path())
    run(f"restore {line}", expect=2)
    assert contents(Path()) == before


@pytest.mark.parametrize(
    ("name", "channels", "dtype"),
    [("in.tif", 3, "u1"), ("in.tif", 4, "u1"), ("in.tif", 1, "u2"), ("in.png", 3, "u1")],
)
def test_a_tiff_keeps_its_integers_where_the_values_fit(run, name, channels, dtype):
    pixels = np.dstack([RAMP] * channels).astype(dtype).squeeze()
    PIL.Image.fromarray(pixels).save(name)
    np.save("lost.npy", LOST)
    run(f"restore {name} --erased lost.npy -o out.tif")
    assert_array_equal(PIL.Image.open("out.tif"), pixels, strict=True)


def test_a_variable_named_like_its_dimension_stays_a_variable(run):
    zarr.create_array("in.zarr", data=np.where(LOST, np.nan, RAMP), dimension_names=["y", "x"])
    run("restore in.zarr -o out.nc")
    assert_allclose(xr.load_dataarray("out.nc"), RAMP)


def test_converting_a_table_keeps_long_integers_and_empty_text(run):
    Path("in.csv").write_text(f"id,site,v\n{2**60 + 1},A,1\n{2**60 + 2},,\n{2**60 + 3},B b,3\n")
    run("restore in.csv -o out.txt")
    lines = Path("out.txt").read_text().splitlines()
    assert [line.rpartition(" ")[0] for line in lines[2:]] == [
        f'{2**60 + 2} ""',
        f'{2**60 + 3} "B b"',
    ]


def deflated_zeros(gibibytes, start=b""):
    """A stream that inflates to `start` and then zeros, made by repeating one flushed block."""
    deflater = zlib.compressobj()
    head = deflater.compress(start + bytes(2**24)) + deflater.flush(zlib.Z_FULL_FLUSH)
    block = deflater.compress(bytes(2**24)) + deflater.flush(zlib.Z_FULL_FLUSH)
    return head + block * (64 * gibibytes) + deflater.flush()


def write_bombs():
    zeros = deflated_zeros(3)
    for name, colour in (("grey.png", 0), ("colour.png", 2)):
        with open(name, "wb") as file:
            header = struct.pack(">IIBBBBB", 4, 4, 16, colour, 0, 0, 0)
            png.write_chunks(file, [(b"IHDR", header), (b"IDAT", zeros), (b"IEND", b"")])
    with netCDF4.Dataset("declared.nc", "w") as dataset:
        dataset.createDimension("n", 10**6)
        dataset.createDimension("m", 10**6)
        dataset.createVariable("v", "f4", ["n", "m"], chunksizes=(1000, 1000))
    zarr.create_array("declared.zarr", shape=(10**4,) * 3, chunks=(1000,) * 3, dtype="f4")
    zarr.create_array("chunks.zarr", shape=(2000, 2000), chunks=(1, 1), dtype="f4")
    zarr.create_array("chunk.zarr", shape=(4, 4), chunks=(10**5, 10**5), dtype="f4")
    options = {"zarr_format": 2, "compressors": {"id": "zlib"}}
    zarr.create_array("inflating.zarr", shape=(4, 4), dtype="f4", **options)
    Path("inflating.zarr/0.0").write_bytes(zeros)
    with h5py.File("inflating.h5", "w") as container:
        dataset = container.create_dataset("x", (16, 16), "f4", compression="gzip", chunks=(16, 16))
        dataset.id.write_direct_chunk((0, 0), zeros)
    tifffile.imwrite(
        "inflating.tif", iter([zeros]), shape=(4, 4), dtype="u2", compression="zlib", rowsperstrip=4
    )
    scipy.io.savemat("inflating.mat", {"x": np.zeros((4, 4))})
    plain = Path("inflating.mat").read_bytes()
    start = struct.pack("<II", 14, 2**31) + plain[136:-132] + struct.pack("<I", 2**31 - 48)
    stream = deflated_zeros(3, start)
    Path("inflating.mat").write_bytes(plain[:128] + struct.pack("<II", 15, len(stream)) + stream)


@on_linux
def test_what_declares_or_expands_to_too_much_is_refused_in_little_memory(run):
    write_bombs()
    names = sorted(os.listdir())
    cases = [(3 * 10**9, f"restore {name} -o out.nc") for name in names]
    reports, peak = limited("RLIMIT_AS", cases)
    for name, (code, error) in zip(names, reports, strict=True):
        assert (code, f"cannot read {name}" in error) == (2, True), error
    assert peak < 1.5e9
    assert sorted(os.listdir()) == names
