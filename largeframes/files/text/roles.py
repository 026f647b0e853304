"""What a table's columns are for: series, their coordinate, and the groups of a long table."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from largeframes.files.base import Dimension, Group, Loaded, ReadOptions
from largeframes.files.text.body import Body, column_cells
from largeframes.files.text.dialects import column_named
from largeframes.files.text.layout import TEXT
from largeframes.files.text.lines import Lines
from largeframes.files.text.times import names_time, seconds
from largeframes.support.clocks import without_setbacks

#: More bare columns than this are an image, whatever they hold.
_MAX_BARE_SERIES = 32

#: A first column that rises throughout is a coordinate, if it has so many rows.
_MIN_COORDINATE_ROWS = 5

#: So is a later one with such a name.
_POSITION = re.compile("depth|height|altitude|distance|position|wavelength|freq", re.IGNORECASE)

#: A table is a long one if this share of its rows repeats the coordinate of another.
_MIN_REPEATED_SHARE = 0.25


def describe_series(file: Loaded, body: Body, lines: Lines, options: ReadOptions) -> None:
    """If the table holds series, set its channels and groups, and say so in its notes."""
    if not _holds_series(body, options):
        if len(body.numeric) > 1 and options.bare_series is None:
            file.notes.append(
                "took the bare numbers for an image; if each column is a series, give "
                "--channel-axis 1"
            )
        return
    table = _Table(body, lines, options)
    keys = [column_named("--by", name, body.layout) for name in options.by or () if name != "none"]
    axis, places = table.coordinate()
    if options.by is None and axis is not None:
        keys = table.guessed_keys(axis, places)
    _set_channels(file, table, {axis, *keys, *table.clocks})
    groups = table.grouped(keys)
    if keys:
        file.notes.append(f"{len(groups):,} groups by {table.listed(keys)}")
    file.groups = [Group(name, rows) for name, rows in groups]
    if axis is not None and len(places) > 1:
        _set_coordinates(file, table.names[axis], places, axis in body.times)


def _holds_series(body: Body, options: ReadOptions) -> bool:
    layout = body.layout
    if layout.names or body.times or layout.picked or TEXT in layout.kinds:
        return True
    if options.by or options.along or options.bare_series or len(body.numeric) == 1:
        return True
    return options.bare_series is None and _are_unlike(body.values.real)


def _are_unlike(values: np.ndarray) -> bool:
    """Return whether neighbouring columns differ in level or spread, as no image's do."""
    rows, columns = values.shape
    some = values[:: 1 + rows // 1000]
    if columns > min(rows - 1, _MAX_BARE_SERIES) or not np.isfinite(some).any(axis=0).all():
        return False
    finite = np.where(np.isfinite(some), some, np.nan)
    low, middle, high = np.nanquantile(finite, [0.1, 0.5, 0.9], 0)
    pairs = np.sort([(high - low)[:-1], (high - low)[1:]], axis=0)
    unlike = (np.abs(np.diff(middle)) > 3 * pairs.sum(axis=0)) | (pairs[1] > 10 * pairs[0])
    return bool(4 * np.count_nonzero(unlike) >= len(unlike))


class _Table:
    """Columns are numbered among all of the file's."""

    def __init__(self, body: Body, lines: Lines, options: ReadOptions) -> None:
        self.body, self._lines, self._options, layout = body, lines, options, body.layout
        given = layout.names or [""] * len(layout.kinds)
        self.names = [name or f"column {n + 1}" for n, name in enumerate(given)]
        self.numbers = dict(zip(body.numeric, body.values.real.T, strict=True))
        self.clocks = self._clocks()

    def listed(self, columns: list[int]) -> str:
        more = f" and {len(columns) - 8} more" if len(columns) > 8 else ""
        return ", ".join(self.names[column] for column in columns[:8]) + more

    def _clocks(self) -> list[int]:
        """Return which numeric columns are times. One with gaps that does not rise is not."""
        picked = self.body.layout.picked or ()
        named = [n for n in self.numbers if names_time(self.names[n]) and n not in picked]
        if len(named) == len(self.numbers):
            return []
        return [n for n in named if _has_no_gaps(self.numbers[n]) or _rises(self.numbers[n])]

    def coordinate(self) -> tuple[int | None, np.ndarray]:
        """Return the column that the rows lie along, if there is one, and their places."""
        along, layout = self._options.along, self.body.layout
        if along == "none":
            return None, np.empty(0)
        if along is not None:
            column = column_named("--along", along, layout)
            if layout.kinds[column] == TEXT:
                raise ValueError(f"--along has {along!r}, which holds neither numbers nor times")
            return column, self._places(column)
        found = []
        for column in self._candidates():
            found.append((column, places := self._places(column)))
            if _rises(without_setbacks(places, column in self.body.times)[0]):
                return found[-1]
            if column in self.body.times and _is_repeated(places):
                break  # a long table, in which a later column could only be the rows' numbers
        return found[0] if found else (None, np.empty(0))

    def _candidates(self) -> Iterator[int]:
        yield from [*self.body.times][:1] + self.clocks
        if self.body.times or self.clocks or len(self.numbers) == 1:
            return
        first, *others = self.numbers
        for column in [first, *(n for n in others if _POSITION.match(self.names[n]))]:
            values = self.numbers[column]
            is_picked = column in (self.body.layout.picked or ())
            if is_picked or len(values) < _MIN_COORDINATE_ROWS or not _has_no_gaps(values):
                continue
            if _rises(values) or (_is_repeated(values) and self._text_keys(values)):
                yield column

    def _places(self, column: int) -> np.ndarray:
        if column in self.numbers:
            return _from_numbers(self.numbers[column])
        times = self.body.times
        others = [each for each in times if each != column][:1]
        stamps = _joined(times[column], *(times[each] for each in others))
        return seconds(stamps, self._options.date_order)

    def _codes(self, columns: list[int]) -> np.ndarray:
        """Return, for each row, a number that stands for its cells in these columns."""
        codes = np.zeros(len(self.body.rows), np.int64)
        for column in columns:
            texts = column_cells(self._lines, self.body, column)
            cells = texts.combine_chunks().dictionary_encode()
            codes = np.unique(codes * len(cells.dictionary) + cells.indices, return_inverse=True)[1]
        return codes

    def _separates(self, columns: list[int], places: np.ndarray) -> bool:
        """Return whether these columns make groups that each go along `places` in order."""
        codes = self._codes(columns)
        if not 0 < codes.max() < len(codes) / 2:
            return False
        groups = (rows for rows in _rows_of(codes) if len(rows) > 1)
        return all(_rises(without_setbacks(places[rows])[0]) for rows in groups)

    def _text_keys(self, places: np.ndarray) -> list[int]:
        texts = [n for n, kind in enumerate(self.body.layout.kinds) if kind == TEXT]
        tried = [[n] for n in texts] + [texts[:count] for count in range(2, len(texts) + 1)]
        return next((each for each in tried if self._separates(each, places)), [])

    def guessed_keys(self, axis: int, places: np.ndarray) -> list[int]:
        """Return the columns of text that part a long table. Ask about one of whole numbers."""
        if not _is_repeated(places):
            return []
        if keys := self._text_keys(places):
            return keys
        for column, values in self.numbers.items():
            is_code = column != axis and _has_no_gaps(values) and not (values % 1).any()
            if is_code and self._separates([column], places):
                name = self.names[column]
                raise ValueError(
                    f"{self.names[axis]} repeats; if {name} tells its series apart, give --by "
                    f"{name if self.body.layout.names else column + 1}, and else --by none"
                )
        return []

    def grouped(self, keys: list[int]) -> list[tuple[str, np.ndarray | slice]]:
        if not keys:
            return [("", slice(None))]
        split, groups = self.body.layout.dialect.split, _rows_of(self._codes(keys))
        firsts = [split(self._lines[self.body.rows[rows[0]]]) for rows in groups]
        names = [" ".join(cells[key].strip() for key in keys) for cells in firsts]
        return list(zip(names, groups, strict=True))


def _rows_of(codes: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])


def _set_channels(file: Loaded, table: _Table, labels: set[int | None]) -> None:
    """Name the columns of numbers, and pass through the `labels` and the empty ones."""
    body, numeric = table.body, table.body.numeric
    file.channel_names = [table.names[column] for column in numeric]
    wanted = [n for n in body.layout.picked or numeric if n in numeric and n not in labels]
    mended = [n for n in wanted if np.isfinite(table.numbers[n]).any()]
    if not mended:
        cause = f"the column {table.listed(wanted)} is empty" if wanted else "it has only labels"
        raise ValueError(f"there is nothing to restore from, as {cause}")
    file.channel_axis = 1 if len(numeric) > 1 else None
    file.passive = [place for place, column in enumerate(numeric) if column not in mended]
    if any(map(len, body.words.values())):
        words = np.zeros(body.values.shape, bool)
        for place, column in enumerate(numeric):
            words[body.words[column], place] = True
        file.words = words.reshape(file.values.shape)
    texts = [n for n, kind in enumerate(body.layout.kinds) if kind == TEXT]
    if others := sorted({*numeric, *texts} - {*mended}):
        file.notes.append(f"passed through: {table.listed(others)}")
    if body.layout.names and not body.layout.names[-1] and numeric[-1] in mended:
        file.notes.append("the heading has too few names, so they may be misplaced")
    if body.layout.names or len(numeric) > 1:
        file.notes.append(f"series: {table.listed(mended)}")


def _set_coordinates(file: Loaded, name: str, places: np.ndarray, are_seconds: bool) -> None:
    """Give each group its places, if they are in order."""
    setbacks = unknown = 0
    for number, group in enumerate(file.groups):
        own, count = without_setbacks(places[group.rows], are_seconds)
        if _rises(own):
            setbacks, unknown = setbacks + count, unknown + int(np.count_nonzero(~np.isfinite(own)))
            file.groups[number] = group._replace(coordinates=_interpolated(own))
    unused = [g for g in file.groups if g.coordinates is None and len(places[g.rows]) > 1]
    if len(unused) < len(file.groups):
        whole = file.groups[0].coordinates if len(file.groups) == 1 else places
        units = {"units": "seconds"} if are_seconds else None
        file.dimensions = [Dimension(name, whole, units), Dimension("series")][: file.values.ndim]
        file.notes.append(f"spaced by {name}")
    if setbacks:
        file.notes.append(f"counted on where {name} repeats or goes back ({setbacks} times)")
    if unknown:
        file.notes.append(f"placed {unknown} rows without a time evenly between the others")
    if unused:
        file.notes.append(
            f"took the rows as evenly spaced, as {name} repeats, is out of order or cannot be "
            "read; if the table holds several series, give --by"
        )


def _joined(first: pa.ChunkedArray, second: pa.ChunkedArray | None = None) -> pa.ChunkedArray:
    """Return the first column of times, joined with the second if one has dates and one clocks."""
    if second is None:
        return first
    dates, clocks = sorted((first, second), key=lambda cells: ":" in cells[0].as_py())
    if ":" in dates[0].as_py() or not re.match(r"\d+:", clocks[0].as_py()):
        return first
    return pc.binary_join_element_wise(dates, clocks, pa.scalar(" ", dates.type))


def _from_numbers(values: np.ndarray) -> np.ndarray:
    """Return numbers as they are, unless they spell dates such as 20240131."""
    if not ((values >= 1900_01_01) & (values < 2100_00_00) & (values % 1 == 0)).all():
        return values
    dates = seconds(pa.chunked_array([pa.array(values.astype(np.int64)).cast(pa.string())]), None)
    return values if np.isnan(dates).any() else dates


def _has_no_gaps(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all())


def _is_repeated(places: np.ndarray) -> bool:
    if _rises(places):
        return False
    known = places[np.isfinite(places)]
    return len(np.unique(known)) < (1 - _MIN_REPEATED_SHARE) * len(known)


def _rises(times: np.ndarray) -> bool:
    """Return whether the known times rise throughout, or fall throughout."""
    known = times if _has_no_gaps(times) else times[np.isfinite(times)]
    return len(known) > 1 and bool((known[1:] > known[:-1]).all() or (known[1:] < known[:-1]).all())


def _interpolated(times: np.ndarray) -> np.ndarray:
    if _has_no_gaps(times):
        return times
    from scipy.interpolate import make_interp_spline

    is_known, rows = np.isfinite(times), np.arange(len(times))
    return np.where(is_known, times, make_interp_spline(rows[is_known], times[is_known], k=1)(rows))
