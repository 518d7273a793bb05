"""A whole model from a bare table: read it, take a sample, select a model for that, and scale it back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import ImpossibleScanError, InputError
from cphd.files.scans import DetectionSeries, read_groups, read_scans
from cphd.fitting.displacements import displacement_between_reports, displacements_of
from cphd.fitting.expectation_maximisation import track_log_likelihood
from cphd.fitting.filter_runs import FilterRuns, Progress, RunFilter, detection_count
from cphd.fitting.first_guess import guess_for_reports
from cphd.fitting.fit_result import Fit
from cphd.fitting.known_keys import ModelKeys, checked, fixed_keys, overlaid, without
from cphd.fitting.model_selection import select_model
from cphd.fitting.notes import close_rivals_note, groups_note, notes_on, unused_noise_note
from cphd.fitting.parameters import rounded
from cphd.fitting.report_rates import fit_reports
from cphd.fitting.resolution import Rounding, rounding_of
from cphd.fitting.rivals import EVIDENCE
from cphd.fitting.sample import for_whole_table, region_around, sample_reports, sample_scans
from cphd.fitting.table_outline import outline_of
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.earth import MapProjection
from cphd.models.model import Model
from cphd.models.part import InvalidKeyError
from cphd.numerics.arrays import Floats

_FEWEST_SCANS = 3  # with detections
_REPORT_ITERATIONS = 2
_GROUP_GAIN = 0.1  # in log-likelihood for each detection, by which a group's own model must win
_FEWEST_TO_JUDGE = 300  # detections of a group, for their likelihood to show a misfit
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
    groups: dict[Any, DetectionSeries] = {}
    if group:
        _, by_values = read_groups(detections, reader, group, **options)
        groups = {values if len(values) > 1 else values[0]: scans for values, scans in by_values.items()}
    if not groups:
        groups = {None: read_scans(detections, reader, **options)}

    # The largest group says most about the model that serves the others too.
    largest = max(groups.values(), key=detection_count)
    if not _has_enough_scans(largest):
        raise InputError("a model cannot be inferred from fewer than three scans with detections; give one")
    is_anything_stated = bool(known)
    if noise_columns:
        known = _with_typical_noise(known, largest, reader)
    all_points = [points for each in groups.values() for points in each.points]
    inference = _Inference(reader, clock, known, geodetic_keys, all_points, run_filter, progress)
    try:
        fit = inference.fit(largest)
        group_models = inference.other_models(fit.model, largest, groups)
    except (InvalidKeyError, ImpossibleScanError) as error:
        if is_anything_stated:
            raise
        raise InputError(
            "no model could be found that explains this table. Check that its times and coordinates are the "
            "right columns, and look for a wild value in them."
        ) from error
    notes = fit.notes
    if len(groups) > 1:
        notes += (groups_note(len(groups), len(group_models)),)
    if outline.noise_columns and not noise_columns:
        notes += (unused_noise_note(outline.noise_columns),)
    return replace(fit, notes=notes, group_models=group_models)


def _has_enough_scans(scans: DetectionSeries) -> bool:
    return sum(len(points) > 0 for points in scans.points) >= _FEWEST_SCANS


class _GroupModel(NamedTuple):
    model: Model
    log_likelihood: float  # of a group's tracks, for each detection


@dataclass(frozen=True)
class _Inference:
    """What holds for all the groups of a table."""

    reader: CompiledModel
    clock: ModelKeys
    known: ModelKeys  # for a position sensor
    geodetic_keys: ModelKeys
    all_points: list[Floats]  # which any model's region must hold
    run_filter: RunFilter
    progress: Progress | None

    def fit(self, scans: DetectionSeries) -> Fit:
        """The model of one recording, with notes."""
        known = self.known
        stated_sensor = known.get("sensor", {})
        has_stale_fixes = bool(self.geodetic_keys) and _has_stale_fixes(self.all_points)
        rounding = rounding_of(self.reader, scans)
        reports = None
        if "detection_probability" not in stated_sensor and (
            self.geodetic_keys or not self.reader.clock.regular
        ):
            reports = displacement_between_reports(
                scans, rounding.finest_std, is_stated="report_rate" in stated_sensor
            )
        close_rivals = []
        if reports:
            judged = sample_reports(scans, reports.gap)
            guess = guess_for_reports(judged, reports, region_around(self.all_points), known)
            fit = fit_reports(
                self._runs(judged, rounding), guess, fixed_keys(guess, known), _REPORT_ITERATIONS
            )
            has_targets = True
        else:
            sample = sample_scans(scans)
            judged = sample.scans
            assumed = sample.known_of(known)
            if has_stale_fixes:
                assumed.setdefault("spawn", False)  # the jump that follows them would pass for a spawn
            selected = select_model(self._runs(judged, rounding), self.clock, assumed, has_stale_fixes)
            region = region_around(self.all_points, selected.least_extent)
            fit = for_whole_table(selected.fit, sample, scans, region, known)
            has_targets = bool(selected.beats_clutter or known.get("birth") or known.get("initial"))
            close_rivals = selected.close_rivals

        changes: ModelKeys = {f"sensor.{key}": value for key, value in self.geodetic_keys.items()}
        if not has_targets:  # so that chance alignments of clutter make no tracks
            changes |= {f"birth.{index}.rate": 0.0 for index in range(len(fit.model.birth))}
            changes |= {f"initial.{index}.rate": 0.0 for index in range(len(fit.model.initial))}
            changes |= {"spawn": None}
        fit = replace(fit, model=fit.model.replace(changes))
        notes = notes_on(fit, scans, judged, known, has_targets=has_targets, has_stale_fixes=has_stale_fixes)
        if has_targets and close_rivals:
            notes += (close_rivals_note(close_rivals),)
        return replace(fit, notes=notes)

    def _runs(self, scans: DetectionSeries, rounding: Rounding) -> FilterRuns:
        return FilterRuns(self.run_filter, scans, self.progress, rounding, is_rough=True)

    def other_models(
        self, common: Model, largest: DetectionSeries, groups: Mapping[Any, DetectionSeries]
    ) -> dict[Any, Model]:
        """For the groups that the largest's model fits clearly worse than another.

        A group is tried if its targets move unlike the largest's, or if it is large enough to show that its
        detections are less likely. Groups share a model where they can, since inference takes seconds.
        """
        if len(groups) == 1 or compile_model(common).report_rate:
            return {}
        least_std = rounding_of(self.reader, largest).finest_std
        by_motion = [(displacements_of(largest, least_std)[0], common)]
        # The least that needed no other model.
        tolerated = self._log_likelihood_per_detection(common, largest)
        by_likelihood: list[_GroupModel] = []
        models = {}
        for key, scans in sorted(groups.items(), key=lambda item: -detection_count(item[1])):
            if scans is largest or not _has_enough_scans(scans):
                continue
            displacement = displacements_of(scans, least_std)[0]
            model = next((model for other, model in by_motion if displacement.is_like(other)), None)
            if model is None and displacement.is_clear:
                model = self.fit(scans).model
                by_motion.append((displacement, model))
            moves_otherwise = model is not None and model is not common
            if not moves_otherwise and detection_count(scans) < _FEWEST_TO_JUDGE:
                continue

            under_common = self._log_likelihood_per_detection(common, scans)
            margin = _GROUP_GAIN + EVIDENCE / detection_count(scans)
            if model is not None and moves_otherwise:
                rival = _GroupModel(model, self._log_likelihood_per_detection(model, scans))
            elif under_common < tolerated - margin:
                rival = self._shared_or_own_model(scans, by_likelihood, margin)
            else:
                continue
            if rival.log_likelihood > under_common + margin:
                models[key] = rival.model
            elif not moves_otherwise:
                tolerated = under_common
        return models

    def _shared_or_own_model(
        self, scans: DetectionSeries, found: list[_GroupModel], margin: float
    ) -> _GroupModel:
        """One `found` that suits this group as it does its own; or else a new one, which joins them."""
        for other in found:
            log_likelihood = self._log_likelihood_per_detection(other.model, scans)
            if abs(log_likelihood - other.log_likelihood) < margin:
                return _GroupModel(other.model, log_likelihood)
        model = self.fit(scans).model
        found.append(_GroupModel(model, self._log_likelihood_per_detection(model, scans)))
        return found[-1]

    def _log_likelihood_per_detection(self, model: Model, scans: DetectionSeries) -> float:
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


def _has_stale_fixes(scans: list[Floats]) -> bool:
    fixes = np.concatenate(scans)
    return len(np.unique(fixes, axis=0)) < _LEAST_FRESH * len(fixes)
