"""Restoring a table's series one by one, and saying what was done to each."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from largeframes.files.base import Group, Loaded
from largeframes.problem.model.merging import merged
from largeframes.problem.model.result import Reconstruction
from largeframes.restoration.fields import pooled_error
from largeframes.restoration.models.base import UNDAMAGED
from largeframes.support.kinds import ERASED, EXACT

_MOST_LINES = 40


class Column(NamedTuple):
    """One series: a column, in one group of rows."""

    name: str
    group: str
    filled: int  #: cells
    lifted: int  #: cells that were clipped
    longest_gap: int  #: in rows
    model: str | None
    fill_error: float | None
    suspicious: list[str]


#: Restores the values at an index of the table, given their coordinates.
Restore = Callable[[tuple, np.ndarray | None], Reconstruction]


def restore_columns(
    source: Loaded, kinds: np.ndarray, restore: Restore, model: str | None
) -> tuple[Reconstruction, list[Column]]:
    """Return one result for the columns that are not passive, whose `kinds` are given."""
    names = [name for n, name in enumerate(source.channel_names) if n not in source.passive]
    values, results, columns = None, [], []
    for place, name in enumerate(names):
        for group in source.groups:
            index = (group.rows, place)[: kinds.ndim - 1]
            result = restore(index, group.coordinates)
            if len(names) == len(source.groups) == 1:
                values = result.x.reshape(kinds.shape[:-1])
            else:
                values = np.empty(kinds.shape[:-1], result.x.dtype) if values is None else values
                values[index] = result.x
            columns.append(_described(name, group, kinds[index], result, model))
            results.append(replace(result, x=UNDAMAGED.x))
    whole = merged(results, values)
    failed = [c for c, result in zip(columns, results, strict=True) if not result.converged]
    message = whole.message
    if failed:
        message = f"{_label(failed[0])}: {message}"
    elif len(results) > 1:
        mended = sum(column.model is not None for column in columns)
        message = f"Mended {mended:,} of {len(columns):,} series." if mended else UNDAMAGED.message
    error = pooled_error([each.fill_error for each in columns], [each.filled for each in columns])
    return replace(whole, message=message, fill_error=error, notes=()), columns


def _described(
    name: str, group: Group, kinds: np.ndarray, result: Reconstruction, model: str | None
) -> Column:
    is_mended = (kinds != EXACT).any(axis=-1) & np.isfinite(result.x)
    gaps = np.flatnonzero(is_mended & (kinds[:, 0] == ERASED))
    ends = np.flatnonzero(np.diff(gaps, prepend=-2, append=-2) != 1)
    lifted = int(np.count_nonzero(is_mended)) - len(gaps)
    used: str | None = model if model not in (None, "auto", "autoregressive") else result.path
    longest = int(np.diff(ends).max(initial=0))
    used = used if is_mended.any() else None
    remarks = [note.text for note in result.notes]
    return Column(name, group.name, len(gaps), lifted, longest, used, result.fill_error, remarks)


def _label(column: Column) -> str:
    return f"{column.name} of {column.group}" if column.group else column.name


def column_lines(columns: Sequence[Column]) -> list[tuple[str, str]]:
    """Return a line for each series that was mended, and one for each thing that is suspicious."""
    mended = [("mended", f"{_label(each)}: {_work(each)}") for each in columns if each.model]
    remarks = [(column, remark) for column in columns for remark in column.suspicious]
    counts = Counter(remark for _, remark in remarks)
    doubts = dict.fromkeys(
        remark if counts[remark] == len(columns) > 1 else f"{_label(column)}: {remark}"
        for column, remark in remarks
    )
    return _shortened(mended) + _shortened([("suspicious", text) for text in doubts])


def _shortened(lines: list[tuple[str, str]]) -> list[tuple[str, str]]:
    rest = len(lines) - _MOST_LINES
    return lines if rest < 2 else [*lines[:_MOST_LINES], ("", f"and {rest:,} more; see --json")]


def _work(column: Column) -> str:
    parts, error = [], column.fill_error
    if column.filled:
        parts.append(f"filled {_counted(column.filled, 'cell')}")
        parts.append(f"longest gap {_counted(column.longest_gap, 'row')}")
    if column.lifted:
        parts.append(f"lifted {_counted(column.lifted, 'clipped cell')}")
    expected = "unknown" if error in (None, math.inf) else f"{float(f'{error:.2g}'):g}"
    parts += [f"model: {column.model}", f"expected error {expected}"]
    return "; ".join(parts)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
