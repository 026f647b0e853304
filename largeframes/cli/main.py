"""The command's arguments and exit codes. Nothing heavy is imported until they are parsed."""

import argparse
import io
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

import largeframes
from largeframes.files import formats

BAD_INPUT = 2
INTERRUPTED = 130

_EXIT_CODES = (
    "Exit code: 0 converged, or a sound was restored; 1 an answer was written, but is not to be "
    "trusted; 2 bad input or a failed write, and nothing was written."
)
#: The public class that each name stands for. Its arguments follow the name, after colons.
_PRIORS = {
    "sparsity": "Sparsity",
    "tv": "TotalVariation",
    "hessian": "HessianNorm",
    "tikhonov": "Tikhonov",
}
_LOSSES = {"huber": "Huber", "poisson": "Poisson"}
_LIMIT = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|\.\d+(e[-+]?\d+)?|inf)|none", re.IGNORECASE)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message} (see --help)\n")


def _limits(text: str) -> list[float | None]:
    try:
        return [None if part.lower() in ("", "none") else float(part) for part in text.split(":")]
    except ValueError:
        return []


def _saturation(text: str) -> Any:
    if text == "auto":
        return text
    if len(limits := _limits(text)) not in (1, 2):
        raise argparse.ArgumentTypeError(f"expected auto, LIMIT or LOW HIGH, got {text!r}")
    return limits[0] if len(limits) == 1 else tuple(limits)


def _within(text: str) -> tuple[float | None, ...]:
    if len(limits := _limits(text)) != 2:
        raise argparse.ArgumentTypeError(f"expected LOW HIGH, got {text!r}")
    return tuple(limits)


def _distances(text: str) -> list[float | None]:
    if not (distances := _limits(text)) or None in distances:
        raise argparse.ArgumentTypeError(f"expected one or more numbers, got {text!r}")
    return distances


def _center(text: str) -> float | str:
    if isinstance(center := _mark(text), str) and text != "auto":
        raise argparse.ArgumentTypeError(f"expected auto or a number, got {text!r}")
    return center


def _mark(text: str) -> float | str:
    with suppress(ValueError):
        return int(text) if text.strip().lstrip("+-").isdecimal() else float(text)
    return text


def _modulus(text: str) -> float:
    return False if text == "none" else float(text)


def _term(classes: dict[str, str], text: str) -> tuple[str, list[Any]]:
    """Return the name of the class that NAME:NUMBER:... stands for, and its arguments."""
    name, _, rest = text.partition(":")
    is_open = rest.partition(":")[0] == "auto"
    numbers: list[Any] = _limits(rest.replace("auto", "0", is_open)) if rest else []
    if name not in classes or (rest and not numbers):
        raise argparse.ArgumentTypeError(
            f"expected one of {', '.join(classes)}, or NAME:NUMBER; see --help"
        )
    if is_open:
        numbers[0] = "auto"
    return classes[name], numbers


def _prior(text: str) -> tuple[str, list[Any]] | str:
    return text if text == "auto" else _term(_PRIORS, text)


def _join_numbers(words: list[str], flag: str, most: int = 2) -> list[str]:
    """Bind up to so many numbers to their flag, as argparse mistakes -1e-3 for an option."""
    if flag not in words[:-1]:
        return words
    at = words.index(flag)
    count = len(list(takewhile(_LIMIT.fullmatch, words[at + 1 : at + 1 + most]))) or 1
    numbers = ":".join(words[at + 1 : at + 1 + count])
    return [*words[:at], f"{flag}={numbers}", *words[at + 1 + count :]]


def _with_marks(words: list[str]) -> list[str]:
    """Put a blank before the numbers after --missing, so that -1e30 is no option either."""
    is_mark = False
    for place, word in enumerate(words):
        is_number = not isinstance(_mark(word), str)
        words[place] = f" {word}" if is_mark and is_number else word
        is_mark = word == "--missing" or (is_mark and (is_number or not word.startswith("-")))
    return words


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the file to write")
    add("--erased", metavar="FILE", help="a mask (nonzero is lost), or a list of flat indices")
    add(
        "--saturation",
        type=_saturation,
        metavar="LIMIT | LOW HIGH",
        help="clipping at ±LIMIT, or at two limits ('none' is open); restore also takes auto",
    )
    add("--noise", type=float, help="the 2-norm of the noise")
    add("--rtol", type=float, help="the relative tolerance of the gradient")
    add("--maxiter", type=int, help="the most iterations to take")
    add(
        "--verify",
        action=argparse.BooleanOptionalAction,
        help="test that the surviving values determine the answer (on by default)",
    )
    add(
        "--clip",
        action="store_true",
        help="allow values to be clipped to the range of the output's integers",
    )
    add(
        "--index-base",
        type=int,
        choices=(0, 1),
        help="what lists of indices count from (default 0)",
    )
    add("--index-order", choices=("C", "F"), help="whether they count along rows or down columns")
    text = parser.add_argument_group("text files, if they are ambiguous").add_argument
    text("--delimiter", help="a character, 'tab' or 'space'")
    text("--decimal", choices=(".", ","), metavar="{.|,}", help="the decimal mark")
    text("--skip-rows", type=int, metavar="N", help="the number of lines before the data")


def _add_reconstruct(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("coefficients", metavar="COEFFICIENTS", help="NaN marks an erasure; columns are signals")
    frame = parser.add_mutually_exclusive_group().add_argument
    frame("--frame", metavar="MATRIX", help="a matrix with one row per coefficient")
    frame("--dct-support", metavar="FILE", help="the mask or flat indices of a DCT frame's support")
    frame(
        "--psf",
        metavar="FILE",
        action="append",
        help="the point-spread function of a blur, to deconvolve; may be repeated for each channel",
    )
    frame(
        "--angles", metavar="FILE", help="those of a sinogram's views, in radians, for tomography"
    )
    blur = parser.add_argument_group("with --psf").add_argument
    blur("--boundary", choices=("free", "periodic", "reflect"), help="what lies beyond the edges")
    blur("--scheduler", metavar="ADDRESS", help="solve in tiles, on this dask cluster")
    title = "with --angles or a Data Exchange file; lengths are in pixels"
    scan = parser.add_argument_group(title).add_argument
    scan("--flat", metavar="FILE", help="the counts without the object; the views are then counts")
    add("--dark", metavar="FILE | NUMBER", help="what the camera or detector reads with no light")
    scan("--degrees", action="store_true", help="the angles are in degrees")
    scan(
        "--shape",
        type=int,
        nargs=2,
        metavar=("ROWS", "COLUMNS"),
        help="default: all that the rays meet",
    )
    scan("--detectors", type=int, help="the number of bins, as a check of the sinogram")
    add(
        "--spacing",
        type=_distances,
        metavar="DISTANCE...",
        help="between a scan's bins (default 1); or along each blurred axis (default: the file's)",
    )
    scan(
        "--center",
        type=_center,
        metavar="auto | BIN",
        help="of the axis of rotation (default: the middle, or auto for a Data Exchange file)",
    )
    scan(
        "--fan", type=float, nargs=2, metavar=("SOURCE", "DETECTOR"), help="distances from the axis"
    )
    add("--dct-type", type=int, choices=(2, 3), default=2, help="the type of that DCT (default 2)")
    add(
        "--method",
        default="auto",
        help="auto (the default); cg, greedy, classical, chebyshev, greedy-euclidean, mixed-cg or "
        "completion; with a prior, loss or limits: "
        "cg, projected-cg, multipliers, fista, primal-dual "
        "or newton",
    )
    add("--bounds", type=float, nargs=2, metavar=("A", "B"), help="the true frame bounds")
    add("--relaxation", type=float, help="the step of the classical method")
    add(
        "--regularizer",
        metavar="WEIGHT | MATRIX",
        help="R, of Tikhonov regularization: adds half the squared norm of R x",
    )
    add(
        "--preconditioner", metavar="auto | diagonal | MATRIX", help="approximates the inverse of S"
    )
    add("--weights", metavar="NUMBER | FILE", help="of the coefficients; zero erases")
    add("--quantization", metavar="STEP | FILE", help="each value stands for half a step each way")
    add("--within", type=_within, metavar="LOW HIGH", help="limits on the signal, or 'none'")
    add(
        "--prior",
        type=_prior,
        action="append",
        metavar="auto | NAME[:WEIGHT[:SLOPE]]",
        help=f"{', '.join(_PRIORS)}; may be repeated. The weight may be auto; without one, "
        "--noise decides it. Only hessian has a slope",
    )
    add(
        "--loss",
        type=partial(_term, _LOSSES),
        metavar="NAME[:NUMBER...]",
        help="huber:THRESHOLD, or poisson[:GAIN[:BACKGROUND]] for counts; squares by default",
    )
    add("--smoothing", type=float, metavar="EPSILON", help="of sparsity, tv and hessian")
    add("--outliers", action="store_true", help="find the wild coefficients, and erase them")
    add("--transform", metavar="MATRIX", help="through which sparsity or tikhonov applies")
    add("--accuracy", type=float, help="go on until the error estimate is this share of the signal")
    add("--time-limit", type=float, metavar="SECONDS", help="then write the best signal so far")
    add("--x0", metavar="FILE", help="the starting signal")
    _add_file_options(parser)


def _add_restore(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("samples", metavar="IN", help="NaN, infinities and empty cells are gaps")
    add(
        "--model",
        choices=("auto", "smooth", "autoregressive", "edges", "sound"),
        help="auto cross-validates (default: auto for series, sound for a recording, else smooth)",
    )
    add(
        "--missing",
        type=_mark,
        nargs="+",
        action="extend",
        metavar="VALUE",
        help="numbers, or a table's words, that stand for gaps",
    )
    add(
        "--periodic",
        type=_mark,
        nargs="+",
        metavar="AXIS",
        help="the axes or dimensions that wrap round, or 'none' (default: longitudes)",
    )
    add(
        "--modulus",
        type=_modulus,
        metavar="PERIOD",
        help="of values that repeat, such as 360, or 'none' (default: of directions)",
    )
    add(
        "--by",
        nargs="+",
        metavar="COLUMN",
        help="those that tell the series of a long table apart, or 'none'",
    )
    add(
        "--along",
        metavar="COLUMN",
        help="a table's coordinate, or 'none' (default: its time, or a first column that rises)",
    )
    add("--tension", type=float, help="from 0, the squared Laplacian, to 1, the squared gradient")
    add("--spacing", nargs="+", metavar="STEP | FILE", help="each axis's distance, or coordinates")
    add("--domain", metavar="FILE", help="a mask; samples outside it are neither used nor filled")
    add("--dims", nargs="+", metavar="NAME", help="the named dimensions to fill across")
    add("--rate", type=float, help="samples per second, of sound in a file that does not say")
    add(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="those of a table to mend, or their numbers from 1",
    )
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="of dates such as 01/02/2024")
    add("--plot", type=Path, metavar="PICTURE", help="save a picture of before and after")
    add("--scheduler", metavar="ADDRESS", help="restore Zarr or NetCDF in parts, on a dask cluster")
    add(
        "--bandwidth",
        type=float,
        help="use the band-limited model, with this fraction of frequencies",
    )
    add(
        "--channel-axis",
        type=int,
        help="an axis whose slices are restored separately (default: an image's colours)",
    )
    add(
        "--keep-range",
        action=argparse.BooleanOptionalAction,
        help="keep filled gaps within the range of the other samples (default: in wide holes)",
    )
    _add_file_options(parser)


def _add_experiment(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", choices=("erasures", "saturation"))
    add("--d", "-d", type=int, nargs="+", help="the signal's dimension (default 100)")
    add("--n", "-n", type=int, nargs="+", help="the number of coefficients (default 200, or 250)")
    add("--erased", type=int, nargs="+", help="erasures: how many (default 10)")
    add("--noise", type=float, nargs="+", help="erasures: the noise's norm (default 1e-6)")
    add("--level", type=float, nargs="+", help="saturation: the limit (default 0.08)")
    add("--methods", nargs="+", help="default: classical greedy")
    add("--iterations", type=int, help="default 50")
    add("--trials", type=int, help="default 1000")
    add("--seed", type=int, help="default 0")
    add("--batch-size", type=int, help="trials per dask task")
    add("--scheduler", metavar="ADDRESS", help="run on this dask cluster")
    add("--store", metavar="DIRECTORY", help="keep results in this Zarr store, and resume from it")
    add("--plot", type=Path, metavar="PICTURE", help="save the convergence curves")


def _add_compile(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "groups",
        nargs="*",
        metavar="GROUP",
        help="dct, convolution, sound, tomography, matrices, wavelets or fields (default: all)",
    )
    add(
        "--dtype",
        nargs="+",
        choices=("float64", "float32"),
        default=["float64", "float32"],
        help="the precisions (default: both)",
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="largeframes", description=largeframes.__doc__, epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=largeframes.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, epilog, add_options in (
        (
            "reconstruct",
            "recover a signal from its frame coefficients",
            formats.summary(),
            _add_reconstruct,
        ),
        (
            "restore",
            "fill the gaps and lift the clipped values of an array",
            formats.summary(),
            _add_restore,
        ),
        ("experiment", "run one of the paper's experiments", "", _add_experiment),
        (
            "compile",
            "fill the cache of compiled kernels",
            "NUMBA_CACHE_DIR says where that is.",
            _add_compile,
        ),
    ):
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=f"{epilog} {_EXIT_CODES}"
        )
        add_options(command)
        if add_options is not _add_compile:
            command.add_argument("--force", action="store_true", help="overwrite an existing file")
        command.add_argument("--json", action="store_true", help="print the report as JSON")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # whose encoding may lack a character of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    words = _with_marks(list(sys.argv[1:] if argv is None else argv))
    words = _join_numbers(_join_numbers(words, "--saturation"), "--within")
    if words[:1] == ["reconstruct"]:
        words = _join_numbers(words, "--spacing", most=3)
    arguments = _parser().parse_args(words)
    try:
        return import_module(f"largeframes.cli.{arguments.command}").run(arguments)
    except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError) as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        print(f"largeframes {arguments.command}: error: {cause}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("largeframes: interrupted", file=sys.stderr)
        return INTERRUPTED
