"""The table of formats, which drives reading, writing and ``--help``. It imports nothing heavy.

A format's module has ``read(file, options)``, which fills in a `Loaded`. To be written it has
``write(path, output)``, and to give back a file of its own kind whole, ``rewrite(path, output)``.
Both return notes for the report. Any ``check(output)`` can refuse a result before the solve.
What is written is checked by ``read``, or by any ``read_back(path, output)``, against the values
times any ``gain(output)``.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    module: str
    extra: str = ""  #: that installs the libraries it needs
    has_variables: bool = False  #: whether ``FILE:NAME`` picks one of several arrays
    is_written: bool = True
    is_folder: bool = False
    uses_hdf5: bool = False  #: whose library can crash the process after a failed write

    def code(self) -> ModuleType:
        return import_module(f"largeframes.files.{self.module}")


TEXT = Format("text", (".csv", ".tsv", ".txt"), "text.table")

FORMATS = (
    Format("NumPy", (".npy",), "npy"),
    Format("NumPy archive", (".npz",), "npy", has_variables=True),
    Format("MATLAB", (".mat",), "matlab", "fields", has_variables=True, uses_hdf5=True),
    Format("Matrix Market", (".mtx",), "matrix_market"),
    Format("WAV", (".wav",), "wav", "sound"),
    Format("FLAC", (".flac",), "flac", "sound"),
    Format("PNG", (".png",), "png", "images"),
    Format("TIFF and GeoTIFF", (".tif", ".tiff"), "tiff", "images"),
    Format("JPEG", (".jpg", ".jpeg"), "jpeg", "images", is_written=False),
    Format(
        "NetCDF", (".nc", ".nc4", ".cdf"), "netcdf", "fields", has_variables=True, uses_hdf5=True
    ),
    Format("HDF5", (".h5", ".hdf5", ".he5"), "hdf5", "fields", has_variables=True, uses_hdf5=True),
    Format("Zarr", (".zarr",), "zarr", has_variables=True, is_folder=True),
    Format("FITS", (".fits", ".fit", ".fts"), "fits", "fits", has_variables=True),
    TEXT,
)

WRITTEN = tuple(suffix for each in FORMATS if each.is_written for suffix in each.suffixes)


def format_of(path: Path) -> Format:
    """Return the format that the extension names; any other is taken for text."""
    return next((each for each in FORMATS if path.suffix.lower() in each.suffixes), TEXT)


def summary() -> str:
    """Return the formats as ``--help`` lists them."""
    listed = (
        f"{each.name} ({' '.join(each.suffixes)}{'' if each.is_written else ', read only'})"
        for each in FORMATS
    )
    return f"Files: {', '.join(listed)}. FILE:NAME picks one of several arrays."
