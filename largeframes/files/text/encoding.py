"""Turning any text file into UTF-8, and back into the bytes that it had."""

import codecs
from typing import NamedTuple

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)

#: Windows' western code page, with its five unused bytes as themselves. The true code page matters
#: only to how words are shown, and this gives back every byte.
_LEGACY = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))

#: Any binary file has one of these bytes near its start.
_CONTROL_BYTES = bytes(range(9))
_SNIFFED_SIZE = 1 << 20

#: Enough bytes to reach the numbers, past a header in any script.
_HEAD_SIZE = 1 << 16


class Encoding(NamedTuple):
    name: str | None  #: None for a legacy code page
    mark: bytes = b""

    def encode(self, content: bytes) -> bytes:
        """Return UTF-8 `content` in this encoding, without the mark."""
        if self.name is None:
            table = str.maketrans(_LEGACY, bytes(range(256)).decode("latin-1"))
            return content.decode().translate(table).encode("latin-1")
        return content if self.name == "utf-8" else content.decode().encode(self.name)


def decode(data: bytes) -> tuple[bytes, Encoding]:
    """Return a file's content as UTF-8, and how it was encoded."""
    mark, name = next((each for each in _BOMS if data.startswith(each[0])), (b"", "utf-8"))
    head = data[:_HEAD_SIZE]
    if not mark and head.count(0) > len(head) / 8:  # digits in UTF-16 are half zero bytes
        name = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    content, encoding = data[len(mark) :], Encoding(name, mark)
    try:
        if name != "utf-8" or not content.isascii():
            content = content.decode(name).encode()
    except UnicodeDecodeError:
        content = content.decode("latin-1").translate(_LEGACY).encode()
        encoding = Encoding(None, mark)
    places = (content.find(code, 0, _SNIFFED_SIZE) for code in _CONTROL_BYTES)
    if found := [at for at in places if at >= 0]:
        line = content.count(b"\n", 0, min(found)) + 1
        raise ValueError(
            "it is not text, and its extension is none of those that --help lists: line "
            f"{line} has the control byte {content[min(found)]}"
        )
    return content, encoding
