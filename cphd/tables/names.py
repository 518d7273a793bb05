"""Which row of a table is its header, and which column is which."""

import re
import unicodedata
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from functools import lru_cache
from itertools import product

from cphd.errors import InputError
from cphd.tables.layouts import DEGREES, LAYOUTS, Layout, Recipe

HEADER_ROWS = 200  # the header is looked for this far down
_OF_A_LAYOUT = 1000  # the score that settles it

_OF_TRACKS = "trackid track trackerid targetid target cellid particle"  # beside these, an id is a spot's
_USUAL = {
    "time": "t frame frames frameid frameno framenumber frameindex timestamp datetime timepoint times scan "
    "step epoch unixtime seconds positiont",
    "id": f"{_OF_TRACKS} objectid label",
    "parent": "parentid parenttrackid mother motherid",
    "bearing": "azimuth az",
    "azimuth": "bearing az",
    "elevation": "el",
    "lat": "latitude",
    "lon": "longitude long lng",
    "alt": "altitude",
    "sensor": "sensorid sensorname",
    **{a: f"pos{a} {a}pos position{a} {a}position c{a} centroid{a} center{a} centre{a}" for a in "xyz"},
}
_UNIT = re.compile(
    r"\s*[(\[].*[)\]]$|(?<=\w)[\s_/]+(s|sec|ms|us|ns|utc|m|km|cm|mm|um|μm|px|pixels|deg|degrees|rad|radians)$"
)
_METRES = {"ft|feet|foot": 0.3048, "kft": 304.8, "km|kilomet(?:re|er)s?": 1000.0}  # in one of each unit
_IN_FEET = {name + unit for name in ("alt", "altitude") for unit in ("ft", "feet", "kft")}
_OF_DAY = {"hour", "hr", "hhmm", "hhmmss", "timeofday"}  # beside a date, these are the time
_OF_RECORDINGS = re.compile(
    r"\b(wells?|site|fov|field|position|pos|stage|movie|film|video|series|seq|sequence|scene|experiment|exp|"
    r"sample|file|filename|stack|replicate|rep|plate|dish|chamber|run|trial|condition|recording|group|clip)\b"
)
DATE_HEADINGS = {"date", "utcdate", "dateutc", "gpsdate", "yyyymmdd"}


@lru_cache(maxsize=4096)
def plain(heading: str) -> str:
    """A heading without its case, spacing, punctuation and unit."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", _folded(heading)))


def metres_in_unit(heading: str) -> float:
    """Of the unit of length that a heading names: 1 if it names none."""
    for unit, metres in _METRES.items():
        if found := re.search(
            rf"(?:alt(?:itude)?|[\W_])(10+)? ?(?:{unit})(?![a-z])",
            re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower(),
        ):
            return metres * int(found[1] or 1)
    return 1.0


def names_a_recording(heading: str) -> bool:
    """Whether a heading has a word for one of several recordings, such as "well" or "run"."""
    return bool(_OF_RECORDINGS.search(" ".join(_words(heading))))


def _words(heading: str) -> list[str]:
    """In lower case, also from a heading in camel case."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", heading)]


def _folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).casefold().split())


Terms = dict[int, float]  # the weight of the column at each position


@dataclass(frozen=True)
class Wanted:
    """The columns to find. `own` gives the user's heading for any of them."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    own: Mapping[str, str] = field(default_factory=dict)

    def score(self, header: Sequence[str]) -> int:
        """How much a row looks like the header."""
        headings = {plain(heading) for heading in header} - {""}
        headings |= {"time"} if DATE_HEADINGS & headings else set()
        own = {name: heading for name, heading in self.own.items() if not heading.isdecimal()}  # no numbers
        return _OF_A_LAYOUT * (layout_of(tuple(header)) is not None) + sum(
            not headings.isdisjoint({plain(own.get(name, name)), *_spellings(name)})
            for name in (*self.required, *self.optional)
        )

    def header_row(self, rows: Iterable[Sequence[str]]) -> int | None:
        """The index of the best row: the first of equals, unless it is wordier or no data lie between."""
        found = None
        best = 0
        width = 0
        data_since = False
        for index, row in enumerate(rows):
            score = self.score(row)
            if score >= _OF_A_LAYOUT:
                return index
            if score > best or (0 < score == best and (not data_since or (best > 1 and len(row) < width))):
                found = index
                best = score
                width = len(row)
                data_since = False
            else:
                data_since |= any(re.match(r"\W*\d", cell) for cell in row)
        return found

    def match(self, header: Sequence[str], source: str, *, strict: bool = True) -> dict[str, int]:
        """The position of each column that is there; of a sum, that of its first term."""
        return {name: next(iter(terms)) for name, terms in self.terms(header, source, strict=strict).items()}

    def terms(self, header: Sequence[str], source: str, *, strict: bool = True) -> dict[str, Terms]:
        """The user's headings go first, then our names, their usual spellings, and a tool's layout.

        Unless `strict`, a tie goes to the first, and a column may be missing.
        """
        found: dict[str, Terms] = {}
        names = (*self.required, *self.optional)
        layout = layout_of(tuple(header))
        offered = {name: _terms(recipe, header) for name, recipe in layout.columns.items()} if layout else {}
        # A model may have columns that differ only in case or punctuation; those must be spelt exactly.
        alike = {name for name in names if sum(plain(name) == plain(other) for other in names) > 1}

        def take(name: str, positions: Iterable[int]) -> None:
            free = [p for p in positions if not any(p in terms for terms in found.values())]
            if name in found or name not in names or not free:
                return
            free = [p for p in free if [{p: 1}] == offered.get(name)] or free
            if len(free) > 1 and strict:
                choices = " and ".join(f"'{header[position]}' (column {position + 1})" for position in free)
                example = header[free[0]] if header.count(header[free[0]]) == 1 else free[0] + 1
                raise InputError(
                    f"{source}: {choices} could each be {name}. Remove or rename one, or choose with "
                    f"--columns {name}={example}."
                )
            found[name] = {free[0]: 1}

        def spelt(spellings: Container[str]) -> list[int]:
            return [i for i, heading in enumerate(header) if plain(heading) in spellings]

        for name, own in self.own.items():
            for form in (str, _folded, plain):
                take(name, (i for i, heading in enumerate(header) if form(heading) == form(own) != ""))
            take(name, [int(own) - 1] if own.isdecimal() and 0 < int(own) <= len(header) else [])
        take("id", [next(iter(terms)) for terms in offered.get("id", [])] or spelt(_OF_TRACKS.split()))
        if "id" in found and plain(header[next(iter(found["id"]))]) == "trackid":
            take("parent", spelt({"parenttrackid"}))
        takes_degrees = "y" in names and "lat" not in names and not {"x", "y"} & set(self.own)
        if takes_degrees and has_geographic_position(header):
            for axis in "xy":
                take(axis, [next(iter(terms)) for terms in offered[axis]])
        for name in names:
            form = str if name in alike else plain
            take(name, (i for i, heading in enumerate(header) if form(heading) == form(name)))
        for name in names:
            if name not in alike:
                take(name, spelt(_spellings(name)))
        take("alt", spelt(_IN_FEET))
        for name, choices in offered.items():
            if name in names and name not in found and len(choices) == 1 and len(choices[0]) > 1:
                found[name] = choices[0]
            take(name, [next(iter(terms)) for terms in choices])
        dates = [i for i in spelt(DATE_HEADINGS)[:1] if not any(i in terms for terms in found.values())]
        if dates:
            take("time", spelt(_OF_DAY))
            found.setdefault("date" if "time" in found else "time", {dates[0]: 1})
        missing = [name for name in self.required if name not in found]
        if strict and missing:
            # Whoever has a heading of their own for x has one for y, which would otherwise be left out.
            lacks_both = "x" in missing and "y" in self.optional and "y" not in found
            raise InputError(
                f"{source}: there is no column {', '.join(missing)}; the columns are "
                f"{listing(header, missing)}. Rename yours, or give --columns "
                f"{','.join(f'{name}=YOURS' for name in missing)}"
                f"{', and likewise for y and z if you have them' if lacks_both else ''}."
            )
        return found


def has_geographic_position(header: Sequence[str]) -> bool:
    """Whether the position is the latitude and longitude. A table's own x and y together go first."""
    layout = layout_of(tuple(header))
    if layout is None or not layout.is_geographic:
        return False
    headings = set(map(plain, header))
    return layout.name != DEGREES or not all(headings & _spellings(axis) for axis in "xy")


def _positions(pattern: str, header: Sequence[str]) -> list[int]:
    form = plain if pattern == pattern.lower() else str.strip
    return [i for i, heading in enumerate(header) if re.fullmatch(pattern, form(heading))]


@lru_cache(maxsize=64)
def layout_of(header: tuple[str, ...]) -> Layout | None:
    if not any(heading[:1].isalpha() for heading in header):  # a row of data
        return None
    fitting = (
        layout
        for layout in LAYOUTS
        if all(
            bool(_positions(mark.removeprefix("!"), header)) != mark.startswith("!") for mark in layout.marks
        )
    )
    return next(fitting, None)


def _terms(recipe: Recipe, header: Sequence[str]) -> list[Terms]:
    """Each way in which this header fills a recipe."""
    if isinstance(recipe, Mapping):
        choices = product(*(_positions(pattern, header) for pattern in recipe))
        return [dict(zip(positions, recipe.values(), strict=True)) for positions in choices][:1]
    found = (_positions(pattern, header) for pattern in ([recipe] if isinstance(recipe, str) else recipe))
    return [{position: 1} for position in next(filter(None, found), [])]


@lru_cache(maxsize=256)
def _spellings(name: str) -> set[str]:
    return {plain(name), *_USUAL.get(name, "").split()}


def listing(header: Sequence[str], sought: Sequence[str] = ()) -> str:
    """Headings for a message: first those that are most like a `sought` one, or its usual spellings."""
    spellings = {spelling for name in sought for spelling in _spellings(name)}

    def likeness(heading: str) -> float:
        nearest = max((SequenceMatcher(None, plain(heading), s).ratio() for s in spellings), default=0)
        return (not spellings.isdisjoint(_words(heading))) + nearest * (nearest > 0.7)

    ordered = sorted(header, key=likeness, reverse=True)
    shown = [f"'{heading[:40]}'" for heading in ordered[:20]]
    if len(header) > 20:
        shown.append("...")
    return ", ".join(shown)


def own_names(columns: Mapping[str, str] | None) -> dict[str, str]:
    """The `columns` argument, checked."""
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError('columns: map our names to yours, as in {"time": "Frame", "x": "East"}.')
    own = {str(ours).strip(): str(theirs).strip() for ours, theirs in (columns or {}).items()}
    if len(set(own.values())) < len(own):
        raise InputError(f"columns: one of {listing(list(own.values()))} is given twice; use each once.")
    return own
