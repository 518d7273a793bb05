"""First guesses: rough models from which expectation-maximisation can start.

Every length is a multiple of the typical displacement, and every rate of the typical number of detections,
so the table's units do not matter. The multiples need only be right to a factor of about three.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from cphd.files.scans import DetectionSeries
from cphd.fitting.displacements import ScanDisplacement, displacements_of, is_lone_target
from cphd.fitting.filter_runs import detection_count
from cphd.fitting.known_keys import ModelKeys, motion_kinds, overlaid, without
from cphd.fitting.mode_rivals import has_fast_mode
from cphd.fitting.parameters import rounded
from cphd.fitting.report_times import ReportDisplacement
from cphd.fitting.resolution import Rounding
from cphd.fitting.sample import RegionBounds, region_around, volume_of
from cphd.models.axes import AXES, VELOCITIES
from cphd.models.model import Model
from cphd.models.part import InvalidKeyError
from cphd.numerics.arrays import Floats
from cphd.tracking.smoothing import NO_ROW, Trajectories

_AROUND_LONE_TARGET = 100.0  # displacements
_THINNEST = 2.5  # displacements: a uniform density so wide is as high as a Gaussian's peak


class FirstGuesses:
    """Rough models of a series of scans. What is `known` stands in all of them."""

    def __init__(
        self,
        scans: DetectionSeries,
        clock: ModelKeys,
        known: ModelKeys,
        displacement: ScanDisplacement,
        least_extent: float,
        rounding: Rounding,
    ) -> None:
        self._scans = scans
        self._clock = without(clock, "start", "end")  # which a sample does not share
        self._known = known
        self._rounding = rounding
        self._dimensions = scans.points[0].shape[1]
        self._displacement = displacement
        self.least_extent = least_extent  # of the region, on each axis
        self._region = known.get("clutter", {}).get("region") or region_around(scans.points, least_extent)
        self.volume = volume_of(self._region)
        self.has_constant_axis = not np.ptp(np.concatenate(scans.points), axis=0).all()
        self.has_drift = self._displacement.drift is not None
        self._speed = self._displacement.std / clock["step"]

    def plain_models(self) -> list[Model]:
        """One for each kind of motion that agrees with what is known. Nothing splits in them."""
        models = []
        refusals = []
        for kind in motion_kinds(self._known):
            try:
                models.append(self._with_motion(kind))
            except InvalidKeyError as refusal:  # a stated mean, say, has the columns of the other kind
                refusals.append(refusal)
        if not models:
            raise refusals[0]
        with_velocity = [model for model in models if model.motion.velocity_columns]
        return with_velocity if self.has_drift and with_velocity else models

    def _with_motion(self, kind: str) -> Model:
        move = self._displacement.std
        detections = detection_count(self._scans) / len(self._scans.times)  # in a scan
        targets = max(self._displacement.share * detections, 0.1)
        initial_targets = targets * max(len(self._scans.points[0]), 1) / detections
        if kind == "random_walk":
            motion_noise = 0.8 * move
            velocities = {}
        else:
            motion_noise = 0.25 * move / self._clock["step"] ** 2
            velocities = _velocity_prior(self._dimensions, self._speed)
            if self._displacement.drift is not None:
                velocities["mean"] = _by_velocity(self._displacement.drift)
        guess = {
            "time": self._clock,
            "motion": {
                "kind": kind,
                "dimensions": self._dimensions,
                "noise_std": motion_noise,
                "survival_probability": 0.97,
            },
            "sensor": {
                "kind": "position",
                "noise_std": self._sensor_std(0.45 * move),
                "detection_probability": 0.9,
            },
            "clutter": {"rate": max(detections - targets, 0.02 * detections), "region": self._region},
            "birth": [{"kind": "uniform", "rate": 0.03 * targets, **velocities}],
            "initial": [{"kind": "uniform", "rate": initial_targets, **velocities}],
        }
        return Model(**overlaid(guess, without(self._known, "spawn")))

    def _sensor_std(self, usual: float) -> float | dict[str, float]:
        """By axis, if one is rounded more than the others, or by more than the `usual` noise."""
        stds = {axis: max(usual, self._rounding.std_of(axis)) for axis in AXES[: self._dimensions]}
        return stds if self._rounding.coarser_stds or max(stds.values()) > usual else usual

    def with_velocities_of(self, tracks: Trajectories, model: Model) -> Model:
        """The model with new targets whose velocities are spread like those of the tracks."""
        states = tracks.smoothed
        if not model.motion.velocity_columns or not len(states.owners):
            return model
        columns = slice(self._dimensions, 2 * self._dimensions)
        velocities = states.means[:, columns]
        mean = velocities.mean(axis=0) * self.has_drift
        squares = (velocities - mean) ** 2 + np.einsum("nii->ni", states.covariances)[:, columns]
        changes = {"std": _by_velocity(np.sqrt(squares.mean(axis=0)))}
        if self.has_drift:
            changes["mean"] = _by_velocity(mean)
        tables = [table for table in ("birth", "initial") if table not in self._known]
        return model.replace({f"{table}.0.{key}": changes[key] for table in tables for key in changes})

    def with_spawning(self, kind: str, tracks: Trajectories, model: Model) -> Model | None:
        """The model with half of its births as daughters, as far off as a new track is from its neighbour.

        None if too few tracks start beside another, unless spawning is stated.
        """
        stated = self._known.get("spawn", {})
        gaps = _gaps_beside_new_tracks(tracks, self._dimensions)
        if len(gaps) < 2 and not stated:
            return None
        move = self._displacement.std
        gap = max(float(np.quantile(gaps, 0.6)), move / 2) if gaps else 2 * move
        probability = min(max(len(gaps), 1) / 2 / max(len(tracks.rows.scans), 1), 0.3)

        guess: ModelKeys = {"kind": kind, "probability": probability}
        if kind == "division":
            guess["separation"] = gap
            if not has_fast_mode(model):  # or else each mode's own noise serves
                guess["midpoint_std"] = self._state_std(model, move)
        daughter_std = self._state_std(model, gap / 3 if kind == "division" else gap / 1.5)
        guess["components"] = [{"transition": "motion", "std": daughter_std}]
        changes: ModelKeys = {"spawn": overlaid(guess, stated)}
        if "birth" not in self._known:
            changes |= {
                f"birth.{index}.rate": (birth.rate or 0) / 2 for index, birth in enumerate(model.birth)
            }
        return model.replace(changes)

    def _state_std(self, model: Model, position_std: float) -> Any:
        """A daughter's noise in every column: in a velocity, half the typical speed."""
        if not model.motion.velocity_columns:
            return position_std
        of_position = [position_std for _ in model.motion.position_columns]
        of_velocity = [self._speed / 2 for _ in model.motion.velocity_columns]
        return of_position + of_velocity


def first_guesses(
    scans: DetectionSeries, clock: ModelKeys, known: ModelKeys, rounding: Rounding
) -> list[FirstGuesses]:
    """For each displacement that the scans suggest. They share a region, so that they can be compared."""
    # The sensor's noise is guessed at a part of the displacement, and must not start below its least.
    displacements = displacements_of(scans, 3 * rounding.finest_std)
    # A thinner region would make clutter seem sharper than any target, whose noise starts alike on all axes.
    # And a lone target says nothing of how wide the scene is.
    least_extent = displacements[0].std * (_AROUND_LONE_TARGET if is_lone_target(scans) else _THINNEST)
    return [FirstGuesses(scans, clock, known, each, least_extent, rounding) for each in displacements]


def guess_for_reports(
    scans: DetectionSeries, displacement: ReportDisplacement, region: RegionBounds, known: ModelKeys
) -> Model:
    """A rough model of steady targets that report at their own times, and do not split."""
    dimensions = scans.points[0].shape[1]
    gap = displacement.gap
    step = known.get("time", {}).get("step", gap)
    targets = detection_count(scans) * gap / (np.ptp(scans.times) + gap)
    motion = {
        "kind": "constant_velocity",
        "dimensions": dimensions,
        "noise_std": displacement.speed / gap / 8,
        "survival_probability": 0.999,
        **known.get("motion", {}),
    }
    velocities = {} if motion["kind"] == "random_walk" else _velocity_prior(dimensions, displacement.speed)
    guess = {
        "time": {"step": step},
        "motion": motion,
        "sensor": {"kind": "position", "noise_std": displacement.distance / 4, "report_rate": step / gap},
        "clutter": {"rate": targets / 1000, "region": region},
        "birth": [{"kind": "uniform", "rate": targets / 200, **velocities}],
        "initial": [{"kind": "uniform", "rate": 1.5 * targets, **velocities}],
    }
    return Model(**overlaid(guess, {table: keys for table, keys in known.items() if keys is not False}))


def _velocity_prior(dimensions: int, speed: float) -> ModelKeys:
    """The keys that a uniform birth needs if the state has a velocity."""
    return {"std": dict.fromkeys(VELOCITIES[:dimensions], speed)}


def _by_velocity(values: Floats) -> dict[str, float]:
    return {name: rounded(value, 3) for name, value in zip(VELOCITIES, values, strict=False)}


def _gaps_beside_new_tracks(tracks: Trajectories, dimensions: int) -> list[float]:
    """For each track that starts after the first scan, the distance from there to the nearest other."""
    gaps = []
    for rows in tracks.rows.by_scan[1:]:
        positions = tracks.smoothed.means[rows, :dimensions]
        if len(positions) > 1:
            is_new = tracks.rows.earlier[rows] == NO_ROW
            distances, _ = KDTree(positions).query(positions[is_new], 2)  # the nearest is the track itself
            gaps += distances[:, 1].tolist()
    return gaps
