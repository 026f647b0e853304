"""``largeframes reconstruct`` and ``largeframes restore``."""

import math
import sys
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from largeframes.cli import write
from largeframes.cli.inputs import Inputs
from largeframes.cli.report import show
from largeframes.kernels.spans import ERASED, EXACT
from largeframes.model.preconditioners import BUILDERS
from largeframes.model.result import ConvergenceWarning, Reconstruction
from largeframes.operators.dct import DCTFrame
from largeframes.restoration.api import restore
from largeframes.restoration.damage import read_damage
from largeframes.solve import reconstruct

UNTRUSTED = 1


class _Answer(NamedTuple):
    result: Reconstruction
    kinds: np.ndarray
    output: write.Output


def run(arguments: Namespace) -> int:
    write.check_target(arguments.output, arguments.force, tuple(write.WRITERS))
    inputs = Inputs(arguments)
    options = {
        name: getattr(arguments, name) for name in ("saturation", "noise", "rtol", "maxiter")
    }
    command = _reconstruct if arguments.command == "reconstruct" else _restore
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result, kinds, output = command(
            arguments, inputs, {**options, "progress": sys.stderr.isatty()}
        )
    notes = write.save(arguments.output, output, arguments.force)
    per_value = kinds.reshape(-1, 2 if inputs.files[0].values.dtype.kind == "c" else 1)
    erased = int(np.count_nonzero(per_value[:, 0] == ERASED))
    report: dict[str, Any] = {
        "read": [file.summary() for file in inputs.files],
        "values": len(per_value),
        "erased": erased,
        "saturated": int(np.count_nonzero((per_value != EXACT).any(axis=1))) - erased,
        "status": result.status.name,
        "converged": result.converged,
        "message": result.message,
        "iterations": result.iterations,
        "error_estimate": float(np.max(result.error_estimate)),
        "output": str(arguments.output),
        "notes": notes,
    }
    show(report, _lines(report, arguments.command), arguments.json)
    return 0 if result.converged else UNTRUSTED


def _lines(report: dict[str, Any], command: str) -> list[str]:
    def noted(text: str, notes: list[str]) -> str:
        return "; ".join([text, *notes])

    read = [
        noted(
            f"{file['path']}: {' x '.join(map(str, file['shape']))} {file['dtype']}", file["notes"]
        )
        for file in report["read"]
    ]
    estimate = report["error_estimate"]
    scope = ", from the model's best answer" if command == "restore" else ""
    rows = [
        *(("read", text) for text in read),
        (
            "damage",
            "{erased:,} erased and {saturated:,} saturated of {values:,} values".format(**report),
        ),
        ("status", "{status} after {iterations} iterations. {message}".format(**report)),
        (
            "error estimate",
            f"{estimate:.2g} in the 2-norm{scope}" if math.isfinite(estimate) else "unknown",
        ),
        ("wrote", noted(report["output"], report["notes"])),
    ]
    return [f"{name:<16}{text}" for name, text in rows]


def _reconstruct(arguments: Namespace, inputs: Inputs, options: dict[str, Any]) -> _Answer:
    coefficients = inputs.dense(arguments.coefficients)
    if arguments.frame:
        frame = inputs.matrix(arguments.frame)
    else:
        support = inputs.selection(arguments.dct_support, coefficients.shape)
        shape = support.shape if support.dtype == bool else coefficients.shape
        frame = DCTFrame(shape, support, type=arguments.dct_type)
    erased = np.isnan(coefficients)
    if arguments.erased:
        signal_axis = -1 if coefficients.size > frame.shape[0] else None
        erased |= inputs.mask(arguments.erased, coefficients.shape, signal_axis)
    preconditioner = arguments.preconditioner
    result = reconstruct(
        frame,
        coefficients,
        erased=erased,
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
    return _Answer(result, kinds, write.Output(result.x, may_clip=arguments.clip))


def _restore(arguments: Namespace, inputs: Inputs, options: dict[str, Any]) -> _Answer:
    samples, source = inputs.dense(arguments.samples, squeeze=False), inputs.files[0]
    axis = source.channel_axis if arguments.channel_axis is None else arguments.channel_axis
    erased = inputs.mask(arguments.erased, samples.shape, axis) if arguments.erased else None
    bits = write.bit_depth(samples)
    write.check_shape(arguments.output, samples.shape)
    result = restore(
        samples,
        erased=erased,
        bandwidth=arguments.bandwidth,
        channel_axis=axis,
        keep_range=arguments.keep_range,
        verify=arguments.verify,
        **options,
    )
    # What an integer image lost lay within its range, unless it was lost by clipping.
    may_clip = arguments.clip or arguments.saturation is None
    output = write.Output(result.x, bits, may_clip and bits is not None, source.channel_axis)
    return _Answer(
        result, read_damage(samples, erased, arguments.saturation, None).classify()[1], output
    )
