"""Recorded cases, tracked with no model: how well, and how fast.

Each case is a subfolder with detections.csv and truth.csv.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import bench
import pandas as pd

from comparisons import score
from cphd import Result, TrackingWarning
from gm_cphd import GaussianCPHD, infer

RADII = {"cells": 10}  # as in the peer's figures; the rest follow the truth's scale
READ_COLUMNS = {"time", "x", "y", "z", "lat", "lon"}


class Figures(NamedTuple):
    edge_f1: float
    division_f1: float | None
    tracks: int
    daughters: int


def tracked(case: Path, features: list[str] | None = None) -> Result:
    detections = case / "detections.csv"
    result = GaussianCPHD(infer(detections).model).run(detections, features=features or ())
    result.tracks()
    return result


def figures(case: Path, result: Result) -> Figures:
    """Where the truth labels the detections row for row, their linked ids are scored, or else the tracks."""
    truth = pd.read_csv(case / "truth.csv")
    linked = result.linked()
    found = result.tracks()
    parents = found.groupby("id")["parent"].first()
    if len(linked) == len(truth):
        found = truth.assign(id=linked["track_id"], parent=linked["parent_track_id"]).dropna(subset="id")
    scores = score(found, truth, link_radius=RADII.get(case.name))
    splits = "parent" in truth and truth["parent"].notna().any()
    return Figures(
        scores["edge_f1"], scores["division_f1"] if splits else None, len(parents), parents.count()
    )


def rows(folder: Path) -> Iterator[list[str]]:
    for case in sorted(path.parent for path in folder.glob("*/truth.csv")):
        columns = list(pd.read_csv(case / "detections.csv", nrows=0))
        if not {"x", "lat"} & set(columns):
            continue
        features = [name for name in columns if name not in READ_COLUMNS]
        for used in [[], features] if features else [[]]:
            result, seconds = bench.timed(tracked, case, used)
            edge_f1, division_f1, tracks, daughters = figures(case, result)
            name = f"`{case.name}`" + "".join(f", with `{each}`" for each in used)
            division = "" if division_f1 is None else f"{division_f1:.2f}"
            true_count = pd.read_csv(case / "truth.csv")["id"].nunique()
            yield [
                name,
                f"{edge_f1:.3f}",
                division,
                f"{tracks} of {true_count}",
                str(daughters),
                f"{seconds:.0f}",
            ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path, default=bench.EXAMPLES)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TrackingWarning)
    tracked(bench.EXAMPLES / "film")  # which loads the kernels
    header = ["case", "edge F1", "division F1", "tracks", "with a parent", "CPU seconds"]
    bench.print_table(header, rows(options.cases))
