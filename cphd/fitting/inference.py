"""A whole model from a bare table: rough rivals are fitted in hindsight, and the likeliest is kept."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from cphd.errors import InputError
from cphd.files.scans import DetectionSeries, read_groups, read_scans
from cphd.fitting.methods import Run
from cphd.fitting.noises import fit_noises
from cphd.fitting.notes import notes_on
from cphd.fitting.outcome import Fit
from cphd.fitting.parameters import free_parameters, is_fixed, model_at
from cphd.fitting.reports import fit_reports
from cphd.fitting.rounds import Fitter, Progress, Round
from cphd.fitting.survey import Reports, motion_of, outline_of, region_of, reports_of, sample_of
from cphd.models.compiled import compile_model
from cphd.models.document import changed
from cphd.models.earth import MapProjection
from cphd.models.model import Model
from cphd.models.motion import VELOCITIES
from cphd.models.part import InvalidKeyError
from cphd.numerics.arrays import Floats

Tables = dict[str, Any]
_TRIAL_ROUNDS, _LAST_ROUNDS = 3, 4
_EVIDENCE = 12.0  # the log-likelihood by which a richer model must win: about that of its few extra numbers
_REPORTS, _REPORT_ROUNDS = 2000, 2  # time stamps in the sample, and rounds of their fit
_FRESH = 0.98  # of the fixes: with fewer, a receiver repeats its last
_PATIENCE = 1.5
_NOTABLE = 0.02  # a gain in log-likelihood for each row: axes that differ by about a third
_ALTERNATIVES = {"noise_covariance": "noise_std", "covariance": "std", "existence": "rate"}


def infer(
    detections: Any,
    known: Tables,
    run: Run,
    columns: Mapping[str, str] | None,
    date_order: str | None,
    progress: Progress | None,
    minimum: Mapping[str, float] | None,
    group: Sequence[str],
) -> Fit:
    """`known` are tables of a model file, with any keys left out."""
    motions = _kinds(known, "motion", ("random_walk", "constant_velocity"))
    _kinds(known, "sensor", ("position", "geodetic"))
    if "sensors" in known:
        raise InvalidKeyError(
            ("sensors", "several sensors cannot be inferred, so give every key of the model")
        )
    spawns = () if known.get("spawn") is False else _kinds(known, "spawn", ("division", "bernoulli"))
    for table in ("time", "clutter"):
        _kinds(known, table, ())
    known = known | {t: [known[t]] for t in ("birth", "initial") if isinstance(known.get(t), Mapping)}
    stated = dict(known.get("sensor", {}))
    dimensions, clock, origin = outline_of(detections, columns, date_order, stated.pop("kind", None))
    # The work is done in the plane, by a position sensor.
    earth: Tables = {"kind": "geodetic", "origin": stated.pop("origin", origin)} if origin else {}
    known = known | ({"sensor": stated} if "sensor" in known else {})
    if earth and "lat" in (bounds := known.get("clutter", {}).get("region", {})):
        known["clutter"] = {**known["clutter"], "region": MapProjection(*earth["origin"]).box_around(bounds)}
    reporting = "report_rate" in stated
    dimensions = known.get("motion", {}).get("dimensions", dimensions)
    still = {"kind": "random_walk", "dimensions": dimensions, "noise_std": 1, "survival_probability": 1}
    plain = {
        "motion": still,
        "sensor": {"kind": "position", "noise_std": 1, "detection_probability": 1, **earth},
    }
    clock = _overlaid(clock, known.get("time", {}))
    compiled = compile_model(
        Model.from_dict({"time": clock | ({"regular": False} if reporting else {}), **plain})
    )
    reading: Tables = {"columns": columns, "date_order": date_order, "minimum": minimum}
    parts = list(read_groups(detections, compiled, group, **reading)[1].values()) if group else []
    # One model serves all groups. The largest says most about it, and the region must hold them all.
    scans = (
        max(parts, key=lambda part: sum(map(len, part.points)))
        if parts
        else read_scans(detections, compiled, **reading)
    )
    if sum(len(points) > 0 for points in scans.points) < 3:
        raise InputError("a model cannot be inferred from fewer than three scans with detections; give one")

    everywhere = [points for part in parts or [scans] for points in part.points]
    if (
        earth
        and "spawn" not in known
        and len(np.unique(fixes := np.concatenate(everywhere), axis=0)) < _FRESH * len(fixes)
    ):
        spawns = ()  # a jump after stale fixes would pass for a spawn
    may_report = "detection_probability" not in stated and (earth or not compiled.clock.regular)
    if may_report and (reports := reports_of(scans, stated=reporting)):
        fit, sample, targets = *_of_reports(reports, scans, everywhere, known, run, progress), True
    else:
        fit, sample, targets = _of_scans(scans, everywhere, known, clock, (motions, spawns), run, progress)
    fit = replace(fit, model=fit.model.replace({f"sensor.{key}": value for key, value in earth.items()}))
    shared = [f"This is from the largest of {len(parts):,} groups, and serves them all."] * (len(parts) > 1)
    return replace(fit, notes=(*notes_on(fit, scans, sample, known, targets), *shared))


def _of_reports(
    reports: Reports,
    scans: DetectionSeries,
    everywhere: list[Floats],
    known: Tables,
    run: Run,
    progress: Progress | None,
) -> tuple[Fit, DetectionSeries]:
    """Steady targets that do not split, fitted on the first reports."""
    (gap, speed, move), size = reports, scans.points[0].shape[1]
    step, first = known.get("time", {}).get("step", gap), slice(_REPORTS)
    sample = DetectionSeries(scans.times[first], scans.points[first], scans.labels[first])
    targets = sum(map(len, sample.points)) * gap / (np.ptp(sample.times) + gap)
    speeds = (
        {"std": dict.fromkeys(VELOCITIES[:size], speed)}
        if known.get("motion", {}).get("kind") != "random_walk"
        else {}
    )
    guess: Tables = {
        "time": {"step": step},
        "motion": {
            "kind": "constant_velocity",
            "dimensions": size,
            "noise_std": speed / gap / 8,
            "survival_probability": 0.999,
        },
        "sensor": {"kind": "position", "noise_std": move / 4, "report_rate": step / gap},
        "clutter": {"rate": targets / 1000, "region": region_of(everywhere)},
        "birth": [{"kind": "uniform", "rate": targets / 200, **speeds}],
        "initial": [{"kind": "uniform", "rate": 1.5 * targets, **speeds}],
    }
    guess["motion"] |= known.get("motion", {})
    model = Model(**_overlaid(guess, {table: keys for table, keys in known.items() if keys is not False}))
    fixed = [key for key in _keys(model.describe()) if is_fixed(key, set(_keys(known)))]
    return fit_reports(Fitter(run, sample, progress), model, fixed, _REPORT_ROUNDS), sample


def _of_scans(
    scans: DetectionSeries,
    everywhere: list[Floats],
    known: Tables,
    clock: Tables,
    kinds: tuple[tuple[str, ...], ...],
    run: Run,
    progress: Progress | None,
) -> tuple[Fit, DetectionSeries, bool]:
    """Also the sample, and whether there are targets at all."""
    (motions, spawns), (sample, kept) = kinds, sample_of(scans)
    rivals = _Rivals(Fitter(run, sample, progress), known, clock, kept)
    start, last = rivals.best([rivals.rough(kind) for kind in motions], _TRIAL_ROUNDS)
    last = rivals.fitter.repeat(last.model, rivals.fixed(last.model), 1)  # the one to beat
    if splitting := [model for kind in spawns if (model := rivals.splitting(last, kind))]:
        start, last = rivals.best(splitting, _TRIAL_ROUNDS, None if "spawn" in known else (start, last))
    if stretched := rivals.stretched(last):
        start, last = stretched, last._replace(model=stretched)
    fixed = rivals.fixed(last.model)
    last = rivals.fitter.settled(last.model, fixed, _LAST_ROUNDS, last)
    fit = rivals.fitter.concluded(start, last, fixed, trusted=False)
    fit = rivals.for_whole(fit, scans, everywhere)
    targets = last.log_likelihood - rivals.only_clutter > _EVIDENCE or any(
        map(known.get, ("birth", "initial"))
    )
    if not targets:  # so that chance alignments of clutter make no tracks
        fit = replace(
            fit, model=fit.model.replace({"birth.0.rate": 0.0, "initial.0.rate": 0.0, "spawn": None})
        )
    return fit, sample, targets


def _kinds(known: Tables, table: str, kinds: tuple[str, ...]) -> tuple[str, ...]:
    if not isinstance(keys := known.get(table, {}), Mapping):
        raise InvalidKeyError((table, f"must be a table, not {keys!r}"))
    if "kind" not in keys:
        return ("division",) if {"separation", "midpoint_std"} & set(keys) else kinds
    if keys["kind"] not in kinds:
        cause = f"only {' and '.join(kinds)} can be inferred, so give every key of the model"
        raise InvalidKeyError((f"{table}.kind", cause))
    return (keys["kind"],)


def _overlaid(guess: Any, known: Any) -> Any:
    if isinstance(guess, list) and isinstance(known, list):
        return [_overlaid(guess[0], entry) for entry in known]
    if not (isinstance(guess, Mapping) and isinstance(known, Mapping)) or known.get(
        "kind", guess.get("kind")
    ) != guess.get("kind"):
        return known
    displaced = {_ALTERNATIVES.get(key) for key in known}
    return {key: value for key, value in guess.items() if key not in displaced} | {
        key: _overlaid(guess.get(key), value) for key, value in known.items()
    }


def _keys(value: Any, prefix: str = "") -> Iterator[str]:
    """The dotted key of every value that is no table."""
    if isinstance(value, Mapping) or (isinstance(value, list) and all(isinstance(v, Mapping) for v in value)):
        for name, entry in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _keys(entry, f"{prefix}{name}.")
    else:
        yield prefix.rstrip(".")


class _Rivals:
    """Makes and fits rough models of a sample, which holds the part `kept` of each of its scans."""

    def __init__(self, fitter: Fitter, known: Tables, clock: Tables, kept: float) -> None:
        self.fitter, self._whole, self._clock, self._kept = fitter, known, clock, kept
        self._region = known.get("clutter", {}).get("region") if kept == 1 else None
        self._region = self._region or region_of(fitter.scans.points)
        self._known = {table: keys for table, keys in known.items() if table not in ("time", "spawn")}
        if kept < 1:  # rates and regions hold for the whole scene
            self._known = {
                t: keys for t, keys in self._known.items() if t not in ("clutter", "birth", "initial")
            }
        volume, counts = (
            float(np.prod([high - low for low, high in self._region.values()])),
            [*map(len, fitter.scans.points)],
        )
        self._count, self._size = float(np.mean(counts)), fitter.scans.points[0].shape[1]
        self.only_clutter = sum(counts) * (np.log(self._count / volume) - 1)
        self._move, self._share = motion_of(fitter.scans, volume)

    def fixed(self, model: Model) -> list[str]:
        stated = set(_keys(self._known | {"spawn": self._whole.get("spawn") or {}}))
        return [key for key in _keys(model.describe()) if is_fixed(key, stated)]

    def rough(self, kind: str) -> Model:
        move, step, walks = self._move, self._clock["step"], kind == "random_walk"
        targets = max(self._share * self._count, 0.1)
        speeds = {} if walks else {"std": dict.fromkeys(VELOCITIES[: self._size], move / step)}
        first = targets * max(len(self.fitter.scans.points[0]), 1) / self._count
        guess = {
            "time": {key: value for key, value in self._clock.items() if key not in ("start", "end")},
            "motion": {
                "kind": kind,
                "dimensions": self._size,
                "noise_std": 0.8 * move if walks else 0.25 * move / step**2,
                "survival_probability": 0.97,
            },
            "sensor": {"kind": "position", "noise_std": 0.45 * move, "detection_probability": 0.9},
            "clutter": {"rate": max(self._count - targets, 0.02 * self._count), "region": self._region},
            "birth": [{"kind": "uniform", "rate": 0.03 * targets, **speeds}],
            "initial": [{"kind": "uniform", "rate": first, **speeds}],
        }
        return Model(**_overlaid(guess, self._known))

    def best(
        self, models: list[Model], rounds: int, simpler: tuple[Model, Round] | None = None
    ) -> tuple[Model, Round]:
        """The start and the last round of the likeliest. A `simpler` one stays unless it clearly loses."""
        rivals = [(model, self._once(model)) for model in models]
        settled = simpler[1].log_likelihood + _EVIDENCE if simpler else -np.inf
        for _ in range(rounds - 1):
            earlier = [last.log_likelihood for _, last in rivals]
            rivals = [(start, self._once(last.model)) for start, last in rivals]
            lead = max(settled, *(last.log_likelihood for _, last in rivals))
            # One that would still trail after _PATIENCE more rounds like its last is not fitted further.
            rivals = [
                (start, last)
                for (start, last), before in zip(rivals, earlier, strict=True)
                if last.log_likelihood + _PATIENCE * max(last.log_likelihood - before, 0) + _EVIDENCE > lead
            ]
            if len(rivals) + (lead < settled + _EVIDENCE) <= 1:
                break
        winner = max(rivals, key=lambda rival: rival[1].log_likelihood, default=simpler)
        assert winner is not None
        return simpler if simpler and winner[1].log_likelihood <= settled else winner

    def _once(self, model: Model) -> Round:
        return self._with_speeds(self.fitter.once(model, self.fixed(model)))

    def _with_speeds(self, last: Round) -> Round:
        """New targets' velocities are spread like those of the tracks."""
        moving = last.hindsight.trajectories.smoothed
        if not last.model.motion.velocity_columns or not len(moving.owners):
            return last
        squares = (moving.means**2 + np.einsum("nii->ni", moving.covariances))[:, self._size :].mean(axis=0)
        speeds = {name: float(f"{value**0.5:.3g}") for name, value in zip(VELOCITIES, squares, strict=False)}
        keys = [f"{table}.0.std" for table in ("birth", "initial") if table not in self._known]
        return last._replace(model=last.model.replace(dict.fromkeys(keys, speeds)))

    def splitting(self, last: Round, kind: str) -> Model | None:
        """The model with half of its births as splits, as wide as the gap beside a new track."""
        paths, model, stated = last.hindsight.trajectories, last.model, self._whole.get("spawn", {})
        gaps = []
        for rows in paths.rows.by_scan[1:]:
            places, new = paths.smoothed.means[rows, : self._size], paths.rows.earlier[rows] < 0
            gaps += list(KDTree(places).query(places[new], 2)[0][:, 1]) if len(places) > 1 else []
        if len(gaps) < 2 and not stated:
            return None
        gap = max(float(np.quantile(gaps, 0.4)), self._move / 2) if gaps else 2 * self._move
        chance = min(max(len(gaps), 1) / 2 / max(len(paths.rows.scans), 1), 0.3)
        speed = [self._move / self._clock["step"]] * len(model.motion.velocity_columns)

        def spread(position: float, velocity: float) -> Any:
            return [position] * self._size + [velocity * value for value in speed] if speed else position

        guess: Tables = {"kind": kind, "probability": chance}
        if kind == "division":
            guess |= {"separation": gap, "midpoint_std": spread(self._move, 0.5)}
        guess["components"] = [
            {"transition": "motion", "std": spread(gap / (6 if kind == "division" else 1.5), 0.5)}
        ]
        births = {} if "birth" in self._known else {"birth.0.rate": (model.birth[0].rate or 0) / 2}
        return model.replace({"spawn": _overlaid(guess, stated), **births})

    def stretched(self, last: Round) -> Model | None:
        """The model with noise levels for each axis, if the chains clearly call for them."""
        model = last.model
        levels = [p for p in free_parameters(model, self.fixed(model)) if p.key.endswith("noise_std")]
        if self._size == 1 or not levels:
            return None
        axes = model.motion.position_columns
        wide = model.replace({p.key: dict.fromkeys(axes, p.start) for p in levels})
        each = [p for p in free_parameters(wide, self.fixed(wide)) if ".noise_std." in p.key]
        plain, fitted = (
            fit_noises(last.hindsight, model, levels, 4),
            fit_noises(last.hindsight, wide, each, 4),
        )
        gain = fitted.log_likelihood - plain.log_likelihood
        return (
            model_at(wide, each, fitted.point)
            if gain > _EVIDENCE + _NOTABLE * len(last.hindsight.trajectories.rows.scans)
            else None
        )

    def for_whole(self, fit: Fit, scans: DetectionSeries, everywhere: list[Floats]) -> Fit:
        """With the region, the first targets and the rates of all the scans rather than the sample's."""
        growth = max(len(scans.points[0]), 1) / max(len(self.fitter.scans.points[0]), 1)
        factors = {"clutter.rate": 1 / self._kept, "birth.0.rate": 1 / self._kept, "initial.0.rate": growth}
        table = fit.parameters.set_index("parameter")
        for key in factors.keys() & set(table.index):
            table.loc[key, ["start", "estimate", "low", "high"]] *= factors[key]
        changes = {key: float(f"{table['estimate'][key]:.6g}") for key in factors if key in table.index}
        guess = changed(fit.model, changes | {"clutter.region": region_of(everywhere)})
        stated = {name: keys for name, keys in self._whole.items() if name != "spawn"}
        return replace(fit, model=Model(**_overlaid(guess, stated)), parameters=table.reset_index())
