"""Score a table of estimates or tracks against a table of truth."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from comparisons.metrics.alignment import Alignment, align
from comparisons.metrics.distances import check_positive, set_distances
from comparisons.metrics.lineage import (
    SPAWN_SCANS,
    TrackRows,
    edge_scores,
    identity_switches,
    link_scores,
    matched_rows,
    spawn_scores,
)
from comparisons.metrics.matching import Indices
from cphd.errors import InputError, TrackingWarning
from cphd.files.states import read_states
from cphd.models.earth import GEODETIC, centred

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_POSITIONS = ("x", "y", "z")
_NOT_POSITIONS = ("time", "id", "parent", "weight", "vx", "vy", "vz", "turn_rate")
_SPAWN_REACH = 2.5  # times a link's radius, since a spawn is placed only by its children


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
    """Mean OSPA, GOSPA and count error over scans; with ids, the scores of links and of lineage.

    The radii follow the distance between the truth's neighbours unless they are given.
    `position` names the columns to measure distance on (default: those of x, y, z in both tables).
    Times on a regular grid (`step`, inferred if not given) may jitter, and grid times that neither table
    has are empty scans. A ratio that would be 0 / 0 is left out. `result.attrs["notes"]` holds sentences
    that say how the tables were compared.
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
    if tables[0].empty and tables[1].empty:
        raise InputError(f"Neither {names[0]} nor {names[1]} has a row, so there is nothing to score.")
    position = _position_columns(tables, names, position)
    times = align(tables[0]["time"].to_numpy(float), tables[1]["time"].to_numpy(float), step)
    ours = _rows(tables[0], times.estimates, position, names[0])
    theirs = _rows(tables[1], times.truth, position, names[1])
    if len(ours.scans) and len(theirs.scans) and not np.isin(ours.scans, theirs.scans).any():
        message = f"{names[0]} and {names[1]} share no time; check that both use the same clock and unit."
        warnings.warn(message, TrackingWarning, stacklevel=2)

    scores = _mean_distances(ours, theirs, cutoff, order)
    unit = "in metres " * (tuple(position[:2]) == GEODETIC[:2])
    notes = [f"Distances are {unit}on {', '.join(position)}, with cut-off {cutoff:g} and order {order:g}."]
    notes += _time_notes(times, int(scores["scans"]))
    if ours.ids is None or theirs.ids is None:
        notes.append("Identities are not scored: that needs an id column in both tables.")
    else:
        usual = theirs.usual_radius(cutoff)
        link_radius, spawn_radius = link_radius or usual, spawn_radius or _SPAWN_REACH * usual
        matches = matched_rows(ours, theirs, link_radius)
        scores |= link_scores(ours, theirs, matches)
        scores["identity_switches"] = identity_switches(ours, theirs, link_radius)
        notes.append(f"Links and identities are matched within {link_radius:g}.")
        if ours.parents is None or theirs.parents is None:
            notes.append("Spawns are not scored: that needs a parent column in both tables.")
        else:
            scores |= spawn_scores(ours, theirs, spawn_radius)
            notes.append(
                f"{len(ours.spawns[0])} estimated and {len(theirs.spawns[0])} true spawn events are "
                f"matched within {spawn_radius:g} and {SPAWN_SCANS} scans."
            )
        scores |= edge_scores(ours, theirs, matches)
    for name, table, source in zip(names, tables, (estimates, truth), strict=True):
        said = " ".join(table.attrs["notes"])
        notes.append(
            said if name == _name(source, "") else said.replace("the DataFrame", f"The table of {name}")
        )
    result = pd.Series(scores, dtype=float, name="score")
    result.attrs["notes"] = notes
    return result


def _name(source: Table, default: str) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else default


def _position_columns(
    tables: list[pd.DataFrame], names: tuple[str, str], wanted: Sequence[str] | None
) -> list[str]:
    common = [column for column in tables[0].columns if column in tables[1].columns]
    if wanted is None:
        if {"lat", "lon"} <= set(common):  # two tables' x and y may have different origins
            return [
                c
                for c in GEODETIC
                if c in common and all(table[c].notna().all() or c != "alt" for table in tables)
            ]
        chosen = [c for c in _POSITIONS if c in common] or [
            c for c in common if c not in _NOT_POSITIONS and c.removeprefix("std_") not in set(common) - {c}
        ]
    else:
        chosen = list(wanted)
    if not chosen or not set(chosen) <= set(common):
        found = "; ".join(f"{n} has {', '.join(t.columns)}" for n, t in zip(names, tables, strict=True))
        raise InputError(
            f"The tables do not share the position columns {', '.join(chosen or _POSITIONS)}: {found}. "
            "Give the coordinates the same names in both."
        )
    return chosen


def _rows(table: pd.DataFrame, scans: Indices, position: list[str], name: str) -> TrackRows:
    order = np.argsort(scans, kind="stable")
    table, scans = table.iloc[order], scans[order]
    positions = table[position].to_numpy(float)
    _refuse(table, ~np.isfinite(positions).all(axis=1), name, "has no finite position; mend or remove it")
    if tuple(position[:2]) == GEODETIC[:2]:
        positions = centred(positions)
    if "id" not in table:
        return TrackRows(scans, positions, None, None)
    ids, known = pd.factorize(table["id"])
    repeated = pd.MultiIndex.from_arrays([scans, ids]).duplicated()
    _refuse(table, repeated, name, "repeats an id within one scan; keep one row for each time and id")
    if "parent" not in table:
        return TrackRows(scans, positions, ids, None)
    parent = table["parent"]
    placeholder = parent.astype("string").isin(["0", "-1"]) & ~parent.isin(
        table["id"]
    )  # other tools' ways to write "none"
    return TrackRows(
        scans, positions, ids, pd.factorize(parent.mask(placeholder))[0], pd.Index(known).get_indexer(parent)
    )


def _refuse(table: pd.DataFrame, wrong: np.ndarray, name: str, complaint: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        which = f" with id {table['id'].iloc[row]}" if "id" in table else ""
        raise InputError(f"{name}: the row at time {table['time'].iloc[row]:.15g}{which} {complaint}.")


def _mean_distances(estimates: TrackRows, truth: TrackRows, cutoff: float, order: float) -> dict[str, float]:
    used = np.union1d(estimates.scans, truth.scans)
    count = int(used[-1]) + 1  # scans that are empty on both sides add 0 to every sum
    ours, theirs = ([rows.positions[rows.span(scan)] for scan in used] for rows in (estimates, truth))
    per_scan = set_distances(ours, theirs, cutoff, order)
    per_scan["count_error"] = np.array([len(a) - len(b) for a, b in zip(ours, theirs, strict=True)])
    per_scan["count_error_absolute"] = np.abs(per_scan["count_error"])
    return {key: float(values.sum()) / count for key, values in per_scan.items()} | {"scans": count}


def _time_notes(times: Alignment, count: int) -> list[str]:
    grid = "at the tables' own times" if times.step is None else f"of step {times.step:.6g}"
    notes = [f"Means are over {count} scan{'s' * (count != 1)} {grid}."]
    ours, theirs = set(times.estimates.tolist()), set(times.truth.tolist())
    empty = {
        "with truth but no estimate": len(theirs - ours),
        "with estimates but no truth": len(ours - theirs),
        "empty in both tables, which score 0": count - len(ours | theirs),
    }
    notes += [f"Scans {kind}: {number}." for kind, number in empty.items() if number]
    if times.spread:
        notes.append(f"Times up to {times.spread:.3g} apart were taken as the same scan.")
    return notes
