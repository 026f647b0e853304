"""``largeframes reconstruct``."""

from argparse import Namespace
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

import largeframes
from largeframes.cli.blur import read_blur
from largeframes.cli.frames import Piece, Setup, read_plain
from largeframes.cli.inputs import Inputs
from largeframes.cli.scan import is_data_exchange, read_scan
from largeframes.cli.solve import Answer, count_kinds, solve_and_save, unfinished
from largeframes.files.access import check_output
from largeframes.files.base import Loaded, Output
from largeframes.files.formats import format_of
from largeframes.problem.model.merging import merged
from largeframes.problem.model.result import Reconstruction, with_notes
from largeframes.problem.objective.penalty import Prior
from largeframes.problem.objective.statement import FIRST_CHOICE
from largeframes.problem.preconditioners import BUILDERS
from largeframes.restoration.damage import broadcast, read_damage
from largeframes.solve import reconstruct
from largeframes.solvers.tuning.search import RTOL_AFTER_SEARCH
from largeframes.support import checks

#: The flags that only some sources of the frame take.
_FOR_SCANS = "degrees", "shape", "detectors", "center", "fan", "flat"
_FOR_BLURS = "boundary", "scheduler"
_FOR_BOTH = "spacing", "dark"

#: The fields of a term that do not follow its name.
_NOT_NUMERIC = "transform", "axes", "smoothing", "spacing"

#: A result is written as a copy of its source in these formats, and else as a new file.
_PICTURE_FORMATS = "tiff", "png", "fits"


def run(arguments: Namespace) -> int:
    return solve_and_save(arguments, _reconstruct)


def _read_setup(arguments: Namespace, inputs: Inputs) -> Setup:
    is_plain = bool(arguments.frame or arguments.dct_support)
    is_scan = not (is_plain or arguments.psf)
    if is_scan and not (arguments.angles or is_data_exchange(arguments.coefficients)):
        raise ValueError(
            "give one of --frame, --dct-support, --psf and --angles, or a Data Exchange file"
        )
    needs = dict.fromkeys(() if is_scan else _FOR_SCANS, "--angles")
    needs |= dict.fromkeys(() if arguments.psf else _FOR_BLURS, "--psf")
    needs |= dict.fromkeys(_FOR_BOTH if is_plain else (), "--angles or --psf")
    for name, needed in needs.items():
        if (value := getattr(arguments, name)) is not None and value is not False:
            raise ValueError(f"--{name} needs {needed}")
    return (read_scan if is_scan else read_plain if is_plain else read_blur)(arguments, inputs)


def _reconstruct(arguments: Namespace, inputs: Inputs, options: dict[str, Any]) -> Answer:
    if arguments.saturation == "auto":
        raise ValueError("--saturation auto is for restore; give the limit")
    setup = _read_setup(arguments, inputs)
    coefficients, erased = setup.coefficients, np.isnan(setup.coefficients)
    if arguments.erased:
        erased |= inputs.mask(arguments.erased, coefficients.shape, setup.signal_axis)
    output = _empty_output(arguments, setup, inputs.files[0])
    check_output(arguments.output, output)
    arrays = {"coefficients": coefficients, "erased": erased if erased.any() else None}
    arrays |= _amounts(arguments, inputs, setup)
    options |= _options(arguments, inputs) | {"prior": _priors(arguments, inputs, setup.spacing)}
    result, values = _solve_pieces(arguments, setup, arrays, options)
    kinds = read_damage(coefficients, erased, arguments.saturation, None).classify()[1]
    output = output._replace(values=values.reshape(output.values.shape))
    has_store = any(piece.is_in_tiles for piece in setup.pieces)
    return Answer(with_notes(result, *setup.notes), count_kinds(kinds), output, has_store=has_store)


def _amounts(arguments: Namespace, inputs: Inputs, setup: Setup) -> dict[str, Any]:
    weights, steps = (
        each and inputs.number_or_array(each)
        for each in (arguments.weights, arguments.quantization)
    )
    if setup.weights is not None:
        weights = setup.weights * (1 if weights is None else weights)
    return {"weights": weights, "quantization": steps}


def _options(arguments: Namespace, inputs: Inputs) -> dict[str, Any]:
    """Return the arguments of `reconstruct` that are the same for every piece."""
    names = "outliers", "within", "accuracy", "method", "time_limit", "bounds", "relaxation"
    inverse = arguments.preconditioner
    return {name: getattr(arguments, name) for name in names} | {
        "loss": arguments.loss and _term("--loss", *arguments.loss),
        "regularizer": arguments.regularizer and inputs.number_or_matrix(arguments.regularizer),
        "preconditioner": inverse if inverse in (None, *BUILDERS) else inputs.matrix(inverse),
        "x0": arguments.x0 and inputs.dense(arguments.x0),
        "verify": arguments.verify is not False,
    }


def _solve_pieces(
    arguments: Namespace, setup: Setup, arrays: dict[str, Any], options: dict[str, Any]
) -> tuple[Reconstruction, np.ndarray]:
    """Return one result for all pieces, and the values to write."""
    results, values = [], np.empty(0)
    priors: dict[int, dict[str, Any]] = {}
    if (seconds := options["time_limit"]) is not None:
        options = options | {"time_limit": seconds / len(setup.pieces)}
    for number, piece in enumerate(setup.pieces):
        own = {
            name: _part(piece, array, setup.coefficients.shape) for name, array in arrays.items()
        }
        own |= options | priors.get(piece.channel, {})
        if piece.is_in_tiles:
            (store := unfinished(arguments)).mkdir(exist_ok=True)
            own |= {"out": store / str(number), "client": arguments.scheduler, "verify": False}
        result = reconstruct(piece.frame, **own)
        if result.noise is not None and not arguments.outliers:  # then there was a search
            priors[piece.channel] = _with_choice(result, options)
        if not number:
            values = _new_values(setup, result.x.dtype)
        piece.put(values, result.x)
        results.append(replace(result, x=np.empty(0)))
    return _joined(results), values


def _part(piece: Piece, array: Any, shape: tuple[int, ...]) -> Any:
    """An array with fewer axes than the coefficients is shared by the signals."""
    if np.ndim(array) < len(shape):
        return array
    return piece.take(array if array.shape == shape else broadcast("an array", array, shape))


def _with_choice(result: Reconstruction, options: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that solve more pieces as the search has solved this one."""
    if getattr(result.prior, "transform", None) is not None:  # which suits only one shape
        return {}
    return {"prior": result.prior, "rtol": options["rtol"] or RTOL_AFTER_SEARCH}


def _new_values(setup: Setup, dtype: np.dtype) -> np.ndarray:
    """A channel that is not blurred, such as alpha, stays as it is."""
    if setup.source and setup.source.passive:
        return setup.coefficients.astype(dtype)
    return np.empty(setup.shape, dtype)


def _joined(results: list[Reconstruction]) -> Reconstruction:
    if len(results) == 1:
        return results[0]
    whole, first = merged(results, np.empty(0)), results[0]
    weights = [each.weight for each in results]
    is_one = all(np.array_equal(np.array(each), np.array(first.weight)) for each in weights)
    noises = [np.max(each.noise) for each in results if each.noise is not None]
    masks = [each.outliers.ravel() for each in results if each.outliers is not None]
    message = first.message if whole.converged else whole.message
    return replace(
        whole,
        message=f"Solved in {len(results)} pieces. {message}",
        weight=first.weight
        if is_one
        else np.hstack([np.ravel(np.array(each)) for each in weights]),
        noise=max(noises, default=None),
        outliers=np.concatenate(masks) if masks else None,
    )


def _empty_output(arguments: Namespace, setup: Setup, first: Loaded) -> Output:
    """Return the output with values that take no memory, but have the answer's shape and type."""
    dtype = checks.working_dtype(setup.coefficients.dtype, np.dtype(setup.pieces[0].frame.dtype))
    source, shape, name = setup.source, setup.shape, format_of(arguments.output).module
    if source and name in _PICTURE_FORMATS:
        shape = source.values.shape
    elif source:  # only for the report on what is not kept
        source = Loaded(Path("samples.npy"), values=np.empty(0), metadata=source.metadata)
    may_clip = arguments.clip or (setup.source is not None and name == "png")
    values, mended = np.broadcast_to(np.zeros((), dtype), shape), np.broadcast_to(True, shape)
    return Output(values, source, mended, may_clip, first.rate, keeps_integers=name == "png")


def _priors(
    arguments: Namespace, inputs: Inputs, spacing: tuple[float, ...] | None
) -> list[Prior] | Prior | Literal["auto"] | None:
    if "auto" in (arguments.prior or []):
        if len(arguments.prior) > 1 or arguments.transform or arguments.smoothing is not None:
            raise ValueError("--prior auto takes no other --prior, --transform or --smoothing")
        return "auto" if spacing is None else replace(FIRST_CHOICE, spacing=spacing)
    priors = [_term("--prior", *each) for each in arguments.prior or []]
    if arguments.smoothing is not None:
        priors = _given(priors, "smoothing", arguments.smoothing, "sparsity, tv or hessian")
    if arguments.transform:
        transform = inputs.matrix(arguments.transform)
        priors = _given(priors, "transform", transform, "sparsity or --prior tikhonov")
    if spacing and (arguments.spacing or any(hasattr(each, "spacing") for each in priors)):
        priors = _given(priors, "spacing", spacing, "tv or hessian")
    return priors or None


def _given(priors: list[Any], name: str, value: Any, able: str) -> list[Any]:
    """Give the `value` of a flag to each of the priors that has a field of its `name`."""
    if not any(hasattr(each, name) for each in priors):
        raise ValueError(f"--{name} needs --prior {able}")
    return [replace(each, **{name: value}) if hasattr(each, name) else each for each in priors]


def _term(flag: str, name: str, numbers: list[Any]) -> Any:
    kind = getattr(largeframes, name)
    numeric = [each for each in fields(kind) if each.name not in _NOT_NUMERIC]
    if not sum(each.default is MISSING for each in numeric) <= len(numbers) <= len(numeric):
        names = "".join(f":{each.name.upper()}" for each in numeric)
        raise ValueError(f"{flag} takes {name} as NAME{names}, but got {len(numbers)} numbers")
    return kind(**{each.name: value for each, value in zip(numeric, numbers, strict=False)})
