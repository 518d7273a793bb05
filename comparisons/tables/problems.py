"""Failures and warnings of the runs."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from comparisons.study.filter_names import filter_names
from comparisons.study.records import Manifest, RunRecord, WorldEntry

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")
MAX_LISTED = 10


class _WarningKind(NamedTuple):
    first_message: str
    filters: dict[str, None]  # their names, as a set that keeps its order
    runs: set[int]


def _at(world: WorldEntry) -> str:
    return f" at {world.label}" if world.settings else ""


def failures(manifest: Manifest, records: Sequence[RunRecord]) -> pd.DataFrame:
    """One row for each filter that failed in each run."""
    rows = []
    for record in records:
        world = manifest.settings.worlds[record.world]
        for entry, error in zip(world.filters, record.errors, strict=True):
            if error:
                rows.append((entry.label + _at(world), record.run, record.seed, error))
    return pd.DataFrame(rows, columns=["filter", "run", "seed", "error"])


def failure_messages(table: pd.DataFrame) -> list[str]:
    """The first failures as sentences, one for all the filters that failed alike in a run."""
    groups = table.groupby(["run", "seed", "error"])["filter"].agg(", ".join).reset_index()
    messages = [
        f"Run {run} (seed {seed}) failed for {filters}: {error}"
        for run, seed, error, filters in groups.head(MAX_LISTED).itertuples(index=False)
    ]
    if len(groups) > MAX_LISTED:
        messages.append(f"{len(groups) - MAX_LISTED} more failures are in the table of failures.")
    return messages


def warning_messages(manifest: Manifest, records: Sequence[RunRecord]) -> list[str]:
    """One message per kind of warning; those that differ only in their numbers are one kind."""
    kinds: dict[str, _WarningKind] = {}
    worlds = manifest.settings.worlds
    names = [[name + _at(world) for name in filter_names(world.filters)] for world in worlds]
    for record in records:
        for index, messages in enumerate(record.warnings):
            for message in messages:
                kind = kinds.setdefault(_NUMBER.sub("#", message), _WarningKind(message, {}, set()))
                kind.filters[names[record.world][index]] = None
                kind.runs.add(record.run)
    total = len({record.run for record in records})
    return [
        f"In {len(kind.runs)} of {total} runs, for {'; '.join(kind.filters)}: {kind.first_message}"
        for kind in kinds.values()
    ]
