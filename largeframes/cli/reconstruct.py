"""``largeframes reconstruct``."""

from argparse import Namespace
from dataclasses import MISSING, fields, replace
from typing import Any, Literal

import numpy as np

import largeframes
from largeframes.cli.frames import read_frame
from largeframes.cli.inputs import Inputs
from largeframes.cli.solve import Answer, count_kinds, solve_and_save
from largeframes.files.access import check_output
from largeframes.files.base import Output
from largeframes.problem.objective.penalty import Prior
from largeframes.problem.preconditioners import BUILDERS
from largeframes.restoration.damage import read_damage
from largeframes.solve import reconstruct
from largeframes.support import checks


def run(arguments: Namespace) -> int:
    return solve_and_save(arguments, _reconstruct)


def _reconstruct(arguments: Namespace, inputs: Inputs, options: dict[str, Any]) -> Answer:
    if arguments.saturation == "auto":
        raise ValueError("--saturation auto is for restore; give the limit")
    coefficients = inputs.dense(arguments.coefficients)
    if arguments.psf and coefficients.dtype.kind in "iu" and coefficients.itemsize <= 2:
        coefficients = coefficients.astype(np.float32)  # which holds them, and is twice as fast
    named = read_frame(arguments, inputs, coefficients.shape)
    frame, erased = named.operator, np.isnan(coefficients)
    if arguments.erased:
        last = -1 if coefficients.size > frame.shape[0] else None
        signal_axis = last if named.signal_axis is None else named.signal_axis
        erased |= inputs.mask(arguments.erased, coefficients.shape, signal_axis)
    like = named.for_file(_like_the_signal(frame, coefficients, named.signal_axis is not None))
    output = Output(like, may_clip=arguments.clip, rate=inputs.files[0].rate)
    check_output(arguments.output, output)
    weights, steps = (
        named.for_solve(each and inputs.number_or_array(each))
        for each in (arguments.weights, arguments.quantization)
    )
    preconditioner = arguments.preconditioner
    result = reconstruct(
        frame,
        named.for_solve(coefficients),
        erased=named.for_solve(erased),
        weights=weights,
        quantization=steps,
        outliers=arguments.outliers,
        loss=arguments.loss and _term("--loss", *arguments.loss),
        prior=_priors(arguments, inputs),
        within=arguments.within,
        accuracy=arguments.accuracy,
        method=arguments.method,
        time_limit=arguments.time_limit,
        bounds=arguments.bounds,
        relaxation=arguments.relaxation,
        regularizer=arguments.regularizer and inputs.number_or_matrix(arguments.regularizer),
        preconditioner=preconditioner
        if preconditioner in (None, *BUILDERS)
        else inputs.matrix(preconditioner),
        x0=arguments.x0 and inputs.dense(arguments.x0),
        verify=arguments.verify is not False,
        **options,
    )
    kinds = read_damage(coefficients, erased, arguments.saturation, None).classify()[1]
    return Answer(result, count_kinds(kinds), output._replace(values=named.for_file(result.x)))


def _like_the_signal(frame: Any, coefficients: np.ndarray, has_signals: bool) -> np.ndarray:
    """Return an array that takes no memory, with the answer's shape and type."""
    signals = coefficients.size // frame.shape[0]
    dtype = checks.working_dtype(coefficients.dtype, np.dtype(frame.dtype))
    dims = getattr(frame, "dims", frame.shape[1:])
    shape = (*dims, signals) if has_signals or signals > 1 else dims
    return np.broadcast_to(np.zeros((), dtype), shape)


def _priors(arguments: Namespace, inputs: Inputs) -> list[Prior] | Literal["auto"] | None:
    if "auto" in (arguments.prior or []):
        if len(arguments.prior) > 1 or arguments.transform or arguments.smoothing is not None:
            raise ValueError("--prior auto takes no other --prior, --transform or --smoothing")
        return "auto"
    priors = [_term("--prior", *each) for each in arguments.prior or []]
    if arguments.smoothing is not None:
        priors = _given(priors, "smoothing", arguments.smoothing, "sparsity, tv or hessian")
    if arguments.transform:
        transform = inputs.matrix(arguments.transform)
        priors = _given(priors, "transform", transform, "sparsity or --prior tikhonov")
    return priors or None


def _given(priors: list[Any], name: str, value: Any, able: str) -> list[Any]:
    """Give the `value` of a flag to each of the priors that has a field of its `name`."""
    if not any(hasattr(each, name) for each in priors):
        raise ValueError(f"--{name} needs --prior {able}")
    return [replace(each, **{name: value}) if hasattr(each, name) else each for each in priors]


def _term(flag: str, name: str, numbers: list[Any]) -> Any:
    kind = getattr(largeframes, name)
    numeric = [each for each in fields(kind) if each.name not in ("transform", "axes", "smoothing")]
    if not sum(each.default is MISSING for each in numeric) <= len(numbers) <= len(numeric):
        names = "".join(f":{each.name.upper()}" for each in numeric)
        raise ValueError(f"{flag} takes {name} as NAME{names}, but got {len(numbers)} numbers")
    return kind(**{each.name: value for each, value in zip(numeric, numbers, strict=False)})
