"""What the columns of a text file stand for: an image, or named series with a time."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from largeframes.files.base import Dimension, Loaded, ReadOptions
from largeframes.files.limits import require_room
from largeframes.files.text.body import Body
from largeframes.files.text.dialects import read_table
from largeframes.files.text.encoding import decode
from largeframes.files.text.layout import TEXT
from largeframes.files.text.lines import Lines
from largeframes.files.text.times import names_time, seconds
from largeframes.files.text.writing import Details, check, read_back, rewrite, write

__all__ = ["check", "read", "read_back", "rewrite", "write"]


def read(file: Loaded, options: ReadOptions) -> None:
    require_room((file.path.stat().st_size,), 6)
    content, encoding = decode(file.path.read_bytes())
    lines = Lines(content)
    body = _without_labels(read_table(lines, options), lines, options)
    layout = body.layout
    file.values = body.values[:, 0] if len(body.numeric) == 1 else body.values
    file.notes += [
        f"skipped the heading {line.strip()[:40]!r}"
        for _, line in layout.headings[:3]
        if not (options.series and layout.names)
    ]
    file.notes += body.notes
    if options.series and (layout.names or body.times or layout.picked or TEXT in layout.kinds):
        _describe_series(file, body, options)
    file.metadata += ["the headings"] if layout.headings or layout.names else []
    file.metadata += ["the other columns"] if len(body.numeric) < len(layout.kinds) else []
    file.details = Details(lines, encoding, body._replace(times={}))
    del body
    pa.default_memory_pool().release_unused()


def _without_labels(body: Body, lines: Lines, options: ReadOptions) -> Body:
    """Deal with what pandas, R and spreadsheets write beside the data."""
    layout, values = body.layout, body.values
    first, names = layout.dialect.split(lines[layout.start]), layout.names
    if options.skip_rows is None and not layout.headings:
        _refuse_column_numbers(first, values, layout.start + 1)
    last = len(layout.kinds) - 1
    is_empty = (
        body.numeric[-1] == last > 0 and not first[-1].strip() and np.isnan(values[:, -1]).all()
    )
    if is_empty and not (names and names[-1]) and len(body.numeric) > 1:
        body = _without(body, -1, "ignored the delimiter that ends every line")
    unnamed = (
        layout.headings and not (names or layout.dialect.split(layout.headings[-1][1]))[0].strip()
    )
    if unnamed and body.numeric[0] == 0 and len(body.numeric) > 1 and _counts_rows(values[:, 0]):
        body = _without(body, 0, "skipped the unnamed column of row numbers")
    return body


def _without(body: Body, place: int, note: str) -> Body:
    kept = slice(1, None) if place == 0 else slice(-1)
    return body._replace(
        numeric=body.numeric[kept], values=body.values[:, kept], notes=[*body.notes, note]
    )


def _counts_rows(labels: np.ndarray) -> bool:
    return len(labels) > 1 and labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


def _refuse_column_numbers(cells: list[str], values: np.ndarray, number: int) -> None:
    labels = [cell.strip() for cell in cells[not cells[0].strip() :]]
    if len(labels) > 1 and labels == [str(column) for column in range(len(labels))]:
        rest = values[1:][np.isfinite(values[1:])]
        if (rest != np.round(rest)).any():
            raise ValueError(
                f"line {number} could be column numbers or data; "
                f"give --skip-rows {number} or {number - 1}"
            )


def _describe_series(file: Loaded, body: Body, options: ReadOptions) -> None:
    layout = body.layout
    names = [
        name or f"column {n + 1}" for n, name in enumerate(layout.names or [""] * len(layout.kinds))
    ]
    file.channel_names = [names[column] for column in body.numeric]
    clocks = _clocks(body, file.channel_names)
    empty = np.flatnonzero(np.isnan(body.values).all(axis=0)).tolist()
    if len(body.numeric) > 1:
        file.channel_axis, file.passive = 1, sorted({*clocks, *empty})
    mended = [name for n, name in enumerate(file.channel_names) if n not in file.passive]
    file.notes.append(f"series: {_listed(mended)}")
    if others := [
        name
        for n, name in enumerate(names)
        if name not in mended and (n in body.numeric or layout.kinds[n] == TEXT)
    ]:
        file.notes.append(f"passed through: {_listed(others)}")
    candidates = [
        (names[column], seconds(cells, options.date_order))
        for column, cells in _stamps(body).items()
    ]
    for n in clocks:
        candidates.append((file.channel_names[n], _from_numbers(body.values[:, n].real)))
    _use_time(file, candidates, stamped=len(body.times) > 0)


def _clocks(body: Body, names: list[str]) -> list[int]:
    """Return which numeric columns are times. One with gaps that does not rise is a measurement."""
    picked = body.layout.picked or ()
    named = [
        n for n, column in enumerate(body.numeric) if names_time(names[n]) and column not in picked
    ]
    if len(named) == len(names):
        return []
    columns = body.values.real.T
    return [n for n in named if not np.isnan(columns[n]).any() or _rises(columns[n])]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _stamps(body: Body) -> dict[int, pa.ChunkedArray]:
    """Return the first column of times, joined with the next if one has dates and one clocks."""
    columns = list(body.times.items())[:2]
    if len(columns) == 2:
        dates, clocks = sorted(
            (cells for _, cells in columns), key=lambda cells: ":" in cells[0].as_py()
        )
        if ":" not in dates[0].as_py() and re.match(r"\d+:", clocks[0].as_py()):
            return {
                columns[0][0]: pc.binary_join_element_wise(
                    dates, clocks, pa.scalar(" ", dates.type)
                )
            }
    return dict(columns[:1])


def _from_numbers(values: np.ndarray) -> np.ndarray:
    """Return numbers as they are, unless they spell dates such as 20240131."""
    if not ((values >= 1900_01_01) & (values < 2100_00_00) & (values % 1 == 0)).all():
        return values
    dates = seconds(pa.chunked_array([pa.array(values.astype(np.int64)).cast(pa.string())]), None)
    return values if np.isnan(dates).any() else dates


def _rises(times: np.ndarray) -> bool:
    """Return whether the known times rise throughout, or fall throughout."""
    known = times if np.isfinite(times).all() else times[np.isfinite(times)]
    return len(known) > 1 and bool((known[1:] > known[:-1]).all() or (known[1:] < known[:-1]).all())


def _use_time(file: Loaded, candidates: list[tuple[str, np.ndarray]], stamped: bool) -> None:
    """Use the first column that can be a time. If `stamped`, the first is in seconds."""
    for number, (name, times) in enumerate(candidates):
        if not _rises(times):
            continue
        if len(unknown := np.flatnonzero(~np.isfinite(times))):
            times = _interpolated(times, unknown)
            file.notes.append(
                f"placed {len(unknown)} rows without a time evenly between the others"
            )
        units = {"units": "seconds"} if stamped and number == 0 else None
        file.dimensions = [Dimension(name, times, units), Dimension("series")][: file.values.ndim]
        file.notes.append(f"spaced by {name}")
        return
    if candidates and len(file.values) > 1:
        file.notes.append(
            f"took the rows as evenly spaced, as {candidates[0][0]} repeats, "
            "is out of order or cannot be read"
        )


def _interpolated(times: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    from scipy.interpolate import make_interp_spline

    known, times = np.flatnonzero(np.isfinite(times)), times.copy()
    times[unknown] = make_interp_spline(known, times[known], k=1)(unknown)
    return times
