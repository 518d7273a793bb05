"""Tables of targets: truth, tracks and estimates."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cphd.files.arrays import points_by_scan
from cphd.files.fixes import centre_of, is_no_fix, without_no_fixes
from cphd.models.axes import AXES, VELOCITIES
from cphd.models.earth import GEODETIC
from cphd.tables.names import Wanted, names_a_recording, own_names
from cphd.tables.numbers import BLANKS, tidy
from cphd.tables.sources import is_table
from cphd.tables.table import IDENTITIES, Table, read_table
from cphd.tables.times import read_times

_KNOWN = (*IDENTITIES, *GEODETIC, *AXES, *VELOCITIES, "turn_rate", "weight")


def read_states(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    names: Sequence[str] = (),
) -> pd.DataFrame:
    """Columns `time` (float), `id` and `parent` if the source has them, and every column of numbers.

    Built-in state columns, and a model's own if given as `names`, are found in any spelling. Positions
    must be complete; other columns are NaN where they hold no number. An array has rows (time, x) or
    (time, x, y), and arrays for each scan hold positions at times 1, 2, ... Rows with no id, among rows that
    have one, are left out. attrs["notes"] says how the table was read, and attrs["recordings"] lists the
    columns that seem to part recordings which share their times.
    """
    own = own_names(columns)
    if not is_table(source):
        source = _stacked(source)
    optional = tuple(name for name in dict.fromkeys((*_KNOWN, *names, *own)) if name != "time")
    wanted = Wanted(("time",), optional, own)
    table = read_table(
        source, wanted, lambda width: ("time", *AXES[: width - 1]) if width in (2, 3) else None
    )
    notes = [table.reading]
    if "id" in table.headings:
        ids, codes = table.convert("id", _identity)
        tracked = np.array([name not in (None, -1) for name in ids], bool)[codes]
        if tracked.any() and not tracked.all():
            notes.append(f"Left out {(~tracked).sum():,} of its rows, which are on no track.")
            table = table.rows(tracked)
    states: dict[str, Any] = {"time": read_times(table, date_order).values, **_identities(table)}
    for name in table.cells:
        if name in ("time", "date", *IDENTITIES) or (
            table.layout == "MOT boxes" and name not in table.headings
        ):
            continue
        values = table.numbers(name, lenient=name not in table.headings)
        if name in table.headings:
            table.require(name, values, excused=name not in AXES)
        if not (len(values) and np.isnan(values).all()):
            states[name] = values
    if "lon" in states and "lat" in states:
        places = np.column_stack([states["lat"], states["lon"]])
        origin = centre_of(places)
        without_no_fixes(table, places, origin)  # which warns of them, and refuses a wrong latitude
        has_fix = ~is_no_fix(places, origin)
        table = table.rows(has_fix)
        states = {name: values[has_fix] for name, values in states.items()}
    frame = pd.DataFrame(states)
    recordings = [name for name in table.cells if _parts_recordings(table, name, frame["time"])]
    if "id" in frame:
        _refuse_repeats(table, frame, recordings)
    frame.attrs["notes"] = notes
    frame.attrs["recordings"] = recordings
    return frame


def _parts_recordings(table: Table, column: str, times: pd.Series) -> bool:
    if column in table.headings or not names_a_recording(column):
        return False
    is_measured = table.is_numeric(column) and (table.numbers(column) % 1 > 0).any()
    _, codes = table.text(column)
    return not is_measured and pd.Series(codes).groupby(times).nunique().max() > 1


def _stacked(source: Any) -> pd.DataFrame:
    scans = list(source) if isinstance(source, list | tuple | np.ndarray) else []
    width = next((scan.shape[1] for scan in scans if getattr(scan, "ndim", 0) == 2 and scan.size), 2)
    points = points_by_scan(scans or source, AXES[:width])
    frame = pd.DataFrame(np.concatenate(points), columns=AXES[:width])
    return frame.assign(time=np.repeat(np.arange(1, len(points) + 1), [len(scan) for scan in points]))


def _identities(table: Table) -> dict[str, Any]:
    """Ids and parents as whole numbers if all are, else all as text."""
    cells = {name: table.convert(name, _identity) for name in IDENTITIES if name in table.headings}
    if "id" in cells and (None in cells["id"][0] or -1 in cells["id"][0]):  # no row is on a track
        return {}
    whole = not any(isinstance(value, str) for values, _ in cells.values() for value in values)
    return {
        name: pd.array(values, dtype="Int64" if whole else "string")[codes]
        for name, (values, codes) in cells.items()
    }


def _identity(cell: str) -> int | str | None:
    if tidy(cell) in BLANKS:
        return None
    whole = re.fullmatch(r"([+-]?\d{1,18})([.,]0*)?", cell)
    if not whole and re.fullmatch(r"-?\d(\.\d+)?[eE]\+0?\d", cell) and float(cell).is_integer():
        return int(float(cell))
    return int(whole[1]) if whole else cell


def _refuse_repeats(table: Table, frame: pd.DataFrame, recordings: list[str]) -> None:
    repeated = frame.duplicated(["time", "id"]).to_numpy()
    if repeated.any():
        time, target = (frame[name].iloc[repeated.argmax()] for name in ("time", "id"))
        first = table.cells.index[((frame["time"] == time) & (frame["id"] == target)).to_numpy(bool).argmax()]
        advice = "Keep one of the two."
        if recordings:
            advice = f"If '{recordings[0]}' parts separate recordings, give the rows of each on their own."
        table.refuse("id", repeated, f"which repeats the time and id of row {first}. {advice}")
