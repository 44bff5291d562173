"""Text that comes from users: decoding their source files, and printing their names safely."""

from __future__ import annotations

import codecs
import io
import re
import tokenize

_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",  # Tested first: UTF-16's mark is a prefix of this one.
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
_CODING = re.compile(rb"^[ \t\f]*#.*?coding[:=]")


class Undecodable(Exception):
    """Python could not read a source file as text. The message gives the cause and the fix.

    Attributes:
        line: The line at which decoding fails, counted from 1.
    """

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


def decode_source(data: bytes) -> str:
    """Decode a source file as Python would, and turn all of its line ends into newlines.

    Raises:
        Undecodable: The file is not in the encoding that it declares, or by default UTF-8.
    """
    wide = next((name for mark, name in _WIDE_MARKS.items() if data.startswith(mark)), None)
    if wide or b"\0" in data[:2]:
        what = f"is in {wide}" if wide else "seems to be in UTF-16"
        raise Undecodable(1, f"The file {what}, which Python cannot read. Save it as UTF-8.")
    if b"\r" in data:
        data = re.sub(rb"\r\n?", b"\n", data)
    if (null := data.find(b"\0")) >= 0:
        raise Undecodable(_line_at(data, null), "This line holds a null byte. Remove it.")
    encoding = _declared_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        byte, name = error.object[error.start], encoding.removesuffix("-sig").upper()
        raise Undecodable(
            _line_at(error.object, error.start),
            f"The byte 0x{byte:02x} is not valid {name}. Save the file as UTF-8.",
        ) from None
    except (LookupError, UnicodeError):
        raise Undecodable(1, f"{encoding} is no encoding for source. Use UTF-8.") from None


def _declared_encoding(data: bytes) -> str:
    # tokenize would refuse an undecodable byte in the first two lines without saying where it is.
    # Such bytes are replaced here, so that `decode_source` finds and reports them.
    stream = io.BytesIO(data)
    head = [stream.readline().decode(errors="replace").encode() for _ in range(2)]
    try:
        return tokenize.detect_encoding(iter(head).__next__)[0]
    except SyntaxError as error:
        line = 2 if _CODING.match(head[1]) and not _CODING.match(head[0]) else 1
        raise Undecodable(line, f"{error.msg}. Correct the coding comment.") from None


def _line_at(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1


def printable(text: str) -> str:
    """Spell out line breaks and control characters, which would break a layout or a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def count(number: int, noun: str) -> str:
    """A number with its noun, such as ``1 binding`` or ``2 bindings``."""
    return f"{number} {noun}{'s' * (number != 1)}"
