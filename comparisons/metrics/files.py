"""Score a table of estimates or tracks against a table of truth."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from comparisons.metrics.alignment import Alignment, align
from comparisons.metrics.distances import check_positive, set_distances
from comparisons.metrics.identity import clear_mot, identity_f1
from comparisons.metrics.lineage import (
    SPAWN_SCANS,
    TrackRows,
    edge_scores,
    link_scores,
    matched_rows,
    parent_scores,
    spawn_scores,
)
from comparisons.metrics.matching import Indices, match_scans
from cphd.errors import InputError, TrackingWarning
from cphd.files.states import read_states
from cphd.models.earth import GEODETIC, centred

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_POSITIONS = ("x", "y", "z")
_NOT_POSITIONS = ("time", "id", "parent", "weight", "vx", "vy", "vz", "turn_rate")
_SPAWN_RADII = 2.5  # times a link's radius, since a spawn is placed only by its children


def score(
    estimates: Table,
    truth: Table,
    *,
    cutoff: float = 100,
    order: float = 2,
    position: Sequence[str] | None = None,
    step: float | None = None,
    link_radius: float | None = None,
    spawn_radius: float | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
) -> pd.Series:
    """Score a table of estimates or tracks against the truth.

    Grid times that neither table has count as empty scans. Rows whose id is blank or -1 are left out.

    Parameters
    ----------
    estimates : str, path-like or DataFrame
        A row for each target at each scan: time, the position, and perhaps id and parent.
    truth : str, path-like or DataFrame
        The same for the true targets, in the same units.
    cutoff : float, default 100
        The cut-off of OSPA and GOSPA, in the position's unit.
    order : float, default 2
        Their order, which is at least 1.
    position : sequence of str, optional
        The columns on which distance is measured. By default they are lat, lon and perhaps alt, for distances
        in metres, if both tables have them; or else those of x, y and z that both have.
    step : float, optional
        The period of the scans, about which times may jitter. By default it is inferred.
    link_radius : float, optional
        The distance within which rows match, for the scores of ids. By default it is a third of the median
        distance between the truth's neighbours, or less if they are slow.
    spawn_radius : float, optional
        The distance within which spawn events match: by default 2.5 times the default `link_radius`.
    columns : mapping of str to str, optional
        The table's headings by our names, such as ``{"time": "Bild"}``. The usual headings are found without
        it.
    date_order : {"dmy", "mdy", "ymd"}, optional
        For dates in which the day and the month could be swapped.

    Returns
    -------
    Series
        The means over scans of ospa_position, gospa and its parts, count_error and count_error_absolute, and
        the number of scans; and rmse, the root mean square distance of the pairs that OSPA matches. If both
        tables have id, also link_f1, edge_f1, identity_switches, mota and idf1; if both have parent,
        spawn_f1, division_f1 and parent_f1. Each NAME_f1 comes with its precision and recall, and a ratio
        that would be 0 / 0 is left out. ``attrs["notes"]`` has sentences on how the tables were compared.

    Raises
    ------
    InputError
        If both tables are empty, they share no position columns, a position is not finite, an id appears
        twice in one scan, or the times do not fit the given `step`.

    Warns
    -----
    TrackingWarning
        If the tables share no time, or seem to hold several recordings.

    See Also
    --------
    ospa, gospa : The distances, with their sources.

    Examples
    --------
    A track that is always 3 off:

    >>> import pandas as pd
    >>> from comparisons import score
    >>> truth = pd.DataFrame({"time": [1, 2, 3], "id": 1, "x": [0, 10, 20], "y": 0})
    >>> scores = score(truth.assign(y=3), truth, cutoff=10, link_radius=5)
    >>> scores[["ospa_position", "count_error", "link_f1"]].round(6).tolist()
    [3.0, 0.0, 1.0]
    """
    for name, value in (("link_radius", link_radius), ("spawn_radius", spawn_radius), ("step", step)):
        if value is not None:
            check_positive(name, value)
    names = _name(estimates, "the estimates"), _name(truth, "the truth")
    position = [position] if isinstance(position, str) else position
    tables = [
        read_states(source, columns=columns, date_order=date_order, names=position or ())
        for source in (estimates, truth)
    ]
    if all(table.empty for table in tables):
        raise InputError(f"Neither {names[0]} nor {names[1]} has a row, so there is nothing to score.")
    position = _position_columns(tables, names, position)
    times = align(tables[0]["time"].to_numpy(float), tables[1]["time"].to_numpy(float), step)
    ours = _rows(tables[0], times.estimates, position, names[0])
    theirs = _rows(tables[1], times.truth, position, names[1])
    if len(ours.scans) and len(theirs.scans) and not np.isin(ours.scans, theirs.scans).any():
        message = f"{names[0]} and {names[1]} share no time; check that both use the same clock and unit."
        warnings.warn(message, TrackingWarning, stacklevel=2)
    if shared := [name for name in tables[0].attrs["recordings"] if name in tables[1].attrs["recordings"]]:
        message = (
            f"The column '{shared[0]}' seems to part separate recordings. They were scored as one scene, so "
            "a target can be matched with one of another recording. Score the rows of each on their own."
        )
        warnings.warn(message, TrackingWarning, stacklevel=2)

    scores = _mean_distances(ours, theirs, cutoff, order)
    later = _rmse(ours, theirs, cutoff, order)  # these follow the others, whose order was released
    unit = "in metres " if _is_geodetic(position) else ""
    notes = [f"Distances are {unit}on {', '.join(position)}, with cut-off {cutoff:g} and order {order:g}."]
    notes += _time_notes(times, int(scores["scans"]))
    if ours.ids is None or theirs.ids is None:
        notes.append("Identities are not scored: that needs an id column in both tables.")
    else:
        usual = theirs.usual_radius(cutoff)
        link_radius = link_radius or usual
        spawn_radius = spawn_radius or _SPAWN_RADII * usual
        matches = matched_rows(ours, theirs, link_radius)
        scores |= link_scores(ours, theirs, matches)
        of_clear_mot = clear_mot(ours, theirs, link_radius)
        scores["identity_switches"] = of_clear_mot.pop("identity_switches")
        later |= of_clear_mot | {"idf1": identity_f1(ours, theirs, link_radius)}
        notes.append(f"Links and identities are matched within {link_radius:g}.")
        if ours.parents is None or theirs.parents is None:
            notes.append("Spawns are not scored: that needs a parent column in both tables.")
        else:
            scores |= spawn_scores(ours, theirs, spawn_radius)
            later |= parent_scores(ours, theirs, matches)
            notes.append(
                f"{len(ours.spawns[0])} estimated and {len(theirs.spawns[0])} true spawn events are "
                f"matched within {spawn_radius:g} and {SPAWN_SCANS} scans."
            )
        scores |= edge_scores(ours, theirs, matches)
    for name, table, source in zip(names, tables, (estimates, truth), strict=True):
        said = " ".join(table.attrs["notes"])
        if not isinstance(source, str | os.PathLike):
            said = said.replace("the DataFrame", f"The table of {name}")
        notes.append(said)
    result = pd.Series(scores | later, dtype=float, name="score")
    result.attrs["notes"] = notes
    return result


def _name(source: Table, default: str) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else default


def _is_geodetic(position: Sequence[str]) -> bool:
    return tuple(position[:2]) == GEODETIC[:2]


def _usual_position(tables: list[pd.DataFrame], common: list[str]) -> list[str]:
    """Of the columns that both tables have: lat and lon; else x, y and z; else all that may be a position."""
    if {"lat", "lon"} <= set(common):  # two tables' x and y may have different origins
        has_altitude = "alt" in common and all(table["alt"].notna().all() for table in tables)
        return list(GEODETIC if has_altitude else GEODETIC[:2])
    axes = [name for name in _POSITIONS if name in common]
    deviations = {f"std_{name}" for name in common}
    return axes or [name for name in common if name not in _NOT_POSITIONS and name not in deviations]


def _position_columns(
    tables: list[pd.DataFrame], names: tuple[str, str], wanted: Sequence[str] | None
) -> list[str]:
    common = [column for column in tables[0].columns if column in tables[1].columns]
    chosen = _usual_position(tables, common) if wanted is None else list(wanted)
    if not chosen or not set(chosen) <= set(common):
        found = "; ".join(f"{n} has {', '.join(t.columns)}" for n, t in zip(names, tables, strict=True))
        raise InputError(
            f"The tables do not share the position columns {', '.join(chosen or _POSITIONS)}: {found}. "
            "Give the coordinates the same names in both."
        )
    return chosen


def _rows(table: pd.DataFrame, scans: Indices, position: list[str], name: str) -> TrackRows:
    order = np.argsort(scans, kind="stable")
    table = table.iloc[order]
    scans = scans[order]
    positions = table[position].to_numpy(float)
    _refuse(table, ~np.isfinite(positions).all(axis=1), name, "has no finite position; mend or remove it")
    if _is_geodetic(position):
        positions = centred(positions)
    if "id" not in table:
        return TrackRows(scans, positions, None, None)
    ids, known = pd.factorize(table["id"])
    repeated = pd.MultiIndex.from_arrays([scans, ids]).duplicated()
    _refuse(table, repeated, name, "repeats an id within one scan; keep one row for each time and id")
    if "parent" not in table:
        return TrackRows(scans, positions, ids, None)
    parent = table["parent"]
    # Other tools write 0 or -1 for no parent.
    is_placeholder = parent.astype("string").isin(["0", "-1"]) & ~parent.isin(table["id"])
    parents, _ = pd.factorize(parent.mask(is_placeholder))
    return TrackRows(scans, positions, ids, parents, parent_ids=pd.Index(known).get_indexer(parent))


def _refuse(table: pd.DataFrame, wrong: np.ndarray, name: str, complaint: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        which = f" with id {table['id'].iloc[row]}" if "id" in table else ""
        raise InputError(f"{name}: the row at time {table['time'].iloc[row]:.15g}{which} {complaint}.")


def _mean_distances(estimates: TrackRows, truth: TrackRows, cutoff: float, order: float) -> dict[str, float]:
    used = np.union1d(estimates.scans, truth.scans)
    count = int(used[-1]) + 1  # scans that are empty on both sides add 0 to every sum
    ours = [estimates.positions[estimates.span(scan)] for scan in used]
    theirs = [truth.positions[truth.span(scan)] for scan in used]
    per_scan = set_distances(ours, theirs, cutoff, order)
    per_scan["count_error"] = np.array([len(a) - len(b) for a, b in zip(ours, theirs, strict=True)])
    per_scan["count_error_absolute"] = np.abs(per_scan["count_error"])
    return {key: float(values.sum()) / count for key, values in per_scan.items()} | {"scans": count}


def _rmse(estimates: TrackRows, truth: TrackRows, cutoff: float, order: float) -> dict[str, float]:
    shared = np.intersect1d(estimates.scans, truth.scans)
    ours = [estimates.positions[estimates.span(scan)] for scan in shared]
    theirs = [truth.positions[truth.span(scan)] for scan in shared]
    costs = match_scans(ours, theirs, cutoff, order).costs  # (distance / cutoff)^order
    return {"rmse": cutoff * float(np.sqrt(np.mean(costs ** (2 / order))))} if len(costs) else {}


def _time_notes(times: Alignment, count: int) -> list[str]:
    grid = "at the tables' own times" if times.step is None else f"of step {times.step:.6g}"
    noun = "scan" if count == 1 else "scans"
    notes = [f"Means are over {count} {noun} {grid}."]
    ours = set(times.estimates.tolist())
    theirs = set(times.truth.tolist())
    empty = {
        "with truth but no estimate": len(theirs - ours),
        "with estimates but no truth": len(ours - theirs),
        "empty in both tables, which score 0": count - len(ours | theirs),
    }
    notes += [f"Scans {kind}: {number}." for kind, number in empty.items() if number]
    if times.spread:
        notes.append(f"Times up to {times.spread:.3g} apart were taken as the same scan.")
    return notes
