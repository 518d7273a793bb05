"""Which row of a table is its header, and which column is which."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from cphd.errors import InputError

HEADER_ROWS = 200  # the header is looked for this far down

_USUAL = {
    "time": "t frame frames frameid frameno framenumber frameindex timestamp datetime timepoint times scan "
    "step epoch unixtime seconds positiont",
    "id": "trackid track targetid target objectid cellid label particle",
    "parent": "parentid parenttrackid mother motherid",
    "bearing": "azimuth az",
    "azimuth": "bearing az",
    "elevation": "el",
    **{a: f"pos{a} {a}pos position{a} {a}position c{a} centroid{a} center{a} centre{a}" for a in "xyz"},
}
_UNIT = re.compile(
    r"\s*[(\[].*[)\]]$|(?<=\w)[\s_/]+(s|sec|ms|us|ns|utc|m|km|cm|mm|um|μm|px|pixels|deg|degrees|rad|radians)$"
)


@lru_cache(maxsize=4096)
def plain(heading: str) -> str:
    """A heading without its case, spacing, punctuation and unit."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", _folded(heading)))


def _folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).casefold().split())


@dataclass(frozen=True)
class Wanted:
    """The columns to find. `own` gives the user's heading for any of them."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    own: Mapping[str, str] = field(default_factory=dict)

    def score(self, header: Sequence[str]) -> int:
        """How much a row looks like the header."""
        headings = {plain(heading) for heading in header} - {""}
        headings |= {"time"} if "date" in headings else set()
        return sum(
            not headings.isdisjoint({plain(self.own.get(name, name)), *_spellings(name)})
            for name in (*self.required, *self.optional)
        )

    def header_row(self, rows: Iterable[Sequence[str]]) -> int | None:
        """The index of the best row: the first of equals, unless it is wordier or no data lie between."""
        found, best, width, data_since = None, 0, 0, False
        for index, row in enumerate(rows):
            score = self.score(row)
            if score > best or (0 < score == best and (not data_since or (best > 1 and len(row) < width))):
                found, best, width, data_since = index, score, len(row), False
            else:
                data_since |= any(re.match(r"\W*\d", cell) for cell in row)
        return found

    def match(self, header: Sequence[str], source: str) -> dict[str, int]:
        """The position of each column that is there. The user's headings go first, the usual ones last."""
        found: dict[str, int] = {}
        names = (*self.required, *self.optional)
        # A model may have columns that differ only in case or punctuation; those must be spelt exactly.
        alike = {name for name in names if sum(plain(name) == plain(other) for other in names) > 1}

        def take(name: str, positions: Iterable[int]) -> None:
            free = [position for position in positions if position not in found.values()]
            if name in found or not free:
                return
            if len(free) > 1:
                choices = " and ".join(f"'{header[position]}' (column {position + 1})" for position in free)
                raise InputError(
                    f"{source}: {choices} could each be {name}. Remove or rename one, or choose with "
                    f"--columns {name}={header[free[0]]}."
                )
            found[name] = free[0]

        for name, own in self.own.items():
            for form in (str, _folded, plain):
                take(name, (i for i, heading in enumerate(header) if form(heading) == form(own) != ""))
        for name in names:
            form = str if name in alike else plain
            take(name, (i for i, heading in enumerate(header) if form(heading) == form(name)))
        for name in names:
            if name not in alike:
                take(name, (i for i, heading in enumerate(header) if plain(heading) in _spellings(name)))
        dates = [i for i, heading in enumerate(header) if plain(heading) == "date"]
        take("date" if "time" in found else "time", dates[:1])
        if missing := [name for name in self.required if name not in found]:
            raise InputError(
                f"{source}: there is no column {', '.join(missing)}; the columns are {listing(header)}. "
                f"Rename yours, or give --columns {','.join(f'{name}=YOURS' for name in missing)}."
            )
        return found


@lru_cache(maxsize=256)
def _spellings(name: str) -> set[str]:
    return {plain(name), *_USUAL.get(name, "").split()}


def listing(header: Sequence[str]) -> str:
    """Headings for a message."""
    return ", ".join(f"'{heading[:40]}'" for heading in header[:20]) + ", ..." * (len(header) > 20)


def own_names(columns: Mapping[str, str] | None) -> dict[str, str]:
    """The `columns` argument, checked."""
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError('columns: map our names to yours, as in {"time": "Frame", "x": "East"}.')
    own = {str(ours).strip(): str(theirs).strip() for ours, theirs in (columns or {}).items()}
    if len(set(own.values())) < len(own):
        raise InputError(f"columns: one of {listing(list(own.values()))} is given twice; use each once.")
    return own
