"""A whole model from a bare table: read it, take a sample, select a model for that, and scale it back."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cphd.errors import ImpossibleScanError, InputError
from cphd.files.scans import DetectionSeries, read_groups, read_scans, scans_of_table
from cphd.fitting.clocks import clocks_of_groups
from cphd.fitting.displacements import ScanDisplacement, displacements_of
from cphd.fitting.expectation_maximisation import track_log_likelihood
from cphd.fitting.filter_runs import FilterRuns, Progress, RunFilter, detection_count
from cphd.fitting.first_guess import guess_for_reports
from cphd.fitting.fit_result import Fit
from cphd.fitting.group_models import models_of_groups
from cphd.fitting.known_keys import ModelKeys, checked, fixed_keys, without
from cphd.fitting.model_selection import select_model
from cphd.fitting.notes import (
    CLOSE_CLUTTER_NOTE,
    REPORTS_ON_GRID_NOTE,
    close_rivals_note,
    groups_note,
    notes_on,
    unused_height_note,
    unused_noise_note,
)
from cphd.fitting.parameters import rounded
from cphd.fitting.report_rates import fit_reports
from cphd.fitting.report_times import ReportDisplacement, displacement_between_reports
from cphd.fitting.resolution import Rounding, rounding_of
from cphd.fitting.sample import (
    for_whole_table,
    has_enough_scans,
    region_around,
    sample_reports,
    sample_scans,
    size_for_inference,
    without_far_fixes,
)
from cphd.fitting.table_outline import outline_of
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.earth import MapProjection
from cphd.models.model import Model
from cphd.models.part import InvalidKeyError
from cphd.numerics.arrays import Floats
from cphd.tables.times import read_times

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
    dimensions = known.get("motion", {}).get("dimensions", outline.dimensions)
    states_reports = "report_rate" in known_sensor

    # Latitude and longitude become metres as they are read, so the work is done by a position sensor.
    geodetic_keys = {}
    if outline.origin:
        geodetic_keys = {"kind": "geodetic", "origin": known_sensor.get("origin", outline.origin)}
    known = _for_position_sensor(known, geodetic_keys)

    noise_columns = {key: known_sensor[key] for key in ["noise_columns"] if key in known_sensor}

    def reader_with(clock: ModelKeys) -> CompiledModel:
        reading_clock = clock | {"regular": False} if states_reports else clock
        return _model_for_reading(dimensions, reading_clock, geodetic_keys | noise_columns)

    stated_time = known.get("time", {})
    clocks: dict[Any, ModelKeys] = {None: outline.clock | stated_time}
    reader = reader_with(clocks[None])
    if group:
        parts = read_groups(detections, reader.model, group, columns, date_order).parts
        tables = {values if len(values) > 1 else values[0]: part for values, part in parts.items()}
        with warnings.catch_warnings(action="ignore"):  # reading the scans repeats them
            times = {key: read_times(part, date_order).values for key, part in tables.items()}
        clocks = clocks_of_groups(times, stated_time)
        groups = {
            key: scans_of_table(detections, part, reader_with(clocks[key]), date_order, minimum=minimum)
            for key, part in tables.items()
        }
    else:
        groups = {
            None: read_scans(detections, reader, columns=columns, date_order=date_order, minimum=minimum)
        }
    if geodetic_keys:
        groups = {key: without_far_fixes(scans) for key, scans in groups.items()}

    # The largest group says most about the model that serves the others too.
    largest = max(groups, key=lambda key: size_for_inference(groups[key]))
    if not has_enough_scans(groups[largest]):
        raise InputError("a model cannot be inferred from fewer than three scans with detections; give one")
    is_anything_stated = bool(known)
    if noise_columns:
        known = _with_typical_noise(known, groups[largest], reader)
    every_scan = [points for each in groups.values() for points in each.points]
    inference = _Inference(
        reader=reader,
        clock=clocks[largest],
        known=known,
        geodetic_keys=geodetic_keys,
        all_points=np.concatenate(every_scan),
        shared_rounding=rounding_of(reader, every_scan),
        run_filter=run_filter,
        progress=progress,
    )
    try:
        fit = inference.fit(groups[largest])
        group_models = models_of_groups(inference, fit.model, groups, clocks)
    except (InvalidKeyError, ImpossibleScanError) as error:
        if is_anything_stated:
            raise
        raise InputError(
            "no model could be found that explains this table. Check that its times and coordinates are the "
            "right columns, and look for a wild value in them."
        ) from error
    notes = fit.notes
    if outline.unused_height and dimensions < 3:
        notes += (unused_height_note(outline.unused_height),)
    if len(groups) > 1:
        notes += (groups_note(len(groups), group_models),)
    if outline.noise_columns and not noise_columns:
        notes += (unused_noise_note(outline.noise_columns),)
    return replace(fit, notes=notes, group_models=group_models)


@dataclass(frozen=True)
class _Inference:
    """What holds for all the groups of a table that have one clock."""

    reader: CompiledModel  # of which only the sensor is used
    clock: ModelKeys
    known: ModelKeys  # for a position sensor
    geodetic_keys: ModelKeys
    all_points: Floats  # of every group, which any model's region must hold
    shared_rounding: Rounding  # which a group may be too small or too still to show
    run_filter: RunFilter
    progress: Progress | None

    def on_clock(self, clock: ModelKeys) -> "_Inference":
        return replace(self, clock=clock)

    def fit(self, scans: DetectionSeries) -> Fit:
        """The model of one recording, with notes."""
        known = self.known
        has_stale_fixes = bool(self.geodetic_keys) and _has_stale_fixes(self.all_points)
        rounding = rounding_of(self.reader, scans.points).at_least(self.shared_rounding)
        reports = self._as_reports(scans, rounding)
        doubts = []
        if reports:
            judged = sample_reports(scans, reports.gap)
            guess = guess_for_reports(judged, reports, region_around([self.all_points]), known)
            fit = fit_reports(
                self._runs(judged, rounding), guess, fixed_keys(guess, known), _REPORT_ITERATIONS
            )
            has_targets = True
            if self.clock.get("regular", True) and "report_rate" not in known.get("sensor", {}):
                doubts.append(REPORTS_ON_GRID_NOTE)
        else:
            sample = sample_scans(scans)
            judged = sample.scans
            assumed = sample.known_of(known)
            if has_stale_fixes:
                assumed.setdefault("spawn", False)  # the jump that follows them would pass for a spawn
            selected = select_model(self._runs(judged, rounding), self.clock, assumed, has_stale_fixes)
            region = region_around([self.all_points], selected.least_extent)
            fit = for_whole_table(selected.fit, sample, scans, region, known)
            has_targets = bool(selected.beats_clutter or known.get("birth") or known.get("initial"))
            if selected.is_clutter_close and not (known.get("birth") or known.get("initial")):
                doubts.append(CLOSE_CLUTTER_NOTE)
            if selected.close_rivals:
                doubts.append(close_rivals_note(selected.close_rivals))

        changes: ModelKeys = {f"sensor.{key}": value for key, value in self.geodetic_keys.items()}
        if not has_targets:  # so that chance alignments of clutter make no tracks
            changes |= {f"birth.{index}.rate": 0.0 for index in range(len(fit.model.birth))}
            changes |= {f"initial.{index}.rate": 0.0 for index in range(len(fit.model.initial))}
            changes |= {"spawn": None}
        fit = replace(fit, model=fit.model.replace(changes))
        notes = notes_on(fit, scans, judged, known, has_targets=has_targets, has_stale_fixes=has_stale_fixes)
        if has_targets:
            notes += tuple(doubts)
        return replace(fit, notes=notes)

    def _as_reports(self, scans: DetectionSeries, rounding: Rounding) -> ReportDisplacement | None:
        """None if the detections come in scans, or if what is known says so."""
        sensor = self.known.get("sensor", {})
        is_stated = "report_rate" in sensor
        if "detection_probability" in sensor:
            return None
        # Latitudes and longitudes are often reports, whatever their clock.
        expects_scans = self.clock.get("regular", True) and not self.geodetic_keys
        # Stated splitting counts as a word for scans, since it cannot be inferred among reports.
        asks_for_scans = self.known.get("time", {}).get("regular") or (
            expects_scans and self.known.get("spawn")
        )
        if asks_for_scans and not is_stated:
            return None
        return displacement_between_reports(
            scans, rounding.finest_std, expects_scans=expects_scans, is_stated=is_stated
        )

    def _runs(self, scans: DetectionSeries, rounding: Rounding) -> FilterRuns:
        return FilterRuns(self.run_filter, scans, self.progress, rounding, is_rough=True)

    def model_of(self, scans: DetectionSeries) -> Model:
        return self.fit(scans).model

    def displacement_of(self, scans: DetectionSeries) -> ScanDisplacement:
        return displacements_of(scans, rounding_of(self.reader, scans.points).finest_std)[0]

    def log_likelihood_per_detection(self, model: Model, scans: DetectionSeries) -> float:
        """Of the tracks. That of a model of reports cannot be compared, so it is the lowest."""
        if compile_model(model).report_rate:
            return -np.inf
        runs = self._runs(sample_scans(scans).scans, Rounding())
        return track_log_likelihood(runs, model.replace({"time.start": None})) / detection_count(runs.scans)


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


def _has_stale_fixes(fixes: Floats) -> bool:
    return len(np.unique(fixes, axis=0)) < _LEAST_FRESH * len(fixes)
