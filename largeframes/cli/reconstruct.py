"""``largeframes reconstruct``."""

from argparse import Namespace
from dataclasses import MISSING, fields, replace
from typing import Any

import numpy as np

import largeframes
from largeframes import checks
from largeframes.cli.inputs import Inputs
from largeframes.cli.solve import Answer, count_kinds, solve_and_save
from largeframes.files.access import check_output
from largeframes.files.base import Output
from largeframes.objective.penalty import Prior
from largeframes.operators.dct import DCTFrame
from largeframes.problem.preconditioners import BUILDERS
from largeframes.restoration.damage import read_damage
from largeframes.solve import reconstruct


def run(arguments: Namespace) -> int:
    return solve_and_save(arguments, _reconstruct)


def _reconstruct(arguments: Namespace, inputs: Inputs, options: dict[str, Any]) -> Answer:
    if arguments.saturation == "auto":
        raise ValueError("--saturation auto is for restore; give the limit")
    coefficients = inputs.dense(arguments.coefficients)
    frame = _frame(arguments, inputs, coefficients.shape)
    erased = np.isnan(coefficients)
    if arguments.erased:
        signal_axis = -1 if coefficients.size > frame.shape[0] else None
        erased |= inputs.mask(arguments.erased, coefficients.shape, signal_axis)
    output = Output(
        _like_the_signal(frame, coefficients), may_clip=arguments.clip, rate=inputs.files[0].rate
    )
    check_output(arguments.output, output)
    preconditioner = arguments.preconditioner
    result = reconstruct(
        frame,
        coefficients,
        erased=erased,
        weights=arguments.weights and inputs.number_or_array(arguments.weights),
        quantization=arguments.quantization and inputs.number_or_array(arguments.quantization),
        loss=arguments.loss and _term("--loss", *arguments.loss),
        prior=_priors(arguments, inputs),
        within=arguments.within,
        accuracy=arguments.accuracy,
        method=arguments.method,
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
    return Answer(result, count_kinds(kinds), output._replace(values=result.x))


def _frame(arguments: Namespace, inputs: Inputs, shape: tuple[int, ...]) -> Any:
    if arguments.frame:
        return inputs.matrix(arguments.frame)
    support = inputs.selection(arguments.dct_support, shape)
    return DCTFrame(
        support.shape if support.dtype == bool else shape, support, type=arguments.dct_type
    )


def _like_the_signal(frame: Any, coefficients: np.ndarray) -> np.ndarray:
    """Return an array that takes no memory, with the answer's shape and type."""
    signals = coefficients.size // frame.shape[0]
    dtype = checks.working_dtype(coefficients.dtype, np.dtype(frame.dtype))
    return np.broadcast_to(np.zeros((), dtype), (frame.shape[1], signals)[: 1 + (signals > 1)])


def _priors(arguments: Namespace, inputs: Inputs) -> list[Prior] | None:
    priors = [_term("--prior", *each) for each in arguments.prior or []]
    if not arguments.transform:
        return priors or None
    if not any(hasattr(each, "transform") for each in priors):
        raise ValueError("--transform needs --prior sparsity or --prior tikhonov")
    transform = inputs.matrix(arguments.transform)
    return [
        replace(each, transform=transform) if hasattr(each, "transform") else each
        for each in priors
    ]


def _term(flag: str, name: str, numbers: list[Any]) -> Any:
    kind = getattr(largeframes, name)
    numeric = [each for each in fields(kind) if each.name not in ("transform", "axes")]
    if not sum(each.default is MISSING for each in numeric) <= len(numbers) <= len(numeric):
        names = "".join(f":{each.name.upper()}" for each in numeric)
        raise ValueError(f"{flag} takes {name} as NAME{names}, but got {len(numbers)} numbers")
    return kind(*numbers)
