"""Each format comes back as its own library wrote it, with only the damage mended."""

import io
import warnings
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import PIL.Image
import PIL.ImageOps
import png
import pytest
import scipy.io
import soundfile
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.files.access import check_output, load
from largeframes.files.base import Output, ReadOptions

RAMP = 3 * np.arange(9)[:, None] + 2 * np.arange(11) + 10  # which any model fills exactly
LOST = RAMP != RAMP
LOST[4, 4:6] = True
TONE = 0.9 * np.sin(np.arange(4000) / 9)[:, None] * [1, 0.2]


def values_of(name):
    return load(name, ReadOptions()).values


@pytest.mark.parametrize(
    ("name", "subtype"),
    [("in.wav", each) for each in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT")]
    + [("in.flac", "PCM_16")],
)
def test_a_recording_keeps_its_samples_and_tags(run, name, subtype):
    with soundfile.SoundFile(name, "w", 8000, 2, subtype) as sound:
        sound.title = "Tone"
        sound.write(TONE.clip(-0.6, 0.6))
    run(f"restore {name} --saturation auto --maxiter 100 -o out{name[2:]} --plot both.png")
    with soundfile.SoundFile(f"out{name[2:]}") as sound:
        assert (sound.title, sound.subtype, sound.samplerate) == ("Tone", subtype, 8000)
        after, good = sound.read(), np.abs(TONE) < 0.58
    assert_array_equal(after[good], soundfile.read(name)[0][good])
    assert np.abs(after - TONE)[200:-200].max() < 0.03


@pytest.mark.parametrize(
    ("suffix", "words", "gain"), [("wav", "floating point", 1), ("flac", "6.02 dB", 0.5)]
)
def test_lifted_peaks_are_never_clipped_again(run, suffix, words, gain):
    soundfile.write(f"in.{suffix}", (1.5 * TONE).clip(-1, 1), 8000, "PCM_16")
    assert "scale it" in run(f"restore in.{suffix} --saturation 32767 -o out.{suffix}", expect=2)
    assert words in run(f"restore in.{suffix} --saturation 1 --maxiter 100 -o out.{suffix}")
    before, after = (soundfile.read(f"{name}.{suffix}")[0] for name in ("in", "out"))
    assert_array_equal(after[:, 1], gain * before[:, 1])
    assert after.max() == pytest.approx(1.35 * gain, rel=0.03)


def field():
    hours = np.array([0, 1, 2, 3, 4, 20, 21, 22, 23])
    true = 3.0 * hours[:, None] + 2 * np.arange(11)
    times = np.datetime64("2024-01-01", "ns") + hours * np.timedelta64(1, "h")
    variables = {
        "heat": (("time", "x"), np.where(LOST, np.nan, true), {"units": "K"}),
        "cell_bounds": (("x", "side"), np.ones((11, 2))),
    }
    coordinates = {"time": times, "x": ("x", np.arange(11.0), {"bounds": "cell_bounds"})}
    return xr.Dataset(variables, coordinates, {"title": "Field"}), true


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", 2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -9999.0},
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 50.0, "_FillValue": -1},
    ],
)
def test_a_dataset_keeps_its_packing_coordinates_and_other_variables(run, kind, encoding):
    (dataset, true), suffix = field(), "nc" if isinstance(kind, str) else "zarr"
    with warnings.catch_warnings(action="ignore"):
        if suffix == "nc":
            dataset.to_netcdf("in.nc", format=kind, encoding={"heat": encoding})
        else:
            dataset.to_zarr("in.zarr", zarr_format=kind, encoding={"heat": encoding})
    for _ in range(2):
        assert run(f"restore in.{suffix} -o out.{suffix} --force --json")["erased"] == 2
    before, after = (xr.load_dataset(f"{name}.{suffix}", decode_cf=False) for name in ("in", "out"))
    assert after["heat"].dtype == before["heat"].dtype
    xr.testing.assert_identical(
        after.where(xr.Variable(("time", "x"), ~LOST)),
        before.where(xr.Variable(("time", "x"), ~LOST)),
    )
    assert_allclose(xr.load_dataset(f"out.{suffix}")["heat"], true, atol=1e-5)


def test_netcdf_marks_gaps_in_several_ways(run):
    with netCDF4.Dataset("in.nc", "w") as dataset:
        group = dataset.createGroup("g")
        group.createDimension("t", 7)
        for name, dtype, gap, attributes in (
            ("unwritten", "f4", netCDF4.default_fillvals["f4"], {}),
            ("invalid", "i2", 999, {"valid_range": np.int16([0, 300])}),
            ("unsigned", "i1", -1, {"_Unsigned": "true", "missing_value": np.int8(-1)}),
            ("flags", "i1", 0, {"flag_values": np.int8([0, 1])}),
        ):
            variable = group.createVariable(name, dtype, ["t"])
            variable[:] = np.array([100, 110, 120, gap, 140, 150, 160]).astype(dtype)
            variable.setncatts(attributes)
    assert "pick one" in run("restore in.nc -o out.nc", expect=2)
    assert "flags" in run("restore in.nc:g/flags -o out.nc", expect=2)
    for name in ("unwritten", "invalid", "unsigned"):
        run(f"restore in.nc:g/{name} -o {name}.nc")
        with netCDF4.Dataset(f"{name}.nc") as dataset:
            assert dataset["g"][name][:].tolist() == list(range(100, 170, 10))


def test_a_domain_and_dims_come_by_name(run):
    dataset, _ = field()
    dataset["sea"] = ("x", np.arange(11) != 5)
    dataset.to_netcdf("in.nc")
    assert "did not keep" in run("restore in.nc:heat --domain in.nc:sea --dims time -o out.zarr")
    after = xr.load_dataset("out.zarr")
    assert_allclose(after["heat"][4, 4:6], [20, np.nan])
    assert_array_equal(after["time"], dataset["time"])


def test_hdf5_keeps_the_rest_and_never_writes_to_another_file(run):
    with h5py.File("in.h5", "w") as container:
        container.create_dataset(
            "g/ramp", data=np.where(LOST, -1, RAMP), fillvalue=-1, compression="gzip"
        )
        container["g/ramp"].attrs["units"], container["note"] = "m", "text"
    run("restore in.h5 -o out.h5")
    with h5py.File("out.h5") as container:
        ramp = container["g/ramp"]
        assert (ramp.attrs["units"], ramp.compression, container["note"][()]) == (
            "m",
            "gzip",
            b"text",
        )
        assert_array_equal(ramp, RAMP, strict=True)
    with h5py.File("far.h5", "w") as container:
        container.create_dataset("x", data=[1.0, np.nan, 3], external="raw.bin")
    assert "other files" in run("restore far.h5 -o new.h5", expect=2)


def test_a_plain_zarr_array_keeps_its_zeros_and_a_folder_is_never_replaced(run):
    zarr.create_array("in.zarr", data=np.array([0, 1, np.nan, 3, 4]))
    run("restore in.zarr -o out.zarr")
    assert_allclose(zarr.open_array("out.zarr"), np.arange(5), atol=1e-9)
    Path("mine.zarr").mkdir()
    assert "cannot write" in run("restore in.zarr -o mine.zarr --force", expect=2)


def test_matlab_7_3_is_transposed_and_keeps_its_header(run):
    with h5py.File("in.mat", "w", userblock_size=512) as container:
        container["ramp"], container["name"] = np.where(LOST, np.nan, RAMP).T, np.uint16([72, 105])
        container["ramp"].attrs["MATLAB_class"], container["name"].attrs["MATLAB_class"] = (
            b"double",
            b"char",
        )
    with open("in.mat", "r+b") as stream:
        stream.write(header := b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    run("restore in.mat -o out.mat")
    assert_allclose(values_of("out.mat"), RAMP)
    assert Path("out.mat").read_bytes().startswith(header)
    with h5py.File("out.mat") as container:
        assert list(container["name"]) == [72, 105]


def test_an_older_matlab_file_keeps_its_variables_and_indices_go_down_columns(run):
    found = np.flatnonzero(LOST.T) + 1.0
    scipy.io.savemat("in.mat", {"ramp": RAMP * ~LOST, "lost": found, "about": {"by": "me"}})
    np.savetxt("lost.txt", found)
    assert "--index-order" in run(
        "restore in.mat:ramp --erased lost.txt --index-base 1 -o out.mat", expect=2
    )
    run("restore in.mat:ramp --erased in.mat:lost --index-base 1 -o out.mat")
    after = scipy.io.loadmat("out.mat", simplify_cells=True)
    assert after["about"] == {"by": "me"}
    assert_allclose([after["ramp"], after["x"], values_of("out.mat")], [RAMP] * 3)


def test_matlab_refuses_a_hidden_workspace_and_an_array_too_large(run):
    stream = io.BytesIO()
    scipy.io.savemat(stream, {"abcd": np.zeros((1, 99), "u1")})
    Path("in.mat").write_bytes(stream.getvalue().replace(b"\1\0\4\0abcd", b"\1" + b"\0" * 7))
    assert "no numeric array" in run("restore in.mat -o out.npy", expect=2)
    with pytest.raises(ValueError, match="4 GiB"):
        check_output(Path("out.mat"), Output(np.broadcast_to(0.0, 2**29)))


def test_matrix_market_reads_fortran_and_refuses_the_rest(run):
    header = "%%MatrixMarket matrix array real general\n% Damped\n2 1\n"
    Path("in.mtx").write_text(header + "1.5D+03\n2\n")
    assert_array_equal(values_of("in.mtx"), [[1500], [2]])
    for cell in ("1,5", "1.5+03", "1 5"):
        Path("in.mtx").write_text(f"{header}2\n{cell}\n")
        assert "line 5" in run("restore in.mtx -o out.npy", expect=2)


@pytest.mark.parametrize("primary", [True, False])
def test_fits_keeps_its_header_scaling_and_other_extensions(run, primary):
    unit = (fits.PrimaryHDU if primary else fits.ImageHDU)(
        np.where(LOST, -32768, RAMP).astype("i2")
    )
    unit.header.update(BSCALE=0.5, BZERO=100, BLANK=-32768, OBJECT="M31", HISTORY="flat-fielded")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    fits.HDUList([unit, table] if primary else [fits.PrimaryHDU(), unit, table]).writeto(
        "in.fits", checksum=True
    )
    run("restore in.fits -o out.fits")
    with fits.open("out.fits", checksum=True) as after:
        assert_array_equal(after[-2].data, 100 + RAMP / 2)
    ignored = {"ignore_keywords": ["CHECKSUM", "DATASUM"]}
    difference = fits.FITSDiff("in.fits", "out.fits", **ignored)
    assert [
        (each[1].diff_headers.identical, each[1].diff_data.diff_total)
        for each in difference.diff_hdus
    ] == [(True, 2)]


def test_a_saturated_star_outgrows_its_integers(run):
    star = 80000 * np.outer(np.hanning(30), np.hanning(30))
    fits.writeto("in.fits", star.clip(0, 65535).astype("u2"), fits.Header({"OBJECT": "Vega"}))
    assert "wrote float32" in run("restore in.fits --saturation none 65535 -o out.fits")
    after, header = fits.getdata("out.fits", header=True)
    assert (after.max() > 75000, header["OBJECT"]) == (True, "Vega")
    expected = lf.restore(fits.getdata("in.fits"), saturation=(None, 65535)).x
    assert_array_equal(after, expected.astype("f4"))


GEO_TAGS = [
    (33550, "d", 3, (30.0, 30.0, 0.0)),
    (33922, "d", 6, (0, 0, 0, 500000.0, 4100000.0, 0)),
    (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)),
    (42113, "s", 0, "-9999"),
]


def tags_of(name):
    with tifffile.TiffFile(name) as tiff:
        return {tag.name: tag.value for tag in tiff.pages[0].tags if "Strip" not in tag.name}


@pytest.mark.parametrize("dtype", ["<i2", ">f4"])
@pytest.mark.parametrize("marker", ["nodata", "mask"])
def test_a_geotiff_keeps_its_place_and_type(run, dtype, marker):
    with tifffile.TiffWriter("in.tif", byteorder=dtype[0]) as tiff:
        stored = np.where(LOST, -9999 if marker == "nodata" else 0, RAMP).astype(dtype)
        tiff.write(stored, extratags=GEO_TAGS, compression="lzw", metadata=None)
        if marker == "mask":
            tiff.write(~LOST, photometric="mask", subfiletype=4, metadata=None)
    run("restore in.tif -o out.tif")
    assert_array_equal(tifffile.imread("out.tif"), RAMP)
    assert tags_of("out.tif") == tags_of("in.tif")
    assert (
        load("out.tif", ReadOptions()).gaps is None or not load("out.tif", ReadOptions()).gaps.any()
    )


def test_an_imagej_stack_keeps_its_axes_and_calibration(run):
    stack, about = (
        np.uint16([[RAMP, 2 * RAMP]] * 3),
        {"axes": "ZCYX", "spacing": 2.5, "unit": "um", "Info": "probe"},
    )
    tifffile.imwrite("in.tif", stack * ~LOST, imagej=True, resolution=(4, 5), metadata=about)
    np.save("lost.npy", np.broadcast_to(LOST, stack.shape))
    run("restore in.tif --erased lost.npy -o out.tif")
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert (after.imagej_metadata, after.series[0].axes) == (before.imagej_metadata, "ZCYX")
        assert after.pages[0].resolution == (4, 5)
        assert_array_equal(after.asarray(), stack, strict=True)


def test_white_is_zero_is_read_as_displayed(run):
    tifffile.imwrite("in.tif", np.uint8(255 - RAMP * ~LOST), photometric="miniswhite")
    tifffile.imwrite("mask.tif", ~LOST, photometric="miniswhite")
    run("restore in.tif --erased mask.tif -o out.tif")
    run("restore in.tif --erased mask.tif -o out.png")
    assert_array_equal([PIL.Image.open("out.tif"), PIL.Image.open("out.png")], [RAMP, RAMP])


def test_a_jpeg_tiff_is_written_without_further_loss(run):
    tifffile.imwrite("in.tif", np.uint8(np.dstack([RAMP] * 3)), compression="jpeg")
    assert "Deflate" in run("restore in.tif -o out.tif")
    assert_array_equal(tifffile.imread("out.tif"), tifffile.imread("in.tif"))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_pictures_are_read_and_written_as_displayed(run, suffix, orientation):
    exif = PIL.Image.Exif()
    exif[274] = orientation
    PIL.Image.fromarray(np.uint8(RAMP)).save(f"in.{suffix}", exif=exif)
    output = "out.tif" if suffix == "tif" else "out.png"
    run(f"restore in.{suffix} -o {output}")
    before, after = (  # from bytes, as Pillow garbles a turned TIFF that it maps into memory
        PIL.ImageOps.exif_transpose(PIL.Image.open(io.BytesIO(Path(each).read_bytes())))
        for each in (f"in.{suffix}", output)
    )
    assert_array_equal(values_of(f"in.{suffix}"), before)
    assert_array_equal(after, before)


@pytest.mark.parametrize("bits", [4, 12])
def test_a_png_has_its_own_units_and_keeps_its_chunks(run, bits):
    image = np.broadcast_to(np.arange(11) + 2**bits - 12, LOST.shape)
    with open("in.png", "wb") as stream:
        png.Writer(11, 9, greyscale=True, bitdepth=bits, gamma=0.5).write(
            stream, (image * ~LOST).tolist()
        )
    np.save("lost.npy", LOST)
    assert_array_equal(values_of("in.png"), image * ~LOST)
    run("restore in.png --erased lost.npy -o out.png")
    _, _, rows, info = png.Reader(bytes=Path("out.png").read_bytes()).asDirect()
    assert (info["bitdepth"], info["gamma"]) == (bits, 0.5)
    assert_array_equal(list(rows), image)


def test_alpha_and_a_transparent_colour_pass_through(run):
    pixels = np.uint8(np.dstack([RAMP] * 3 + [np.where(LOST, 7, 255)]))
    PIL.Image.fromarray(pixels).save("alpha.png")
    PIL.Image.fromarray(np.uint8(np.where(LOST, 255, RAMP))).save("key.png", transparency=255)
    for name in ("alpha.png", "key.png"):
        assert (
            run(f"restore {name} --saturation none 255 -o out.png --force --json")["saturated"] == 0
        )
        before, after = PIL.Image.open(name), PIL.Image.open("out.png")
        assert_array_equal(after, before)
        assert after.info == before.info
