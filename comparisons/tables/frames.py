"""The study's tables. Each function gives one world's rows, and `combine` names and joins them."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from comparisons.study.records import AGREEMENT, EVENTS, LIVE_SCORES, TRACK_SCORES, rmse_name, show_value
from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import mean, paired_difference

ACCURACY = ("ospa_position", "ospa_velocity", "hellinger_predicted", "hellinger_updated")
HEADLINE = (*ACCURACY, "count_error", "cpu_seconds")
GOSPA = ("gospa", "gospa_localisation", "gospa_missed", "gospa_false")
RELIABILITY = ("coverage", "lost_share")
OF_TRACKS = (*TRACK_SCORES.accuracy, *LIVE_SCORES.accuracy)
PARENT_SCORES = (TRACK_SCORES.parent_f1, LIVE_SCORES.parent_f1)
EVENT_SCANS = 6  # "just after" an event, counting its own scan
SETTLING_SCANS = 20  # after an event or the start, before the scene counts as quiet


def combine(worlds: Sequence[WorldResults], table: Callable[[WorldResults], pd.DataFrame]) -> pd.DataFrame:
    """One table for all worlds, with a first column `world` if there is a sweep of them."""
    parts = []
    for world in worlds:
        part = table(world)
        if world.entry.settings:
            part.insert(0, "world", world.entry.label)
        parts.append(part)
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)


def identity(world: WorldResults, repeat: int = 1) -> dict[str, Any]:
    """The columns that name each filter, with `repeat` rows for each."""
    filters = world.entry.filters
    return {
        "filter": np.repeat(world.labels, repeat),
        "backend": np.repeat([entry.backend for entry in filters], repeat),
        "model": np.repeat([entry.model for entry in filters], repeat),
    }


def with_errors(samples: Mapping[str, np.ndarray], names: Iterable[str]) -> dict[str, np.ndarray]:
    """A column of means over runs and a column of standard errors, for each name that has samples."""
    columns: dict[str, np.ndarray] = {}
    for name in names:
        if name in samples:
            average = mean(samples[name])
            columns |= {name: average.value.ravel(), f"{name}_se": average.se.ravel()}
    return columns


def summary(worlds: Sequence[WorldResults]) -> pd.DataFrame:
    """One row for each filter of each world, with its mean scores and its swept settings."""

    def rows(world: WorldResults) -> pd.DataFrame:
        means = with_errors(world.run_means, (*HEADLINE, "count_error_absolute", "log_likelihood"))
        return pd.DataFrame(means | {"runs": world.finished.sum(axis=0)} | identity(world))

    frame = combine(worlds, rows)
    leading = ["backend", "model", *HEADLINE, *(f"{name}_se" for name in HEADLINE)]
    frame = frame.reindex(columns=[*leading, *(name for name in frame if name not in leading)])
    swept = [world.entry.settings | entry.settings for world in worlds for entry in world.entry.filters]
    for key in dict.fromkeys(itertools.chain(*swept)):
        values = [_cell(settings[key]) if key in settings else None for settings in swept]
        frame[key] = pd.Series(values, dtype=object).convert_dtypes()
    later = pd.concat([_later_columns(world) for world in worlds], ignore_index=True)
    return pd.concat([frame, later], axis=1)


def _later_columns(world: WorldResults) -> pd.DataFrame:
    """The summary's columns that follow the swept settings. One that was asked for is there even if blank."""
    names = list(RELIABILITY)
    if world.settings.tracks:
        names += TRACK_SCORES.accuracy
    if world.settings.lag is not None:
        names += LIVE_SCORES.accuracy
    absent = np.full(world.finished.shape, np.nan)
    columns = with_errors(dict.fromkeys(names, absent) | world.run_means, names)
    last = [name for name in ("nees", *PARENT_SCORES) if name in world.totals]
    of_last = with_errors(dict.fromkeys(last, absent) | world.run_means, last)
    return pd.DataFrame(columns | {"empty_runs": world.empty.sum()} | of_last)


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float) else show_value(value)


def per_scan(world: WorldResults) -> pd.DataFrame:
    """Each filter's scores at each scan, averaged over runs."""
    times = world.records[0].arrays["time_labels"]
    columns = identity(world, len(times)) | {"time": np.tile(times, len(world.labels))}
    return pd.DataFrame(columns | with_errors(world.scores, world.scores))


def per_run(world: WorldResults) -> pd.DataFrame:
    """Each filter's scores in each run that it finished, averaged over scans."""
    columns = identity(world, len(world.records))
    for name in ("run", "seed"):
        columns[name] = [getattr(record, name) for record in world.records] * len(world.labels)
    last = [*PARENT_SCORES, *_state_scores(world)]  # after the released columns
    for name in sorted(world.run_means, key=lambda name: name in last):
        if name not in RELIABILITY:
            columns[name] = world.run_means[name].T.ravel()
    return pd.DataFrame(columns)[world.finished.T.ravel()]


def phase_masks(events: np.ndarray) -> dict[str, np.ndarray]:
    """From the events of each run, (R, K, 3), the scans of each phase, (R, K). "After" phases may overlap."""
    scan = np.arange(events.shape[1])[:, None]
    latest = np.maximum.accumulate(np.where(events > 0, scan, -np.inf), axis=1)  # of each kind of event
    since = scan - latest
    masks = {f"after a {event}": since[..., index] < EVENT_SCANS for index, event in enumerate(EVENTS)}
    since_any = since.min(axis=2)
    quiet = np.minimum(since_any, scan[:, 0]) > SETTLING_SCANS
    return masks | {"settling": (since_any >= EVENT_SCANS) & ~quiet, "quiet": quiet}


def phases(world: WorldResults) -> pd.DataFrame:
    """Each filter's scores just after each kind of event, while settling, and when quiet."""
    names = [name for name in (*ACCURACY, "count_error") if name in world.scores]
    parts = []
    for phase, mask in phase_masks(world.stack("events")).items():
        if mask.any():
            scans = mask.sum(axis=1)
            weights = mask / np.where(scans, scans, np.nan)[:, None]  # runs without the phase drop out
            means = {name: np.einsum("rfk,rk->rf", world.scores[name], weights) for name in names}
            columns = {"phase": phase, **identity(world), "scans": scans.mean()}
            parts.append(pd.DataFrame(columns | with_errors(means, names)))
    return pd.concat(parts)


def confirmation(world: WorldResults) -> pd.DataFrame:
    """How soon each filter finds a daughter, and what share of the daughters it finds."""
    delays = [record.arrays["delays"] for record in world.records]  # each (F, daughters)
    daughters = np.array([[run.shape[1]] for run in delays])
    if not daughters.any():
        return pd.DataFrame()
    confirmed = np.array([np.isfinite(run).sum(axis=1) for run in delays])
    with np.errstate(invalid="ignore"):
        samples = {
            "scans_to_confirm": np.array([np.nansum(run, axis=1) for run in delays]) / confirmed,
            "share_confirmed": np.where(world.finished, confirmed / daughters, np.nan),
        }
    return pd.DataFrame(identity(world) | {"daughters": daughters.mean()} | with_errors(samples, samples))


def gospa(world: WorldResults) -> pd.DataFrame:
    """GOSPA, and its parts for localisation, missed targets and false ones."""
    return pd.DataFrame(identity(world) | with_errors(world.run_means, GOSPA))


def cost(world: WorldResults) -> pd.DataFrame:
    """Each filter's CPU time."""
    samples = {"cpu_seconds": world.run_means["cpu_seconds"], "ms_per_scan": world.ms_per_scan}
    frame = pd.DataFrame(identity(world) | with_errors(samples, samples))
    frame["times_cheapest"] = frame["cpu_seconds"] / (frame["cpu_seconds"].min() or np.nan)  # a coarse clock
    return frame


def differences(world: WorldResults) -> pd.DataFrame:
    """The paired differences of the estimates' scores."""
    return _paired(world, [name for name in ACCURACY if name in world.scores] or ["log_likelihood"])


def track_differences(world: WorldResults) -> pd.DataFrame:
    """The paired differences of the tracks' scores."""
    metrics = [name for name in (*OF_TRACKS, *PARENT_SCORES) if name in world.run_means]
    return _paired(world, metrics) if metrics else pd.DataFrame()


def tracks(world: WorldResults) -> pd.DataFrame:
    """The scores of the smoothed and the live tracks."""
    names = sorted((*TRACK_SCORES, *LIVE_SCORES), key=lambda name: name in PARENT_SCORES)
    columns = with_errors(world.run_means, names)
    if not columns:
        return pd.DataFrame()
    return pd.DataFrame(identity(world) | columns)


def state_errors(world: WorldResults) -> pd.DataFrame:
    """The RMSE of each state column, and the NEES, over the targets that were matched."""
    columns = with_errors(world.run_means, _state_scores(world))
    # The NEES of a consistent filter is its number of columns, so show that number where filters differ.
    counts = sum(np.isfinite(columns[name]) for name in _rmse_names(world) if name in columns)
    if np.ptp(counts) > 0:
        columns["state_columns"] = np.asarray(counts)
    return pd.DataFrame(identity(world) | columns) if columns else pd.DataFrame()


def _state_scores(world: WorldResults) -> list[str]:
    return [*_rmse_names(world), "nees"]


def _rmse_names(world: WorldResults) -> list[str]:
    return [name for name in world.totals if name.startswith(rmse_name(""))]


def reliability(world: WorldResults) -> pd.DataFrame:
    """Coverage, lost targets, and how the OSPA varies among runs."""
    errors = pd.DataFrame(world.run_means["ospa_position"][~world.empty])
    spread = {
        "median_ospa": errors.median().to_numpy(),
        "worst_ospa": errors.max().to_numpy(),
        "bad_runs": (errors > world.settings.cutoff / 2).sum().to_numpy(),
        "empty_runs": world.empty.sum(),
    }
    return pd.DataFrame(identity(world) | with_errors(world.run_means, RELIABILITY) | spread)


def floor(world: WorldResults) -> pd.DataFrame:
    """Beside each known-association bound, the best filter's estimates or tracks on the same runs."""
    bounded_scores = {"filtered": "ospa_position", "smoothed": "ospa_tracks"}
    floors = world.floors.mean(axis=2)  # (R, 2)
    rows = []
    for (name, metric), own in zip(bounded_scores.items(), floors.T, strict=True):
        runs = int(np.isfinite(own).sum())
        if not runs:
            continue
        row = {"floor": name}
        samples = {"ospa_position": own}
        if metric in world.run_means:
            best = int(np.nanargmin(mean(world.run_means[metric]).value))
            row["best_filter"] = world.labels[best]
            samples["left_to_gain"] = world.run_means[metric][:, best] - own
        means = {key: value.item() for key, value in with_errors(samples, samples).items()}
        rows.append(row | means | {"runs": runs})
    order = [
        "floor",
        "ospa_position",
        "ospa_position_se",
        "runs",
        "best_filter",
        "left_to_gain",
        "left_to_gain_se",
    ]
    return pd.DataFrame(rows).filter(order)


def _paired(world: WorldResults, metrics: list[str]) -> pd.DataFrame:
    """For each pair of filters, the difference of their means with its 95% interval."""
    rows = []
    for first, second in itertools.combinations(range(len(world.labels)), 2):
        row: dict[str, Any] = {"filter": world.labels[first], "against": world.labels[second]}
        for metric in metrics:
            difference = paired_difference(world, metric, first, second)
            value = float(difference.value)
            margin = float(difference.margin)
            row |= {metric: value, f"{metric}_low": value - margin, f"{metric}_high": value + margin}
        rows.append(row)
    return pd.DataFrame(rows)


def agreement(world: WorldResults) -> pd.DataFrame:
    """How far each pair of filters are from each other on a recording."""
    first, second = np.triu_indices(len(world.labels), 1)
    pairs = world.stack("agreement")[:, first, second]  # (R, pairs, 3)
    samples = {name: pairs[..., index] for index, name in enumerate(AGREEMENT)}
    labels = np.array(world.labels)
    return pd.DataFrame({"filter": labels[first], "against": labels[second]} | with_errors(samples, samples))
