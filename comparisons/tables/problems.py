"""Failures and warnings of the runs."""

import re
from collections.abc import Sequence

import pandas as pd

from comparisons.study.records import Manifest, RunRecord, WorldEntry

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")
MAX_LISTED = 10


def _name(world: WorldEntry, index: int) -> str:
    return world.filters[index].label + (f" at {world.label}" if world.settings else "")


def failures(manifest: Manifest, records: Sequence[RunRecord]) -> pd.DataFrame:
    rows = [
        (_name(manifest.settings.worlds[record.world], index), record.run, record.seed, error)
        for record in records
        for index, error in enumerate(record.errors)
        if error
    ]
    return pd.DataFrame(rows, columns=["filter", "run", "seed", "error"])


def failure_messages(table: pd.DataFrame) -> list[str]:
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
    kinds: dict[str, tuple[str, dict[str, None], set[int]]] = {}
    for record in records:
        for index, messages in enumerate(record.warnings):
            for message in messages:
                _, filters, runs = kinds.setdefault(_NUMBER.sub("#", message), (message, {}, set()))
                filters[_name(manifest.settings.worlds[record.world], index)] = None
                runs.add(record.run)
    total = len({record.run for record in records})
    return [
        f"In {len(runs)} of {total} runs, for {', '.join(filters)}: {message}"
        for message, filters, runs in kinds.values()
    ]
