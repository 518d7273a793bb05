"""Bytes to text, as any editor, spreadsheet or shell may have saved them."""

import codecs
from collections.abc import Iterable

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (*(f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950)), "mac-roman")


def decode(raw: bytes, expected: Iterable[str] = ()) -> str:
    """The text, with \\n for every kind of line end.

    Nothing marks a Windows code page, and digits are the same in all. So the page is the first that shows
    most of the `expected` words.
    """
    encoding = _wide_encoding(raw)
    try:
        text = raw.decode(encoding, errors="replace") if encoding else raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        raw = raw.removeprefix(codecs.BOM_UTF8)
        words = [word.casefold() for word in expected]
        tops = {page: raw[:65536].decode(page, errors="replace").casefold() for page in _CODE_PAGES}
        text = raw.decode(max(tops, key=lambda page: sum(w in tops[page] for w in words)), errors="replace")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    top = raw[:64]
    for zeros, others, encoding in ((top[1::2], top[::2], "utf-16-le"), (top[::2], top[1::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and not others.count(0):
            return encoding
    return None


def printable(text: str) -> str:
    """Text that can be written as UTF-8. Python keeps the other bytes of a file's name as lone surrogates."""
    return text.encode(errors="backslashreplace").decode()
