"""What ``largeframes reconstruct`` and ``largeframes restore`` share: saving and reporting."""

import math
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largeframes.cli.columns import Column, column_lines
from largeframes.cli.inputs import Inputs
from largeframes.cli.pictures import saving_figure
from largeframes.cli.report import show
from largeframes.files.access import check_target, save
from largeframes.files.base import Output
from largeframes.files.formats import TEXT, WRITTEN, format_of
from largeframes.problem.model.result import Reconstruction, Status, full_message, silently
from largeframes.support.kinds import ERASED, EXACT

UNTRUSTED = 1


class Answer(NamedTuple):
    result: Reconstruction
    counts: dict[str, int]  #: of the values that were read, and the erased and saturated ones
    output: Output
    figure: Any = None  #: for ``--plot``
    columns: Sequence[Column] = ()  #: what was done to each series of a table
    has_store: bool = False  #: whether the work is kept in the folder that is `unfinished`


def unfinished(arguments: Namespace) -> Path:
    """Return the store of an input that is solved in parts. A later run goes on from it."""
    return arguments.output.with_name(f"{arguments.output.name}.unfinished")


def count_kinds(kinds: np.ndarray) -> dict[str, int]:
    """Count values by their `kinds`, which have a last axis for the parts."""
    erased = int(np.count_nonzero(kinds[..., 0] == ERASED))
    damaged = int(np.count_nonzero((kinds != EXACT).any(axis=-1)))
    return {"values": kinds[..., 0].size, "erased": erased, "saturated": damaged - erased}


#: Solves, given the keywords that both functions take.
Command = Callable[[Namespace, Inputs, dict[str, Any]], Answer]


def solve_and_save(arguments: Namespace, command: Command) -> int:
    """Run `command`, write its answer, print the report, and return the exit code."""
    # Text goes by many extensions, and can be given back under its own.
    own = Path(getattr(arguments, "samples", "")).suffix.lower()
    is_text = format_of(arguments.output) is TEXT and arguments.command == "restore"
    is_same = is_text and arguments.output.suffix.lower() == own
    check_target(arguments.output, arguments.force, (own,) if is_same else WRITTEN)
    inputs = Inputs(arguments)
    options = {
        name: getattr(arguments, name) for name in ("saturation", "noise", "rtol", "maxiter")
    }
    with silently():
        result, counts, output, figure, columns, has_store = command(
            arguments, inputs, options | {"progress": sys.stderr.isatty()}
        )
    with saving_figure(figure, getattr(arguments, "plot", Path()), arguments.force):
        notes = save(arguments.output, output, arguments.force)
    if has_store:
        shutil.rmtree(unfinished(arguments))
    report: dict[str, Any] = {
        "read": [file.summary() for file in inputs.files],
        **counts,
        "status": result.status.name,
        "converged": result.converged,
        "message": full_message(result),
        "result_notes": [note._asdict() for note in result.notes],
        "method": result.method,
        "iterations": result.iterations,
        "error_estimate": float(np.max(result.error_estimate)),
        "fill_error": result.fill_error,
        "weight": _plain(result.weight),
        "noise": _plain(result.noise),
        "outliers": None if result.outliers is None else int(np.count_nonzero(result.outliers)),
        "columns": [column._asdict() for column in columns],
        "output": str(arguments.output),
        "notes": notes,
    }
    show(report, _lines(report, arguments.command, columns), arguments.json)
    has_ended = result.converged or result.status is Status.COMPLETED
    return 0 if has_ended and not any(note.is_doubt for note in result.notes) else UNTRUSTED


def _plain(weight: Any) -> Any:
    return None if weight is None else np.asarray(weight).tolist()


def _lines(report: dict[str, Any], command: str, columns: Sequence[Column]) -> list[str]:
    rows = []
    for file in report["read"]:
        array = f"{file['path']}: {' x '.join(map(str, file['shape']))} {file['dtype']}"
        rows.append(("read", "; ".join([array, *file["notes"]])))
    counts = "{erased:,} erased and {saturated:,} saturated of {values:,} values".format(**report)
    steps = f" after {report['iterations']} iterations" if report["iterations"] else ""
    rows += [("damage", counts), ("status", f"{report['status']}{steps}. {report['message']}")]
    rows += column_lines(columns) if columns else _estimates(report, command)
    rows.append(("wrote", "; ".join([report["output"], *report["notes"]])))
    return [f"{name:<16}{text}" for name, text in rows]


def _estimates(report: dict[str, Any], command: str) -> list[tuple[str, str]]:
    estimate, fill_error = report["error_estimate"], report["fill_error"]
    scope = ", from the model's best answer" if command == "restore" else ""
    known = f"{estimate:.2g} in the 2-norm{scope}"
    rows = [("error estimate", known if math.isfinite(estimate) else "unknown")]
    if fill_error is not None:
        rows.append(("fill error", f"{fill_error:.3g} RMS" if fill_error < math.inf else "unknown"))
    if report["weight"] is not None:
        rows.append(("weight", str(report["weight"])))
    if report["noise"]:
        rows.append(("noise", f"{np.max(report['noise']):.3g} in the 2-norm"))
    return rows
