"""A text's lines, found without making a Python string of each."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from largeframes.files.text.cells import is_comment

#: A line's number in the file, and its text without the ending.
Line = tuple[int, str]

_ENDINGS = "\r\n\x1a"
_FEED, _RETURN, _QUOTE = b'\n\r"'

#: Only a line that starts with one of these can be empty or a comment.
_SUSPECT = np.isin(np.arange(256), list(b"#%/ \t\r\n\x1a"))


class Lines:
    """A line break inside a quoted cell ends no line."""

    def __init__(self, content: bytes) -> None:
        self.content, self._bytes = content, np.frombuffer(content, np.uint8)
        ends = _outside_quotes(self._bytes, self._breaks()) if _QUOTE in content else self._breaks()
        unended = [] if len(ends) and ends[-1] + 1 == len(content) else [len(content)]
        self.starts = np.concatenate([[0], ends + 1, np.array(unended, np.int64)])
        buffers = [None, pa.py_buffer(self.starts), pa.py_buffer(content)]
        self.array = pa.Array.from_buffers(pa.large_string(), len(self), buffers)

    def _breaks(self) -> np.ndarray:
        feeds = np.flatnonzero(self._bytes == _FEED)
        if _RETURN not in self.content or self.content.count(b"\r") == self.content.count(b"\r\n"):
            return feeds
        return np.array([match.end() - 1 for match in re.finditer(rb"\r*\n|\r", self.content)])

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
        suspects = first + np.flatnonzero(_SUSPECT[self._bytes[self.starts[first:-1]]])
        trimmed = pc.ascii_trim(self.array.take(suspects), " " + _ENDINGS)
        marked = np.asarray(pc.match_substring_regex(trimmed, r"^\s*[#%/]"))
        comments = [index for index in suspects[marked] if is_comment(self[index])]
        return np.array(comments, np.int64), suspects[np.asarray(pc.binary_length(trimmed)) == 0]


def _outside_quotes(content: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Drop the breaks inside quoted cells. A stray quote, as for inches, opens and closes none."""
    quotes = np.flatnonzero(content == _QUOTE)
    if len(quotes) % 2:
        return breaks
    opens, closes = quotes[::2], quotes[1::2]
    borders = list(b'",;|\t \r\n')
    proper = np.isin(content[opens[opens > 0] - 1], borders).all()
    proper &= np.isin(content[closes[closes + 1 < len(content)] + 1], borders).all()
    return breaks[np.searchsorted(quotes, breaks) % 2 == 0] if proper else breaks
