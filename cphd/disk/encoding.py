"""Bytes to text, as any editor, spreadsheet or shell may have saved them."""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (*(f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950)), "mac-roman")


def decode(raw: bytes, expected: Iterable[str] = ()) -> str:
    """The text, with its line ends as they are.

    Nothing marks a Windows code page, and digits are the same in all. So the page is the first that shows
    most of the `expected` words.
    """
    encoding = _wide_encoding(raw)
    try:
        text = raw.decode(encoding, errors="replace") if encoding else raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        raw = raw.removeprefix(codecs.BOM_UTF8)
        text = raw.decode(_code_page(raw, expected), errors="replace")
    return text.rstrip("\0\x1a")


def decode_chunks(chunks: Iterator[bytes], expected: Iterable[str] = ()) -> Iterator[str]:
    """As `decode`, for bytes that are still arriving. The first chunk must hold any byte order mark."""
    top = next(chunks, b"")
    encoding = _wide_encoding(top)
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")("replace" if encoding else "strict")
    unfinished = b""  # a line, which a code page may need whole to show the expected words
    for chunk in chain([top.removeprefix(codecs.BOM_UTF8)], chunks, [None]):
        raw = unfinished + (chunk or b"")
        whole = len(raw) if encoding or chunk is None else max(raw.rfind(b"\n"), raw.rfind(b"\r")) + 1
        unfinished = raw[whole:]
        try:
            yield decoder.decode(raw[:whole], final=chunk is None)
        except UnicodeDecodeError:
            decoder = codecs.getincrementaldecoder(_code_page(raw, expected))("replace")
            yield decoder.decode(raw[:whole], final=chunk is None)


def _code_page(raw: bytes, expected: Iterable[str]) -> str:
    words = [word.casefold() for word in expected]
    tops = {page: raw[:65536].decode(page, errors="replace").casefold() for page in _CODE_PAGES}
    return max(tops, key=lambda page: sum(word in tops[page] for word in words))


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
