"""From bytes to words."""

import codecs
import io
import re
import tokenize
from collections import Counter

from .model import Entry, File, IndexerError

WORD = re.compile(r"[^\W\d]\w*")
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def count_words(file: File, data: bytes) -> Entry:
    """Raises IndexerError if the data is not text."""
    lines = 0
    words: Counter[str] = Counter()
    for line in io.StringIO(decode(data), newline=None):
        lines += 1
        words.update(WORD.findall(line.lower()))
    return Entry(file, lines, words)


def decode(data: bytes) -> str:
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except (UnicodeError, LookupError):
        raise IndexerError(f"not {encoding} text") from None
    if "\0" in text:
        raise IndexerError("not text")
    return text


def encoding_of(data: bytes) -> str:
    """What a byte order mark or a ``coding:`` comment says, or else UTF-8."""
    for encoding, marks in BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    try:
        return tokenize.detect_encoding(io.BytesIO(data).readline)[0]
    except (SyntaxError, UnicodeError):
        return "utf-8"
