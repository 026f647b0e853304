"""Dates and times in their usual spellings, as seconds."""

import re
from contextlib import suppress
from datetime import datetime
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_CLOCK = (
    r"(?P<hour>\d{1,4}):(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AaPp]\.?[Mm]\.?)? ?(?P<zone>[A-Z]{1,5})? ?(?P<offset>[-+]\d\d(?::?\d\d)?)?"
)
_MONTH = r"[A-Za-z]{3,9}\.?"
_DATE = (
    r"(?:[A-Z][a-z]{1,8},? )??(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?"
    r"|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}[-/]\d\d"
    rf"|(?:\d\d?\.?[- /]?)?{_MONTH}[- /]?(?:\d\d?,? )?(?:\d{{4}}|\d\d)|(?:19|20)\d\d[01]\d[0-3]\d)"
)
_STAMP = rf"^(?:{_DATE})?(?:(?:^|T|_|,? +){_CLOCK})?$"

#: Each spelling of a date, once its marks are blanks, and the order of day and month in it.
_SPELLINGS = (
    *((each, "") for each in ("%Y %m %d", "%Y %m", "%Y%m%d")),
    *((f"%d %m {year}", "dmy") for year in ("%Y", "%y")),
    *((f"%m %d {year}", "mdy") for year in ("%Y", "%y")),
    ("%y %m %d", "ymd"),
    *(
        (each.format(m=m, y=y), "")
        for each in ("%d {m} {y}", "{m} %d {y}", "{m} {y}")
        for m in ("%b", "%B")
        for y in ("%Y", "%y")
    ),
)

_TIME_NAME = re.compile(
    r"(unix|epoch|elapsed|utc|local|sample)?[ _]?(t|time|time_?stamp|ts|"
    r"date|date[ _]?time|epoch|elapsed|"
    r"seconds?|secs?|millis|minutes?|hours?|days?|years?|m?jd|zeit|datum|temps|tiempo|fecha)"
    r"([ _/]+(n?s|ms|us|µs|sec|seconds|min|h|hours|d|days|utc|unix|epoch)|\s*[(\[].*[)\]])?",
    re.IGNORECASE,
)

#: As in 20160101:0010 or 20160101T0010, whose clock has no colon of its own.
_COMPACT_STAMP = r"^((?:19|20)\d{6})[:T_ ](\d\d)(\d\d)"
_EXPANDED_STAMP = r"\1 \2:\3"

_SECONDS_PER_DAY = 86400.0


def looks_like_time(cell: str) -> bool:
    match = re.match(_STAMP, text := re.sub(_COMPACT_STAMP, _EXPANDED_STAMP, cell.strip()))
    if not (text and match):
        return False
    return not match["date"] or any(_day(match["date"], each) is not None for each, _ in _SPELLINGS)


def names_time(name: str) -> bool:
    """Return whether a column of plain numbers under this name holds times. T is a temperature."""
    return bool(_TIME_NAME.fullmatch(name)) and not re.match(r"T\b|T_", name)


@lru_cache(1024)
def _day(text: str, spelling: str) -> int | None:
    words = " ".join(re.findall(r"\d+|[A-Za-z]+", text))
    with suppress(ValueError):
        return datetime.strptime(words, spelling).toordinal()
    return None


def time_type(example: str) -> pa.DataType:
    """Return the type that Arrow can read such cells as: a timestamp if they follow ISO 8601."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return pa.scalar(example).cast(pa.timestamp("ns", zone)).type
    return pa.large_string()


def joined(parts: list[pa.Array]) -> pa.ChunkedArray:
    """Return the parts of a column as one, which is text if any part is."""
    if len({part.type for part in parts}) > 1:
        parts = [part.cast(pa.large_string()) for part in parts]
    return pa.chunked_array(parts)


def seconds(cells: pa.ChunkedArray, order: str | None) -> np.ndarray:
    """Return each cell's time from some origin, or NaN if it is not one."""
    if not pa.types.is_timestamp(cells.type):
        cells = pc.ascii_trim_whitespace(cells)
        with suppress(pa.ArrowInvalid):
            cells = cells.cast(time_type(cells[0].as_py() or ""))
    if pa.types.is_timestamp(cells.type):
        origin = pa.scalar(cells[pc.index(cells.is_valid(), True).as_py()].value)
        ticks = pc.subtract(cells.cast(pa.int64()), origin).to_numpy()
        return ticks / 1e9
    if re.match(_COMPACT_STAMP, pc.max(cells).as_py()):
        cells = pc.replace_substring_regex(cells, _COMPACT_STAMP, _EXPANDED_STAMP)
    parts = pc.extract_regex(cells, _STAMP).combine_chunks()
    fields = {field.name: pc.struct_field(parts, field.name).fill_null("") for field in parts.type}
    hour, minute, second = (_numbers(fields[name]) for name in ("hour", "minute", "second"))
    half = np.asarray(pc.utf8_lower(pc.utf8_slice_codeunits(fields["half"], 0, 1)))
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    clock = 3600 * hour + 60 * minute + second - _offsets(fields["offset"])
    if len(set(pc.unique(fields["zone"]).to_pylist()) - {"", "Z", "UTC", "GMT"}) > 1:
        return np.full(len(cells), np.nan)  # such as CET and CEST, whose offsets are not stated
    dated, timed = (np.asarray(pc.binary_length(fields[name])) > 0 for name in ("date", "hour"))
    if dated.any():
        return _SECONDS_PER_DAY * _days(fields["date"], clock, order) + clock
    # The clock also goes back when summer time ends, but by less.
    passed_midnight = np.diff(clock[timed], prepend=clock[timed][:1]) < -2 * 3600
    clock[timed] += _SECONDS_PER_DAY * np.cumsum(passed_midnight)
    return np.where(timed, clock, np.nan)


def _numbers(cells: pa.Array) -> np.ndarray:
    pointed = pc.utf8_lpad(pc.replace_substring(cells, ",", "."), 1, "0")
    return np.asarray(pc.cast(pointed, pa.float64()))


def _offsets(cells: pa.Array) -> np.ndarray:
    coded = cells.dictionary_encode()
    known = [_offset(text) if text else 0 for text in coded.dictionary.to_pylist()]
    return np.array(known)[np.asarray(coded.indices)]


def _offset(text: str) -> int:
    size = 3600 * int(text[1:3]) + 60 * int(text[3:].lstrip(":") or 0)
    return -size if text[0] == "-" else size


def _days(cells: pa.Array, clock: np.ndarray, order: str | None) -> np.ndarray:
    """Return days from the first date. Ask for the `order` if the spacing depends on it."""
    coded = cells.dictionary_encode()
    texts = coded.dictionary.to_pylist()
    example = next(filter(None, texts))
    readings = {}
    for spelling, own in _SPELLINGS:
        if _day(example, spelling) is not None and (not own or order in (None, own)):
            days = np.array([_day(text, spelling) for text in texts], float)
            if np.isnan(days).sum() == ("" in texts):
                readings[own] = days - np.nanmin(days)
    if "dmy" in readings and "." in example:  # no convention puts the month first, with points
        readings = {"dmy": readings["dmy"]}
    if len(readings) > 1 and "-" not in example:
        readings.pop("ymd", None)
    if not readings:
        if order:
            raise ValueError(f"its dates, such as {example}, are not all in the order {order}")
        return np.full(len(cells), np.nan)
    indices = np.asarray(coded.indices)
    continuous = {own: days for own, days in readings.items() if _runs_on(days[indices], clock)}
    readings = continuous or readings
    first, *others = readings.values()
    if not all(np.array_equal(first, other, equal_nan=True) for other in others):
        raise ValueError(
            f"is the day or the month first in dates such as {example}? Give "
            + " or ".join(f"--date-order {own}" for own in readings)
        )
    return first[indices]


def _runs_on(days: np.ndarray, clock: np.ndarray) -> bool:
    """Return whether, each time that the clock steps over midnight, the next day follows."""
    steps = np.diff(clock)
    if not (steps > 0).any():
        return False
    is_midnight = (steps < 0) & (steps + _SECONDS_PER_DAY < 2 * np.median(steps[steps > 0]))
    return bool(is_midnight.any() and np.median(np.diff(days)[is_midnight]) == 1)
