"""The readers and writers behind the command."""

import io
import json
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import PIL.Image
import png
import pytest
import scipy.io
import scipy.sparse
import soundfile
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from largeframes.files.access import load, save
from largeframes.files.base import Loaded, Output, ReadOptions

TABLE = np.array([[1.5, -2.25, 1200.5], [0.125, np.nan, 3], [4, 0.005, -6.75]])
CLEAN = "1.5,-2.25,1200.5\n0.125,,3\n4,5e-3,-6.75\n"
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")
SPACED = "  1.5  -2.25 1200.5\n0.125 NaN 3\n4 5.0D-03 -6.75\n"


def read(path, **options):
    return load(str(path), ReadOptions(**options)).values


def read_text(folder, text, encoding="utf-8", **options):
    (folder / "table.csv").write_bytes(text.encode(encoding))
    return read(folder / "table.csv", **options)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    text = f"Größe;µ;c\n{CONTINENTAL}".replace("\n", ending)
    assert_array_equal(read_text(tmp_path, text, encoding), TABLE)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.rstrip(),
        CLEAN + "\n,,\n",
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace(",,", ",#N/A,").replace("-2", "−2"),
        CLEAN.replace("1200.5", '"1,200.5"'),
        CONTINENTAL.replace("1200", "1.200"),
        CONTINENTAL.replace(";", "\t"),
        "sep=;\n" + CONTINENTAL,
        SPACED,
        SPACED.replace(".", ","),
        "# written by a script\n" + SPACED,
        "2024 results, run 5\n\nleft,mid,right\n" + CLEAN,
        ",a,b,c\n" + "".join(f"{i},{line}\n" for i, line in enumerate(CLEAN.split())),
    ],
)
def test_text_as_people_save_it(tmp_path, text):
    assert_array_equal(read_text(tmp_path, text), TABLE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('Title\n""\nvalue\n1.5\n\n2\n""\n', [1.5, np.nan, 2, np.nan]),
        ("Volt\n1,5\n-3,25\n0,5\n2\n", [1.5, -3.25, 0.5, 2]),
        ("value\n#DIV/0!\n2\n", [np.nan, 2]),
        ("1.234\n2.345\n", [1.234, 2.345]),
        ("100,200,150\n120,130,140\n", [[100, 200, 150], [120, 130, 140]]),
        ("100 200\n120 130\n", [[100, 200], [120, 130]]),
        ("1+2i\n(3-4.5j)\ninf\n", [1 + 2j, 3 - 4.5j, np.inf]),
        ("a,b\n1.5,\n2.5,\n", [[1.5, np.nan], [2.5, np.nan]]),
    ],
)
def test_columns_integers_and_complex_numbers(tmp_path, text, expected):
    assert_array_equal(read_text(tmp_path, text), expected)


@pytest.mark.parametrize(
    ("text", "words", "options", "expected"),
    [
        ("1,5\n2,25\n", "--decimal", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25\n", "--delimiter", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("1.234;2\n3;4\n", "thousands", {"decimal": "."}, [[1.234, 2], [3, 4]]),
        ("0,1,2\n0.5,1,2\n", "column numbers", {"skip_rows": 1}, [[0.5, 1, 2]]),
        ("x,1.5,2\n3,4,5\n", "line 1 has 'x'", {"skip_rows": 1}, [[3, 4, 5]]),
    ],
)
def test_ambiguous_text_names_the_cause_and_an_option_settles_it(
    tmp_path, text, words, options, expected
):
    with pytest.raises(ValueError, match=words):
        read_text(tmp_path, text)
    assert_array_equal(read_text(tmp_path, text, **options), expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1.5,2,3\n4,5\n", "line 2 has 2 values"),
        ("1.5,2\n3,4..5\n", r"line 2, column 2: '4\.\.5'"),
        ("1.5x\n2\n3\n", "line 1, column 1"),
        ("value\nabout 1.5\n2\n", "line 2"),
        ("1\n\n2\n\n3\n", "every other line"),
        ("a,b\n", "no numbers"),
        ("", "empty"),
        ("\x01\x02binary", "not text"),
        ("1.25\n2.5\x00\n3.75\n", "line 2 has the control byte 0"),
    ],
)
def test_bad_text_is_located(tmp_path, text, words):
    with pytest.raises(ValueError, match=words):
        read_text(tmp_path, text)


@given(
    arrays(float, st.tuples(st.integers(1, 4), st.integers(2, 4)), elements=st.floats(width=64)),
    st.sampled_from(
        [".npy", ".npz", ".mat", ".mtx", ".tif", ".csv", ".tsv", ".txt", ".h5", ".fits"]
    ),
)
def test_what_is_written_reads_back_exactly(tmp_path_factory, values, suffix):
    path = tmp_path_factory.mktemp("round") / f"x{suffix}"
    save(path, Output(values), force=False)
    assert_array_equal(read(path), values)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("shape", [(5, 7), (5, 7, 2), (5, 7, 3), (5, 7, 4)])
def test_png_keeps_every_bit(tmp_path, dtype, shape):
    pixels = np.random.default_rng(0).integers(np.iinfo(dtype).max, size=shape, dtype=dtype)
    save(
        tmp_path / "x.png",
        Output(pixels.astype(float), Loaded(tmp_path, values=pixels)),
        force=False,
    )
    file = load(str(tmp_path / "x.png"), ReadOptions())
    assert (file.values.dtype, file.channel_axis) == (dtype, 2 if len(shape) == 3 else None)
    assert_array_equal(file.values, pixels)


def test_a_palette_png_gives_its_colours(tmp_path):
    colours = np.uint8([[[255, 0, 0], [0, 0, 255]]])
    PIL.Image.fromarray(colours).quantize().save(tmp_path / "x.png")
    assert_array_equal(read(tmp_path / "x.png"), colours)


@pytest.mark.parametrize(
    ("shape", "dtype", "options", "axis"),
    [
        ((6, 7), "u1", {}, None),
        ((6, 7, 3), "u2", {"photometric": "rgb", "compression": "zlib"}, 2),
        ((3, 6, 7), "f4", {"photometric": "rgb", "planarconfig": "separate"}, 0),
        ((3, 6, 7), "f8", {"photometric": "minisblack"}, None),
    ],
)
def test_tiff_images_and_stacks(tmp_path, shape, dtype, options, axis):
    pixels = (200 * np.random.default_rng(0).random(shape)).astype(dtype)
    tifffile.imwrite(tmp_path / "in.tiff", pixels, **options)
    save(tmp_path / "out.tif", Output(pixels, Loaded(tmp_path, channel_axis=axis)), force=False)
    for name in ("in.tiff", "out.tif"):
        file = load(str(tmp_path / name), ReadOptions())
        assert file.channel_axis == axis
        assert_array_equal(file.values, pixels)


def test_containers_with_several_arrays_need_a_name(tmp_path):
    np.savez(tmp_path / "two.npz", a=[1.0], b=[2.0])
    scipy.io.savemat(tmp_path / "two.mat", {"a": [1.0], "b": [2.0], "remark": "text"})
    for name in ("two.npz", "two.mat"):
        with pytest.raises(ValueError, match=f"holds a, b; pick one, as in .*{name}:a"):
            read(tmp_path / name)
        assert read(f"{tmp_path / name}:b").item() == 2


def write_stack(path, values):
    with tifffile.TiffWriter(path) as tiff:
        for page in values.reshape(4, 10, -1):
            tiff.write(page, metadata=None, contiguous=False)


def write_hdf5(path, values):
    with h5py.File(path, "w") as container:
        container["x"] = values


WRITERS = {
    "x.npy": np.save,
    "x.npz": np.savez_compressed,
    "sparse.npz": lambda path, values: scipy.sparse.save_npz(path, scipy.sparse.csr_array(values)),
    "x.mat": lambda path, values: scipy.io.savemat(path, {"x": values}),
    "x.mtx": scipy.io.mmwrite,
    "sparse.mtx": lambda path, values: scipy.io.mmwrite(path, scipy.sparse.coo_array(values)),
    "x.png": lambda path, values: PIL.Image.fromarray(np.uint8(255 * values)).save(path),
    "deep.png": lambda path, values: png.from_array(np.uint16(65535 * values), "RGB;16").save(path),
    "x.tif": tifffile.imwrite,
    "stack.tif": write_stack,
    "x.jpg": lambda path, values: PIL.Image.fromarray(np.uint8(255 * values)).save(path),
    "x.wav": lambda path, values: soundfile.write(path, values.ravel(), 8000),
    "x.flac": lambda path, values: soundfile.write(path, values.ravel(), 8000),
    "x.nc": lambda path, values: xr.DataArray(values).to_netcdf(path),
    "classic.nc": lambda path, values: xr.DataArray(values).to_netcdf(
        path, format="NETCDF3_CLASSIC"
    ),
    "x.h5": write_hdf5,
    "x.fits": lambda path, values: fits.writeto(path, values),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_never_gives_part_of_an_array(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, np.random.default_rng(0).random((40, 30)))
    data = path.read_bytes()
    assert np.prod(read(path).shape) == 1200
    for size in np.linspace(1, 0.97 * len(data), 60).astype(int):
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match=f"cannot read .*{name}"):
            read(path)


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


def test_headers_that_declare_too_much_are_refused(tmp_path):
    side = 2**24
    (tmp_path / "x.npy").write_bytes(npy_header((side, side)))
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("x.npy", npy_header((side, side)))
    (tmp_path / "x.mtx").write_text(f"%%MatrixMarket matrix array real general\n{side} {side}\n1\n")
    (tmp_path / "sparse.mtx").write_text(
        f"%%MatrixMarket matrix coordinate real general\n{side**2} 2 1\n1 1 1\n"
    )
    with (tmp_path / "x.png").open("wb") as file:
        header = struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
        png.write_chunks(file, [(b"IHDR", header), (b"IDAT", zlib.compress(b"\0")), (b"IEND", b"")])
    tifffile.imwrite(tmp_path / "x.tif", np.zeros((2, 2)), metadata=None)
    with tifffile.TiffFile(tmp_path / "x.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(side)
    scipy.io.savemat(tmp_path / "x.mat", {"x": np.zeros((3, 5))})
    matlab = (tmp_path / "x.mat").read_bytes()
    (tmp_path / "x.mat").write_bytes(
        matlab.replace(struct.pack("<ii", 3, 5), struct.pack("<ii", side, side))
    )
    for name in ("x.h5", "x.nc"):
        with h5py.File(tmp_path / name, "w") as container:
            container.create_dataset("x", (side, side), "f8", chunks=(8, 8))
    zarr.create_array(tmp_path / "x.zarr", shape=(side, side), dtype="f8")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="declare"):
            read(path)


def test_nothing_is_unpickled_and_no_index_is_trusted(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "x.npy", np.array([Trap()]))
    np.savez(tmp_path / "x.npz", np.array([Trap()]))
    zarr.create_array(tmp_path / "x.zarr", shape=(1,), dtype="f8", zarr_format=2)
    described = json.loads((tmp_path / "x.zarr/.zarray").read_text())
    (tmp_path / "x.zarr/.zarray").write_text(
        json.dumps(described | {"compressor": {"id": "pickle"}})
    )
    (tmp_path / "x.zarr/0").write_bytes(pickle.dumps(Trap()))
    for name in ("x.npy", "x.npz", "x.zarr"):
        with pytest.raises(ValueError, match="pickled"):
            read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()
    np.savez(
        tmp_path / "s.npz", format="csr", shape=[1, 2], data=[1.0], indices=[10**6], indptr=[0, 1]
    )
    with pytest.raises(ValueError, match="indices"):
        read(tmp_path / "s.npz")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "x.png").write_text("old")
    with pytest.raises(ValueError, match="do not fit"):
        save(tmp_path / "x.png", Output(np.array([[0.5, 0.25]])), force=True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"x.png": "old"}
