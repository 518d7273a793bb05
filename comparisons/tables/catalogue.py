"""Which tables a study has, and the words that explain them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from comparisons.metrics.reliability import LOST_SCANS
from comparisons.metrics.state_errors import MOST_NEES
from comparisons.study.records import Manifest, RunRecord
from comparisons.tables import frames, particles, problems
from comparisons.tables.recommendation import recommend
from comparisons.tables.results import WorldResults, by_world


@dataclass(frozen=True)
class Kind:
    """One of a study's tables, and the function that gives one world's rows of it."""

    title: str
    caption: str
    rows: Callable[[WorldResults], pd.DataFrame]
    needs_truth: bool = False
    needs_recording: bool = False


KINDS = {
    "particles": Kind(
        "How many particles",
        "The ranked score at each number of particles, and its paired differences. Their 95% intervals are "
        "adjusted for the number of rows.",
        particles.table,
    ),
    "reliability": Kind(
        "Reliability",
        "Coverage: the share of matched targets inside their estimate's 95% region; 0.95 is right. "
        f"Lost: of the targets that a filter had, those with no estimate in their last {LOST_SCANS} scans. "
        "The other columns describe the runs' position OSPA, without the runs that had no target.",
        frames.reliability,
        needs_truth=True,
    ),
    "state_errors": Kind(
        "Errors by state column",
        "The root mean square error (RMSE) of each state column, over the targets that are matched in "
        "position. The normalised estimation error squared (NEES) is of the columns that have an RMSE; for "
        "a consistent filter it equals their number, and a greater value means overconfidence. One "
        f"estimate counts for at most {MOST_NEES} times that number.",
        frames.state_errors,
        needs_truth=True,
    ),
    "floor": Kind(
        "The floor: the known-association bound",
        "The true model with known associations: which targets exist, and which detection is whose. "
        "Filtered, it bounds the estimates; smoothed, the tracks. What is left to gain is paired, on the "
        "runs that have a floor.",
        frames.floor,
    ),
    "tracks": Kind(
        "Tracks and families",
        "Position OSPA and F1 scores of smoothed or live tracks. Edge F1 scores the links from scan to scan. "
        "Division F1 needs the right parent at the exact scan, and parent F1 only the right parent. CPU time "
        "is for a run, on top of the filter's.",
        frames.tracks,
    ),
    "track_differences": Kind(
        "Paired differences of tracks",
        "The first filter's mean minus the second's, with the 95% interval, which is not adjusted.",
        frames.track_differences,
    ),
    "differences": Kind(
        "Paired differences",
        "The first filter's mean minus the second's on the same scans, with the 95% interval. An interval "
        "that holds 0 does not tell them apart. Intervals are not adjusted for the number of pairs.",
        frames.differences,
    ),
    "agreement": Kind(
        "Agreement",
        "How far two filters are from each other: OSPA between their estimates, Hellinger distance between "
        "their counts' distributions, and the share of scans with the same MAP count.",
        frames.agreement,
        needs_recording=True,
    ),
    "phases": Kind(
        "By phase",
        f"After an event: the {frames.EVENT_SCANS} scans from the first that shows it. Quiet: more than "
        f"{frames.SETTLING_SCANS} scans after the start and after every event. Settling: the rest.",
        frames.phases,
        needs_truth=True,
    ),
    "confirmation": Kind(
        "Scans to confirm a daughter",
        "Scans until a daughter has an estimate of her own within the cut-off (1 is the scan in which she "
        "appears), among those that ever get one.",
        frames.confirmation,
        needs_truth=True,
    ),
    "gospa": Kind(
        "GOSPA and its parts",
        "On position, with order 2 and alpha 2. In each scan the parts add up to the square of GOSPA.",
        frames.gospa,
        needs_truth=True,
    ),
    "cost": Kind(
        "Cost",
        "CPU time of filtering on one thread, without simulation, scoring or compilation.",
        frames.cost,
    ),
}


class Tables:
    """A study's tables. One that does not apply to the study is empty."""

    def __init__(self, manifest: Manifest, records: Sequence[RunRecord], rank: str | None) -> None:
        self.manifest = manifest
        self.worlds = by_world(manifest, records, rank)
        self.summary = frames.summary(self.worlds)
        self.failures = problems.failures(manifest, records)
        self.warnings = problems.warning_messages(manifest, records)
        self.runs_done = min(
            sum(record.world == index for record in records) for index in range(len(manifest.settings.worlds))
        )

    def table(self, name: str) -> pd.DataFrame:
        """The table with this name in KINDS."""
        kind = KINDS[name]
        settings = self.manifest.settings
        if (kind.needs_truth and not settings.has_truth) or (kind.needs_recording and not settings.recorded):
            return pd.DataFrame()
        return frames.combine(self.worlds, kind.rows)

    def per_scan(self) -> pd.DataFrame:
        return frames.combine(self.worlds, frames.per_scan)

    def per_run(self) -> pd.DataFrame:
        return frames.combine(self.worlds, frames.per_run)

    def recommendation(self, budget_ms: float | None) -> pd.DataFrame:
        return frames.combine(self.worlds, lambda world: recommend(world, budget_ms))
