"""A finished study, as its user sees it."""

import html
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd

from comparisons.metrics.distances import check_positive
from comparisons.report.writing import write_report
from comparisons.study.records import Manifest, RunRecord
from comparisons.study.store import Store, read_manifest, refuse_conflict
from comparisons.tables.captions import marks_explained
from comparisons.tables.catalogue import Tables
from comparisons.tables.formats import to_html, to_text
from comparisons.tables.sheets import summary_sheet
from cphd.errors import InputError


class Study:
    """The tables of a comparison; `compare` and `load_study` make one. Printing it gives the main table.

    Each table is a DataFrame, which is empty if it does not apply. A configuration is one backend with one
    model and one set of swept values. A column NAME_se is the standard error of NAME over runs.
    """

    def __init__(self, manifest: Manifest, records: Sequence[RunRecord]) -> None:
        self._manifest = manifest
        self._records = records
        self._tables = Tables(manifest, records, None)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Means over scans and runs, one row per configuration."""
        return self._tables.summary.copy()

    @cached_property
    def per_scan(self) -> pd.DataFrame:
        """Means over runs, for each configuration and scan."""
        return self._tables.per_scan()

    @cached_property
    def per_run(self) -> pd.DataFrame:
        """Means over scans, for each configuration and run, with the run's seed."""
        return self._tables.per_run()

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Paired differences between filters, with 95% intervals in NAME_low and NAME_high."""
        return self._tables.table("differences")

    @cached_property
    def phases(self) -> pd.DataFrame:
        """Accuracy just after spawns, births and deaths, while settling, and in quiet periods."""
        return self._tables.table("phases")

    @cached_property
    def confirmation(self) -> pd.DataFrame:
        """Scans needed to confirm a daughter, and the share of daughters ever confirmed."""
        return self._tables.table("confirmation")

    @cached_property
    def gospa(self) -> pd.DataFrame:
        """GOSPA and its parts."""
        return self._tables.table("gospa")

    @cached_property
    def cost(self) -> pd.DataFrame:
        """CPU time of filtering, per run and per scan."""
        return self._tables.table("cost")

    @cached_property
    def agreement(self) -> pd.DataFrame:
        """On recorded detections, how far each pair of filters is apart."""
        return self._tables.table("agreement")

    @cached_property
    def reliability(self) -> pd.DataFrame:
        """Coverage, the share of targets lost for good, and the spread of OSPA over runs."""
        return self._tables.table("reliability")

    @cached_property
    def state_errors(self) -> pd.DataFrame:
        """Over the matched targets: the RMSE of each state column, as rmse_NAME, and the NEES."""
        return self._tables.table("state_errors")

    @cached_property
    def floor(self) -> pd.DataFrame:
        """On simulations, the known-association bound: the true model's OSPA, filtered and smoothed."""
        return self._tables.table("floor")

    @cached_property
    def tracks(self) -> pd.DataFrame:
        """With `tracks` or `lag`: their OSPA, edge F1, division F1, parent F1 and CPU time."""
        return self._tables.table("tracks")

    @cached_property
    def track_differences(self) -> pd.DataFrame:
        """As `differences`, for those scores."""
        return self._tables.table("track_differences")

    @cached_property
    def particles(self) -> pd.DataFrame:
        """Where their number varies: each count against the mixture, and against the largest."""
        return self._ranked(None).table("particles")

    @cached_property
    def failures(self) -> pd.DataFrame:
        """Filter, run, seed and error of whatever failed."""
        return self._tables.failures.copy()

    def recommend(self, *, budget_ms: float | None = None, rank: str | None = None) -> pd.DataFrame:
        """Say which filter to use, by paired tests over the runs.

        Parameters
        ----------
        budget_ms : float, optional
            The most CPU time for each scan, in milliseconds: by default the study's own.
        rank : str, optional
            The score that decides, such as "gospa": by default the study's own.

        Returns
        -------
        DataFrame
            A row for each simulated model: most_accurate, clear_winner, cheapest_as_good, best_within_budget,
            too_few_runs, and the same in sentences as text.

        Raises
        ------
        InputError
            If the budget is not positive, or the study has no such score.
        """
        return self._ranked(rank).recommendation(self._budget(budget_ms))

    def report(
        self, folder: str | os.PathLike[str], *, budget_ms: float | None = None, rank: str | None = None
    ) -> Path:
        """Write the tables, the figures and report.html.

        Parameters
        ----------
        folder : str or path-like
            Where to write them.
        budget_ms : float, optional
            The most CPU time for each scan, in milliseconds: by default the study's own.
        rank : str, optional
            The score that decides, such as "gospa": by default the study's own.

        Returns
        -------
        Path
            That of report.html.

        Raises
        ------
        InputError
            If the folder holds another study, or as `recommend` does.
        """
        refuse_conflict(Path(folder), self._manifest)
        return write_report(self._ranked(rank), Path(folder), self._budget(budget_ms))

    def _ranked(self, rank: str | None) -> Tables:
        rank = self._manifest.rank if rank is None else rank
        return self._tables if rank is None else Tables(self._manifest, self._records, rank)

    def _budget(self, budget_ms: float | None) -> float | None:
        if budget_ms is None:
            return self._manifest.budget_ms
        check_positive("The budget in ms per scan", budget_ms)
        return budget_ms

    def _title(self) -> str:
        done = self._tables.runs_done
        wanted = self._manifest.runs
        count = f"{done} of {wanted}" if done < wanted else str(done)
        runs = f"{count} runs" if wanted > 1 else f"{count} run"
        return f"{self._manifest.settings.name}, {runs}: mean ± standard error"

    def __repr__(self) -> str:
        return f"{self._title()}\n\n{to_text(summary_sheet(self._tables))}"

    def _repr_html_(self) -> str:
        """For a notebook: the main table, and the recommendation."""
        sheet = summary_sheet(self._tables)
        title = self._title()
        if sheet.marks:
            title += f". {marks_explained(sheet, self._tables.manifest)}"
        parts = [f"<p>{html.escape(title)}</p>", to_html(sheet)]
        for row in self.recommend().to_dict("records"):
            lines = [f"At {row['world']}:"] if "world" in row else []
            parts.append(f"<p>{'<br>'.join(map(html.escape, lines + row['text'].splitlines()))}</p>")
        return "\n".join(parts)


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Read the runs that a study stored, finished or not. No model is loaded and no user's code is run.

    Parameters
    ----------
    folder : str or path-like
        The `out` of `compare`.

    Returns
    -------
    Study
        Of the runs that are there.

    Raises
    ------
    InputError
        If the folder holds no study, one of a later format, or no finished run.
    """
    manifest = read_manifest(Path(folder))
    records = Store(Path(folder), manifest).read()
    if not any(record.has_results for record in records):
        raise InputError(
            f"{folder} holds no finished run. Repeat the command that began it: {manifest.command}"
        )
    return Study(manifest, records)
