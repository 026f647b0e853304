"""Choosing among dialects. A file is accepted if the likeliest ones that can read it agree."""

import re
from itertools import islice

import numpy as np

from largeframes.files.base import ReadOptions
from largeframes.files.text.body import Body, read_body
from largeframes.files.text.cells import Dialect, is_comment
from largeframes.files.text.layout import (
    NUMBER,
    TEXT,
    Layout,
    MisreadError,
    dialects,
    digits_understood,
    find_layout,
)
from largeframes.files.text.lines import Line, Lines
from largeframes.files.text.times import names_time

#: The layout is judged by the first lines: at least this many, and more while they are short.
_MIN_SAMPLE_LINES = 50
_MAX_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 20_000


#: Lines of words above the rows do not count among those, up to so many.
_MAX_PREAMBLE_LINES = 2000


def read_table(lines: Lines, options: ReadOptions) -> Body:
    try:
        return _read_table(lines, options)
    except MisreadError as failure:
        if failure.skip_rows:  # which is advised only if it would work
            _read_table(lines, options._replace(skip_rows=failure.skip_rows))
        raise


def _read_table(lines: Lines, options: ReadOptions) -> Body:
    if (options.skip_rows or 0) < 0:
        raise ValueError("--skip-rows must not be negative")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)  # Excel's hint
    if declared:
        options = options._replace(delimiter=options.delimiter or declared[1])
    sample, comments = _sample(lines, max(options.skip_rows or 0, bool(declared)))
    if options.skip_rows:  # its last line may still name the columns
        comments = [*islice(lines.numbered(options.skip_rows - 1), 1), *comments]
    candidates = dialects(sample, options, b"," in lines.content)
    layouts, failures = _layouts(sample, comments, candidates, options)
    end = sample[-1][0] if sample else 0
    bodies = _read_each(lines, layouts, end, failures)
    if end < len(lines) and bodies:
        bodies = _read_to_the_end(lines, bodies, failures)
    return _agreed(bodies, failures)


def _read_to_the_end(
    lines: Lines, beginnings: list[Body], failures: list[MisreadError]
) -> list[Body]:
    """Read the whole file in the likeliest layouts, but only once if they cannot differ."""
    best = min(body.layout.rank for body in beginnings)
    likeliest = [body for body in beginnings if body.layout.rank == best]
    layouts = [body.layout for body in likeliest]
    has_marks = b"." in lines.content or b"," in lines.content
    may_differ = has_marks and len({layout.dialect.decimal for layout in layouts}) > 1
    whole = _read_each(lines, layouts[:1], len(lines), failures)
    if whole and not may_differ and all(_same(body, likeliest[0]) for body in likeliest):
        return whole
    return whole + _read_each(lines, layouts[1:], len(lines), failures)


def _sample(lines: Lines, first: int) -> tuple[list[Line], list[Line]]:
    sample: list[Line] = []
    comments, characters, counted = [], 0, 0
    for line in lines.numbered(first):
        if is_comment(line[1]):
            comments.append(line)
            continue
        sample.append(line)
        is_wordy = sum(map(str.isalpha, line[1])) > sum(map(str.isdigit, line[1]))
        if not is_wordy or len(sample) > _MAX_PREAMBLE_LINES:
            characters, counted = characters + len(line[1]), counted + 1
        if counted >= (_MIN_SAMPLE_LINES if characters > _SAMPLE_CHARACTERS else _MAX_SAMPLE_LINES):
            break
    return sample, comments


def _layouts(
    sample: list[Line], comments: list[Line], candidates: list[Dialect], options: ReadOptions
) -> tuple[list[Layout], list[MisreadError]]:
    # Any dialect can call what it does not understand text, so only the best ones may.
    scores = [digits_understood(sample, each) if options.series else 0 for each in candidates]
    layouts, failures = [], []
    for dialect, score in zip(candidates, scores, strict=True):
        try:
            allows_text = options.series and score == max(scores)
            layout = find_layout(sample, comments, dialect, options, allows_text)
            layouts.append(_picked(layout, options))
        except MisreadError as failure:
            failures.append(failure)
    return layouts, failures


def _picked(layout: Layout, options: ReadOptions) -> Layout:
    """Return the layout in which the columns that were not asked for are text, but for times."""
    if options.columns is None:
        return layout
    wanted = {column_named("--columns", name, layout) for name in options.columns}
    clocks = {column for column, name in enumerate(layout.names) if names_time(name)}
    if options.along not in (None, "none"):
        clocks = {column_named("--along", options.along, layout)}
    kinds = list(layout.kinds)
    for column, kind in enumerate(kinds):
        if column in wanted:
            kinds[column] = NUMBER
        elif kind == NUMBER and column not in clocks and (column or clocks):  # the first may be one
            kinds[column] = TEXT
    return layout._replace(kinds=kinds, picked=sorted(wanted))


def column_named(flag: str, name: str, layout: Layout) -> int:
    if layout.names.count(name) == 1:
        return layout.names.index(name)
    if name.isdecimal() and 1 <= int(name) <= len(layout.kinds):
        return int(name) - 1
    known = ", ".join(filter(None, layout.names)) or f"1 to {len(layout.kinds)}"
    message = f"{flag} has {name!r}, which is not one of its columns: {known}"
    raise MisreadError(layout.start, len(layout.names), message)


def _read_each(
    lines: Lines, layouts: list[Layout], end: int, failures: list[MisreadError]
) -> list[Body]:
    bodies = []
    for layout in layouts:
        try:
            bodies.append(read_body(lines, layout, end))
        except MisreadError as failure:
            failures.append(failure)
    return bodies


def _same(one: Body, other: Body) -> bool:
    return np.array_equal(one.values, other.values, equal_nan=True)


def _agreed(bodies: list[Body], failures: list[MisreadError]) -> Body:
    worst = max(failures, key=lambda failure: failure.progress, default=MisreadError(0, 0, ""))
    if not bodies:
        raise worst
    best, *others = sorted(bodies, key=lambda body: body.layout.rank)
    if worst.start < best.layout.start and worst.progress > best.values.size:
        raise worst  # the reading got by only because it took most of the data for headings
    for other in others:
        if other.layout.rank == best.layout.rank and not _same(other, best):
            raise ValueError(
                "its commas or points could be decimal marks, thousands separators or delimiters; "
                f"give {best.layout.dialect} or {other.layout.dialect}"
            )
    return best
