"""The records of a text table whose bytes are still arriving. `text` says what they mean, as for a file."""

import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from cphd.disk.encoding import decode_chunks
from cphd.errors import InputError
from cphd.tables.fields import LINE_END, split
from cphd.tables.names import HEADER_ROWS, Wanted
from cphd.tables.sources import GZIP, PARQUET, WORKBOOK
from cphd.tables.text import Record, TextFormat, format_of

_MARK_LENGTH = 4  # bytes that tell a file's kind
# A quotation mark is taken to be never closed after so many lines, or so many that are rows of data.
_LONGEST_RECORD = 1000
_ROWS_IN_QUOTES = 3
_ROWS_OF_NUMBERS = 20  # after which no header is awaited
_NUMBERS = re.compile(r"\d[^\r\n]*?[,;|\t ][-+]?\d")


class Chunk(NamedTuple):
    """What one read of a stream gave."""

    content: bytes
    is_all: bool  # whether nothing more had arrived
    is_cut_short: bool = False  # whether the stream stops here, perhaps in the middle of a row


class Batch(NamedTuple):
    """The records that have become whole."""

    form: TextFormat
    first_row: int  # the number of the first, from 1
    records: list[str]  # a comment is empty
    ends_with_blank: bool  # whether the sender has paused after a blank row
    is_last: bool


def batches(chunks: Iterable[Chunk], source: str, wanted: Wanted) -> Iterator[Batch]:
    """There is at least one, which may be empty."""
    latest = Chunk(b"", is_all=False)

    def contents() -> Iterator[bytes]:
        nonlocal latest
        for chunk in chunks:
            latest = chunk
            yield chunk.content

    texts = decode_chunks(_with_whole_mark(_unpacked(contents(), source)), wanted.own.values())
    form, text = _top(texts, source, wanted)
    splitter = _Splitter(form, follows_return=text[: form.body_start].endswith("\r"))
    row = form.first_row
    for more in chain([text[form.body_start :]], texts, [None]):
        if more is not None:
            records = splitter.records(more)
        else:
            records = [] if latest.is_cut_short else splitter.rest()
        rows = [record for record in records if not record.is_comment]
        is_blank = bool(rows) and not any(split(rows[-1].text, form.separator))
        yield Batch(form, row, [record.text for record in records], is_blank and latest.is_all, more is None)
        row += len(records)


def _with_whole_mark(contents: Iterator[bytes]) -> Iterator[bytes]:
    """The same bytes, with enough in the first part to tell their kind."""
    top = b""
    while len(top) < _MARK_LENGTH and (more := next(contents, None)) is not None:
        top += more
    return chain([top], contents)


def _unpacked(contents: Iterator[bytes], source: str) -> Iterator[bytes]:
    """The bytes of a text, plain or gzipped."""
    contents = _with_whole_mark(contents)
    top = next(contents)
    if top.startswith((WORKBOOK, PARQUET)):
        raise InputError(
            f"{source} is a workbook or a Parquet file, which must be whole. Give it by its name."
        )
    if not top.startswith(GZIP):
        yield from chain([top], contents)
        return
    member = zlib.decompressobj(wbits=31)
    try:
        for content in chain([top], contents):
            while content:
                member = zlib.decompressobj(wbits=31) if member.eof else member
                yield member.decompress(content)
                content = member.unused_data.lstrip(b"\0")
    except zlib.error as error:
        raise InputError(f"{source}: cannot unpack it: {error}. Check that it is whole.") from None
    if not member.eof:
        raise InputError(f"{source}: it ends in the middle of its packed data. Check that it is whole.")


def _top(texts: Iterator[str], source: str, wanted: Wanted) -> tuple[TextFormat, str]:
    """The format, as soon as a row of data shows that no better header will come; and the text so far."""
    text = ""
    for more in texts:
        text += more
        whole = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
        lines = LINE_END.split(whole)
        if len(lines) > HEADER_ROWS or len(_NUMBERS.findall(whole)) > _ROWS_OF_NUMBERS * len(wanted.required):
            return format_of(whole, source, wanted), text
        with suppress(InputError):
            form = format_of(whole, source, wanted)
            if _has_data(form, LINE_END.split(whole[form.body_start :]), wanted):
                return form, text
    return format_of(text, source, wanted), text


def _has_data(form: TextFormat, lines: list[str], wanted: Wanted) -> bool:
    if form.header is None:
        rows = [split(line, form.separator) for line in lines if line.strip() and not line.startswith("#")]
        return len(rows[0]) >= len(wanted.required) and not any(cell[:1].isalpha() for cell in rows[0])
    return set(wanted.required) <= set(form.positions) and any(map(form.is_data, lines))


class _Splitter:
    """Gives each record as soon as its line end begins, so that a lone carriage return needs no successor."""

    def __init__(self, form: TextFormat, *, follows_return: bool) -> None:
        self._form = form
        self._text = "\r" if follows_return else "\n"  # begins with the line end of the last record

    def records(self, more: str) -> list[Record]:
        text = self._text + more
        records: list[Record] = []
        end = 0
        # Two carriage returns at the very end may yet become the one line end \r\r\n.
        while text[end : end + 3] != "\r\r" and (line_end := LINE_END.match(text, end)):
            record = self._form.record_at(text, line_end.end())
            if record is None and self._is_never_closed(text[line_end.end() :]):
                self._text = ""
                return [*records, Record(text[line_end.end() :], len(text))]  # which will be refused
            if record is None or record.end == len(text):
                break
            records.append(record)
            end = record.end
        self._text = text[end:]
        return records

    def _is_never_closed(self, record: str) -> bool:
        lines = LINE_END.split(record)[1:-1]
        return len(lines) > _LONGEST_RECORD or sum(map(self._form.is_data, lines)) >= _ROWS_IN_QUOTES

    def rest(self) -> list[Record]:
        """At the end of the input."""
        self._text = self._text.rstrip("\0\x1a")
        records = self.records("\n")
        unclosed = self._text.strip("\r\n")
        return [*records, Record(unclosed, 0)] if unclosed else records
