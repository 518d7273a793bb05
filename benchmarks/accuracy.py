"""Accuracy of estimates, tracks and fitting: on simulations, and on recorded cases if a folder is given.

Each case is a subfolder with detections.csv, truth.csv and model.toml.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import bench
import numpy as np
import pandas as pd

from comparisons import load_scenario, score, simulate
from cphd import Model, TrackingWarning
from gm_cphd import GaussianCPHD

CUTOFFS = {"cells": 20, "pedestrians": 40}  # in pixels; the rest are 100
CROWD = {"kind": "gaussian", "mean": [500, 500, 0, 0], "std": [150, 150, 2, 2]}
FIT_WORLD = {
    "time": {"start": 0, "end": 150},
    "motion": {"kind": "constant_velocity", "noise_std": 0.5, "survival_probability": 0.97},
    "sensor": {"kind": "position", "noise_std": 2.0, "detection_probability": 0.9},
    "clutter": {"rate": 15, "region": {"x": [0, 1000], "y": [0, 1000]}},
    "spawn": {"kind": "bernoulli", "probability": 0.015, "components": [{"std": 3.0}]},
    "birth": [{**CROWD, "rate": 0.4}],
    "initial": [{**CROWD, "rate": 20}],
}
FIT_TRUTH = {
    "motion.noise_std": 0.5,
    "motion.survival_probability": 0.97,
    "sensor.noise_std": 2.0,
    "sensor.detection_probability": 0.9,
    "clutter.rate": 15,
    "spawn.probability": 0.015,
    "birth.0.rate": 0.4,
    "initial.0.rate": 20,
}


def traced_share(tracks: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The daughters whose most often matched track descends from the track that began as their parent."""
    pairs = truth.merge(tracks, on="time", suffixes=("", "_track"))
    pairs["distance"] = np.hypot(pairs["x"] - pairs["x_track"], pairs["y"] - pairs["y_track"])
    pairs = pairs.loc[pairs.groupby(["time", "id"])["distance"].idxmin()].query("distance < 30")
    parents, began_as = tracks.groupby("id")["parent"].first(), pairs.groupby("id_track")["id"].first()
    right = 0
    for (_, parent), rows in pairs.groupby(["id", "parent"]):
        root = rows["id_track"].mode()[0]
        while not pd.isna(parents[root]):
            root = parents[root]
        right += began_as.get(root) == parent
    return right / truth.dropna()["id"].nunique()


def paper_rows(runs: int) -> Iterator[list[str]]:
    paper = load_scenario("paper")
    for backend in ("gm", "smc"):
        measured = []
        for seed in range(runs):
            scene = simulate(paper, rng=2 * seed)
            result = bench.make_filter(backend, paper.model, 2 * seed + 1).run(scene.scans)
            errors = [
                score(table, scene.truth)["ospa_position"] for table in (result.estimates, result.tracks())
            ]
            measured.append([*errors, 100 * traced_share(result.tracks(), scene.truth)])
        yield [backend, *map(bench.with_error, np.transpose(measured))]


def case_rows(folder: Path, seeds: int) -> Iterator[list[str]]:
    for case in sorted(path.parent for path in folder.glob("*/model.toml") if path.parent.name != "paper"):
        model, cutoff = Model.from_toml(case / "model.toml"), CUTOFFS.get(case.name, 100)
        trials = [("gm", model, 1), ("smc", model, seeds)]
        if model.spawn is not None:
            began = time.perf_counter()
            fitted = GaussianCPHD(model).fit(case / "detections.csv").model
            trials.append((f"gm, fitted in {time.perf_counter() - began:.0f} s", fitted, 1))
        for name, tried, count in trials:
            scores = []
            for seed in range(count):
                result = bench.make_filter(name.split(",")[0], tried, seed).run(case / "detections.csv")
                online, whole = (
                    score(x, case / "truth.csv", cutoff=cutoff) for x in (result.estimates, result.tracks())
                )
                scores.append(pd.concat([online.add_prefix("online_"), whole]))
            mean = pd.DataFrame(scores).mean()
            miscount = (
                mean["online_count_error_absolute"] * mean["scans"] / len(pd.read_csv(case / "truth.csv"))
            )
            lineage = [f"{mean[key]:.3f}" if "spawn_f1" in mean else "" for key in ("link_f1", "spawn_f1")]
            errors = [f"{mean[key]:.2f}" for key in ("online_ospa_position", "ospa_position")]
            yield [f"`{case.name}` (c = {cutoff})", name, errors[0], f"{miscount:.1%}", errors[1], *lineage]


def fit_rows(runs: int) -> Iterator[list[str]]:
    world, tables = Model.from_dict(FIT_WORLD), []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        factors = rng.choice([3, 1 / 3], len(FIT_TRUTH))
        rough = {
            key: 1 - (1 - value) * factor if key.endswith("_probability") else value * factor
            for (key, value), factor in zip(FIT_TRUTH.items(), factors, strict=True)
        }
        tables.append(GaussianCPHD(world.replace(rough)).fit(simulate(world, rng=rng).scans).parameters)
    for key, table in pd.concat(tables).groupby("parameter", sort=False):
        ratios = table["estimate"] / FIT_TRUTH[key]
        sure = ratios[table["determined"]]
        yield [
            f"`{key}`",
            f"{ratios.mean():.2f}",
            f"{len(sure)} of {runs}",
            f"{abs(sure - 1).max():.0%}" if len(sure) else "",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--fits", type=int, default=8)
    parser.add_argument("--cases", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TrackingWarning)
    header = ["backend", "estimates' OSPA (m)", "tracks' OSPA (m)", "daughters traced (%)"]
    bench.print_table(header, paper_rows(options.runs))
    if options.cases:
        header = ["case", "backend", "estimates' OSPA", "count error", "tracks' OSPA", "link F1", "spawn F1"]
        bench.print_table(header, case_rows(options.cases, seeds=10))
    header = ["parameter", "mean estimate / truth", "called determined", "largest error when determined"]
    bench.print_table(header, fit_rows(options.fits))
