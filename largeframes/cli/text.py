"""Reading a table of numbers from text as people and spreadsheets save it.

Every plausible delimiter and decimal mark is tried. The file is accepted if all those that can
read it agree; anything that had to be left out is noted for the report.
"""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from largeframes import memory
from largeframes.cli.cells import Dialect

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "none": "\n"}

#: A heading has a word in it, or a cell that begins with a letter.
_WORD = re.compile(r"[^\W\d_]{3}|^\W*[^\W\d_]")

#: A spreadsheet's error, or one word and a decimal number: more likely bad data than a heading.
_SLIP = re.compile(r"^#[A-Z/0]+[!?]$|^[^\W\d]+ ?-?\d+[.,]\d+$")

_Line = tuple[int, str]


class TextOptions(NamedTuple):
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None


class _Reading(NamedTuple):
    values: np.ndarray
    start: int  #: the line on which the data begins
    notes: list[str]
    dialect: Dialect


class _Misread(ValueError):
    """This dialect cannot read the file; the one that read most numbers is the one to report."""

    def __init__(self, start: int, progress: int, message: str) -> None:
        super().__init__(message)
        self.start, self.progress = start, progress


def read_table(path: Path, options: TextOptions, notes: list[str]) -> np.ndarray:
    """Return the numbers in a text file, as a vector if they are a single column."""
    memory.require(12 * path.stat().st_size, "this much text")
    if (options.skip_rows or 0) < 0:
        raise ValueError("--skip-rows must not be negative")
    lines = list(enumerate(re.split(r"\r*\n|\r", _decode(path.read_bytes()).rstrip("\x1a")), 1))
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.IGNORECASE):  # Excel's hint
        options, lines[0] = options._replace(delimiter=options.delimiter or declared[1]), (1, "#")
    lines = [line for line in lines[options.skip_rows or 0 :] if not _is_comment(line[1])]
    readings, failures = [], []
    for dialect in _dialects(lines, options):
        try:
            readings.append(_read(lines, dialect, may_skip=options.skip_rows is None))
        except _Misread as failure:
            failures.append(failure)
    return _settle(readings, failures, notes)


def _settle(readings: list[_Reading], failures: list[_Misread], notes: list[str]) -> np.ndarray:
    """Return the table that the dialects agree on."""
    worst = max(failures, key=lambda failure: failure.progress, default=_Misread(0, 0, ""))
    if not readings:
        raise worst
    best, *others = sorted(readings, key=lambda reading: reading.start)
    if worst.start < best.start and worst.progress > best.values.size:
        raise worst  # the reading got by only because it took most of the data for headings
    for other in others:
        if other.start == best.start and not np.array_equal(
            other.values, best.values, equal_nan=True
        ):
            raise ValueError(
                "its commas or points could be decimal marks, thousands separators or delimiters; "
                f"give {best.dialect} or {other.dialect}"
            )
    notes.extend(best.notes)
    return best.values[:, 0] if best.values.shape[1] == 1 else best.values


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:64]:  # digits in UTF-16 are half zero bytes
        encoding = "utf-16-be" if data[:64:2].count(0) > data[1:64:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # the code page matters only to headings
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(
            "it is not text, and its extension is none of npy, npz, mat, mtx, png, tif"
        )
    return text


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not re.match(r"\s*#[A-Z/0]+[!?A]", line)


def _dialects(lines: list[_Line], options: TextOptions) -> list[Dialect]:
    text = "\n".join(line for _, line in lines)
    if options.delimiter is None:
        delimiters = [mark for mark in "\t;|," if mark in text]
        # Blanks would swallow the empty cells of a tab-separated file.
        tabbed = (
            "\t" in text
            and len(
                {line.count("\t") for _, line in lines[-50:] if line and not _WORD.search(line)}
            )
            == 1
        )
        if not tabbed or re.search(r"\d +[-+.\d]", text):
            delimiters += [" ", "\n"]
    else:
        delimiters = [_DELIMITER_NAMES.get(options.delimiter, options.delimiter)]
        if len(delimiters[0]) != 1:
            raise ValueError("--delimiter must be one character, 'tab', 'space' or 'none'")
    # A point is a decimal point, unless commas or semicolons hint at the other convention.
    continental = bool(re.search(r"\d,\d", text)) or ";" in delimiters
    decimals = [options.decimal] if options.decimal else [".", ","] if continental else ["."]
    quoted = '"' in text
    dialects = [Dialect(a, b) for a in delimiters for b in decimals if a != b or quoted]
    if not dialects:
        raise ValueError("--delimiter and --decimal must differ")
    return dialects


def _read(lines: list[_Line], dialect: Dialect, may_skip: bool) -> _Reading:
    first = _first_data_line(lines, dialect) if may_skip else 0
    last = len(lines)
    while last > first and _is_blank(lines[last - 1][1], dialect):
        last -= 1
    if first == last:
        raise _Misread(0, 0, "it holds no numbers")
    headings = [line for _, line in lines[:first] if not _is_blank(line.replace('"', ""), dialect)]
    notes = [f"skipped the heading {line.strip()[:40]!r}" for line in headings[:3]]
    # The last line ending is followed by an empty "line", which is not worth a note.
    if blank := first - len(headings) + len(lines) - last - (lines[-1][1] == ""):
        notes.append(f"skipped {blank} empty lines at the start or end (write NaN for a gap there)")
    body = _without_closing_delimiters(lines[first:last], headings, dialect, notes)
    values = _parse(body, dialect)
    if blank := sum(not line.strip(" ") for _, line in body):
        notes.append(f"{'took as gaps' if values.shape[1] == 1 else 'skipped'} {blank} empty lines")
    if may_skip:
        values = _without_labels(values, lines[first], headings, dialect, notes)
    return _Reading(values, lines[first][0], notes, dialect)


def _without_closing_delimiters(
    body: list[_Line], headings: list[str], dialect: Dialect, notes: list[str]
) -> list[_Line]:
    """Drop a delimiter that ends every line, unless the empty column after it has a name."""
    trimmed = [(number, line.rstrip(" ")) for number, line in body]
    names = dialect.split(headings[-1]) if headings else [""]
    named = len(names) == len(dialect.split(body[0][1])) and names[-1].strip()
    if named or not all(line.endswith(dialect.delimiter) for _, line in trimmed if line):
        return body
    notes.append("ignored the delimiter that ends every line")
    return [(number, line[:-1]) for number, line in trimmed]


def _is_blank(line: str, dialect: Dialect) -> bool:
    return not line.replace(dialect.delimiter, "").strip()


def _first_data_line(lines: list[_Line], dialect: Dialect) -> int:
    """Pass over titles and column names, but not over a row of data with a slip in it."""
    first = 0
    for index, (number, line) in enumerate(lines):
        cells = [cell for cell in dialect.split(line) if cell.strip()]
        words = [cell for cell in cells if not dialect.is_number(cell)]
        if not cells:
            continue
        if not any(map(_WORD.search, words)):
            break
        following = dialect.split(lines[index + 1][1]) if index + 1 < len(lines) else []
        like_data = _SLIP.search(line.strip()) or 2 * len(words) <= len(cells) == len(following)
        if like_data and any(map(dialect.is_number, filter(None, following))):
            message = f"line {number} has {words[0]!r} among numbers; if it is a heading, give "
            raise _Misread(number, len(cells), f"{message}--skip-rows {number}")
        first = index + 1
    while first < len(lines) and _is_blank(lines[first][1], dialect):
        first += 1
    return first


def _parse(lines: list[_Line], dialect: Dialect) -> np.ndarray:
    width, rows = len(dialect.split(lines[0][1])), []
    for number, line in lines:
        if not line.strip(" "):
            if width == 1:  # in a single column, this is how an empty cell looks
                rows.append(np.full(1, np.nan))
            continue
        cells = dialect.split(line)
        try:
            rows.append(np.array([dialect.number(cell) for cell in cells]))
        except ValueError:
            column, cell = next((i, c) for i, c in enumerate(cells, 1) if not dialect.is_number(c))
            message = f"line {number}, column {column}: {cell.strip()[:40]!r} is not a number"
            raise _Misread(
                lines[0][0], len(rows) * width + sum(map(dialect.is_number, cells)), message
            ) from None
        if len(cells) != width:
            message = f"line {number} has {len(cells)} values, but line {lines[0][0]} has {width}"
            raise _Misread(lines[0][0], len(rows) * width + len(cells), message)
    if width == 1 and len(lines) > 4 and not any(line.strip() for _, line in lines[1::2]):
        raise _Misread(
            lines[0][0], len(rows), "every other line is empty; remove them, or write NaN for gaps"
        )
    return np.array(rows)


def _without_labels(
    values: np.ndarray, first: _Line, headings: list[str], dialect: Dialect, notes: list[str]
) -> np.ndarray:
    """Deal with the row and column numbers that pandas and R write beside the data."""

    def counts(labels: np.ndarray) -> bool:
        return len(labels) > 1 and labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())

    cells = dialect.split(first[1])
    labels = [cell.strip() for cell in cells[not cells[0].strip() :]]
    numbered = len(labels) > 1 and labels == [str(i) for i in range(len(labels))]
    if (
        numbered
        and not headings
        and (values[1:] != np.round(values[1:]))[np.isfinite(values[1:])].any()
    ):
        number = first[0]
        message = f"line {number} could be column numbers or data; give --skip-rows {number} or "
        raise _Misread(number, values.size, f"{message}{number - 1}")
    unnamed = headings and not dialect.split(headings[-1])[0].strip()
    if unnamed and values.shape[1] > 1 and counts(values[:, 0]):
        notes.append("skipped the unnamed column of row numbers")
        return values[:, 1:]
    return values
