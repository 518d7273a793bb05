"""A whole model from a bare table: read it, take a sample, select a model for that, and scale it back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cphd.errors import InputError
from cphd.files.scans import DetectionSeries, read_groups, read_scans
from cphd.fitting.displacements import displacement_between_reports
from cphd.fitting.filter_runs import FilterRuns, Progress, RunFilter, detection_count
from cphd.fitting.first_guess import guess_for_reports
from cphd.fitting.fit_result import Fit
from cphd.fitting.known_keys import ModelKeys, checked, fixed_keys, overlaid, without
from cphd.fitting.model_selection import select_model
from cphd.fitting.notes import notes_on, unused_noise_note
from cphd.fitting.parameters import rounded
from cphd.fitting.report_rates import fit_reports
from cphd.fitting.sample import for_whole_table, region_around, sample_reports, sample_scans
from cphd.fitting.table_outline import outline_of
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.earth import MapProjection
from cphd.models.model import Model
from cphd.numerics.arrays import Floats

_FEWEST_SCANS = 3  # with detections
_REPORT_ITERATIONS = 2
_LEAST_FRESH = 0.98  # the share of distinct fixes below which receivers are taken to repeat their last


def infer(
    detections: Any,
    known: ModelKeys,
    run_filter: RunFilter,
    columns: Mapping[str, str] | None,
    date_order: str | None,
    progress: Progress | None,
    minimum: Mapping[str, float] | None,
    group: Sequence[str],
) -> Fit:
    """`known` are tables of a model file, with any keys left out."""
    known = checked(known)
    known_sensor = known.get("sensor", {})
    outline = outline_of(detections, columns, date_order, known_sensor.get("kind"))
    clock = overlaid(outline.clock, known.get("time", {}))
    dimensions = known.get("motion", {}).get("dimensions", outline.dimensions)
    states_reports = "report_rate" in known_sensor

    # Latitude and longitude become metres as they are read, so the work is done by a position sensor.
    geodetic_keys = {}
    if outline.origin:
        geodetic_keys = {"kind": "geodetic", "origin": known_sensor.get("origin", outline.origin)}
    known = _for_position_sensor(known, geodetic_keys)

    reading_clock = clock | {"regular": False} if states_reports else clock
    noise_columns = {key: known_sensor[key] for key in ["noise_columns"] if key in known_sensor}
    reader = _model_for_reading(dimensions, reading_clock, geodetic_keys | noise_columns)
    options: dict[str, Any] = {"columns": columns, "date_order": date_order, "minimum": minimum}
    groups: list[DetectionSeries] = []
    if group:
        _, scans_by_group = read_groups(detections, reader, group, **options)
        groups = list(scans_by_group.values())
    if not groups:
        groups = [read_scans(detections, reader, **options)]

    # One model serves all groups. The largest says most about it, and the region must hold them all.
    scans = max(groups, key=detection_count)
    if sum(len(points) > 0 for points in scans.points) < _FEWEST_SCANS:
        raise InputError("a model cannot be inferred from fewer than three scans with detections; give one")
    if noise_columns:
        known = _with_typical_noise(known, scans, reader)
    all_points = [points for each in groups for points in each.points]
    region = region_around(all_points)
    has_stale_fixes = bool(geodetic_keys) and _has_stale_fixes(all_points)

    reports = None
    if "detection_probability" not in known_sensor and (geodetic_keys or not reader.clock.regular):
        reports = displacement_between_reports(scans, is_stated=states_reports)
    if reports:
        judged = sample_reports(scans)
        guess = guess_for_reports(judged, reports, region, known)
        runs = FilterRuns(run_filter, judged, progress)
        fit = fit_reports(runs, guess, fixed_keys(guess, known), _REPORT_ITERATIONS)
        has_targets = True
    else:
        sample = sample_scans(scans)
        judged = sample.scans
        assumed = sample.known_of(known)
        if has_stale_fixes:
            assumed.setdefault("spawn", False)  # the jump that follows them would pass for a spawn
        selected = select_model(FilterRuns(run_filter, judged, progress), clock, assumed)
        fit = for_whole_table(selected.fit, sample, scans, region, known)
        has_targets = bool(selected.beats_clutter or known.get("birth") or known.get("initial"))

    changes: ModelKeys = {f"sensor.{key}": value for key, value in geodetic_keys.items()}
    if not has_targets:  # so that chance alignments of clutter make no tracks
        changes |= {"birth.0.rate": 0.0, "initial.0.rate": 0.0, "spawn": None}
    fit = replace(fit, model=fit.model.replace(changes))
    notes = notes_on(
        fit,
        scans,
        judged,
        known,
        has_targets=has_targets,
        has_stale_fixes=has_stale_fixes,
        group_count=len(groups),
    )
    if outline.noise_columns and not noise_columns:
        notes += (unused_noise_note(outline.noise_columns),)
    return replace(fit, notes=notes)


def _for_position_sensor(known: ModelKeys, geodetic_keys: ModelKeys) -> ModelKeys:
    """What is known, with no word of the sensor's kind or of the Earth."""
    planar = dict(known)
    if "sensor" in known:
        planar["sensor"] = without(known["sensor"], "kind", *geodetic_keys)
    region = known.get("clutter", {}).get("region", {})
    if geodetic_keys and "lat" in region:
        projection = MapProjection(*geodetic_keys["origin"])
        planar["clutter"] = {**known["clutter"], "region": projection.box_around(region)}
    return planar


def _with_typical_noise(known: ModelKeys, scans: DetectionSeries, reader: CompiledModel) -> ModelKeys:
    """With the rows' noise under the names of the axes, and its median for the cells that are blank."""
    axes = reader.primary_sensor.measurement.columns
    headings = reader.primary_sensor.noise_columns
    sensor = known["sensor"] | {
        "noise_columns": {axes[place]: heading for place, heading in headings.items()}
    }
    variances = np.einsum("nii->ni", np.concatenate([own for own in scans.noises or () if own is not None]))
    if not ({"noise_std", "noise_covariance"} & set(sensor) or np.isnan(variances).all(axis=0).any()):
        medians = np.sqrt(np.nanmedian(variances, axis=0))
        sensor["noise_std"] = {axis: rounded(std, 3) for axis, std in zip(axes, medians, strict=True)}
    return known | {"sensor": sensor}


def _model_for_reading(dimensions: int, clock: ModelKeys, sensor_keys: ModelKeys) -> CompiledModel:
    """A table is read for a model, but only that model's columns and clock matter."""
    motion = {"kind": "random_walk", "dimensions": dimensions, "noise_std": 1, "survival_probability": 1}
    sensor = {"kind": "position", "noise_std": 1, "detection_probability": 1, **sensor_keys}
    return compile_model(Model.from_dict({"time": clock, "motion": motion, "sensor": sensor}))


def _has_stale_fixes(scans: list[Floats]) -> bool:
    fixes = np.concatenate(scans)
    return len(np.unique(fixes, axis=0)) < _LEAST_FRESH * len(fixes)
