"""A text's lines, found without making a Python string of each."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from largeframes.files.text.cells import is_comment
from largeframes.kernels.indexing import gather
from largeframes.kernels.runtime import pool

#: A line's number in the file, and its text without the ending.
Line = tuple[int, str]

_PIECE_BYTES = 1 << 18
_ENDINGS = "\r\n\x1a"
_FEED = ord("\n")
_RETURN = ord("\r")
_QUOTE = ord('"')

#: Only a line that starts with one of these can be empty or a comment. All sort before digits.
_NON_DATA_STARTS = list(b"#%/ \t\r\n\x1a")


class Lines:
    """A line break inside a quoted cell ends no line."""

    def __init__(self, content: bytes) -> None:
        self.content, self._bytes = content, np.frombuffer(content, np.uint8)
        self.starts = self._starts()
        if _QUOTE in content:
            self.starts = _outside_quotes(self._bytes[: content.rfind(_QUOTE) + 2], self.starts)
        buffers = [None, pa.py_buffer(self.starts), pa.py_buffer(content)]
        self.array = pa.Array.from_buffers(pa.large_string(), len(self), buffers)

    def _starts(self) -> np.ndarray:
        """Return where each line starts, and then the length of the text."""
        content = self.content
        if _RETURN in content and content.count(b"\r") != content.count(b"\r\n"):
            found = [np.array([match.end() for match in re.finditer(rb"\r*\n|\r", content)])]
        else:
            found = _places(self._bytes, _FEED, 1)
        unended = [] if content.endswith((b"\n", b"\r")) else [[len(content)]]
        return np.concatenate([[0], *found, *unended])

    def span(self, rows: np.ndarray) -> pa.Buffer:
        """Return the text of these lines."""
        if rows[-1] - rows[0] == len(rows) - 1:
            start, stop = self.starts[rows[0]], self.starts[rows[-1] + 1]
            return pa.py_buffer(self.content)[start:stop]
        chosen = self.array.take(rows)
        return chosen.buffers()[2][: pc.sum(pc.binary_length(chosen)).as_py()]

    def __len__(self) -> int:
        return len(self.starts) - 1

    def raw(self, index: int) -> str:
        return self.content[self.starts[index] : self.starts[index + 1]].decode()

    def __getitem__(self, index: int) -> str:
        return self.raw(index).rstrip(_ENDINGS)

    def numbered(self, first: int) -> Iterator[Line]:
        return ((index + 1, self[index]) for index in range(first, len(self)))

    def comments_and_blanks(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of each kind of line, from `first` on."""
        initials = gather(self._bytes[None], self.starts[first:-1])[0]
        suspects = first + np.flatnonzero(initials < ord("0"))
        suspects = suspects[np.isin(self._bytes[self.starts[suspects]], _NON_DATA_STARTS)]
        trimmed = pc.ascii_trim(self.array.take(suspects), " " + _ENDINGS)
        marked = np.asarray(pc.match_substring_regex(trimmed, r"^\s*[#%/]"))
        comments = [index for index in suspects[marked] if is_comment(self[index])]
        return np.array(comments, np.int64), suspects[np.asarray(pc.binary_length(trimmed)) == 0]


def _places(content: np.ndarray, code: int, shift: int = 0) -> list[np.ndarray]:
    """Return where a byte occurs, plus `shift`, in pieces that were searched while in cache."""
    found = [np.empty(0, np.int64)] * -(-len(content) // _PIECE_BYTES)

    def search(first: int, last: int) -> None:
        for piece in range(first, last):
            start = piece * _PIECE_BYTES
            is_code = content[start : start + _PIECE_BYTES] == code
            found[piece] = np.flatnonzero(is_code) + (start + shift)

    pool.run(search, len(found), pool.threads_for(len(content)))
    return found


def _outside_quotes(content: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Drop the `starts` inside quoted cells. A stray quote, as for inches, marks none."""
    quotes = np.concatenate(_places(content, _QUOTE))
    if len(quotes) % 2:
        return starts
    opens, closes = quotes[::2], quotes[1::2]
    borders = list(b'",;|\t \r\n')
    proper = np.isin(content[opens[opens > 0] - 1], borders).all()
    proper &= np.isin(content[closes[closes + 1 < len(content)] + 1], borders).all()
    first, last = (np.searchsorted(starts, each, "right") for each in (opens, closes))
    if not proper or np.array_equal(first, last):
        return starts
    return starts[np.searchsorted(quotes, starts) % 2 == 0]
