"""Accuracy of estimates, tracks and fitting: on simulations, and on recorded cases if a folder is given.

Each case is a subfolder with detections.csv, truth.csv and perhaps model.toml.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import bench
import joblib
import numpy as np
import pandas as pd

from comparisons import load_scenario, score, simulate
from cphd import Model, Result, TrackingWarning
from cphd.fitting.parameters import free_parameters
from gm_cphd import GaussianCPHD

CUTOFFS = {"cells": 20, "pedestrians": 40, "skin": 20, "embryo": 5}  # the rest are 100
RADII = {"cells": 10}  # as in the peer's figures; the rest follow the truth's scale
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
FIT_WORLDS = {
    "spawning": FIT_WORLD,
    "dividing": {
        "time": {"start": 0, "end": 60},
        "motion": {"kind": "random_walk", "noise_std": 2.0, "survival_probability": 0.97},
        "sensor": {"kind": "position", "noise_std": 1.2, "detection_probability": 0.8},
        "clutter": {"rate": 20, "region": {"x": [0, 800], "y": [0, 800]}},
        "spawn": {"kind": "division", "probability": 0.025, "separation": 12, "components": [{"std": 1.5}]},
        "birth": [{"kind": "uniform", "rate": 1}],
        "initial": [{"kind": "uniform", "rate": 100}],
    },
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


def trials(case: Path, seeds: int) -> Iterator[tuple[str, list[Result]]]:
    """Each way of tracking a case, and its results."""
    detections = case / "detections.csv"
    if (case / "model.toml").exists():
        model = Model.from_toml(case / "model.toml")
        yield "given", [GaussianCPHD(model).run(detections)]
        yield (
            "given, on particles",
            [bench.make_filter("smc", model, seed).run(detections) for seed in range(seeds)],
        )
        fit, seconds = bench.timed(GaussianCPHD(model).fit, detections)
        yield f"fitted in {seconds:.0f} s", [GaussianCPHD(fit.model).run(detections)]


def case_rows(folder: Path, seeds: int) -> Iterator[list[str]]:
    for truth in sorted(folder.glob("*/truth.csv")):
        cutoff = CUTOFFS.get(truth.parent.name, 100)
        for name, results in trials(truth.parent, seeds):
            online = np.mean([score(r.estimates, truth, cutoff=cutoff)["ospa_position"] for r in results])
            whole = pd.DataFrame(
                [
                    score(r.tracks(), truth, cutoff=cutoff, link_radius=RADII.get(truth.parent.name))
                    for r in results
                ]
            ).mean()
            lineage = [f"{whole[key]:.3f}" if key in whole else "" for key in ("edge_f1", "division_f1")]
            yield [f"`{truth.parent.name}`", name, f"{online:.2f}", f"{whole['ospa_position']:.2f}", *lineage]


def fitted(name: str, seed: int) -> pd.DataFrame:
    """From a start at which each probability, rate and noise is three times off."""
    world, rng = Model.from_dict(FIT_WORLDS[name]), np.random.default_rng(seed)
    true = {parameter.key: parameter.start for parameter in free_parameters(world, ())}
    rough = {
        key: 1 - (1 - value) * factor if key.endswith("_probability") else value * factor
        for (key, value), factor in zip(true.items(), rng.choice([3, 1 / 3], len(true)), strict=True)
    }
    with warnings.catch_warnings(action="ignore", category=TrackingWarning):
        table = GaussianCPHD(world.replace(rough)).fit(simulate(world, rng=rng).scans).parameters
    truth = table["parameter"].map(true).fillna(table["start"])  # the spreads start at their true values
    return table.assign(ratio=table["estimate"] / truth, held=truth.between(table["low"], table["high"]))


def fit_rows(runs: int) -> Iterator[list[str]]:
    tables = {
        name: pd.concat(
            joblib.Parallel(-1)(joblib.delayed(fitted)(name, 1000 + seed) for seed in range(runs))
        )
        for name in FIT_WORLDS
    }
    for key in dict.fromkeys(pd.concat(tables.values())["parameter"]):
        cells = []
        for table in tables.values():
            rows = table[table["parameter"] == key]
            cells += (
                [bench.with_error(rows["ratio"], 3), f"{rows['held'].mean():.0%}"] if len(rows) else ["", ""]
            )
        yield [f"`{key}`", *cells]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--fits", type=int, default=30)
    parser.add_argument("--cases", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TrackingWarning)
    header = ["backend", "estimates' OSPA (m)", "tracks' OSPA (m)", "daughters traced (%)"]
    bench.print_table(header, paper_rows(options.runs))
    if options.cases:
        header = ["case", "model", "estimates' OSPA", "tracks' OSPA", "edge F1", "division F1"]
        bench.print_table(header, case_rows(options.cases, seeds=3))
    header = [
        "parameter",
        *(text for name in FIT_WORLDS for text in (f"{name}: estimate / truth", "covered")),
    ]
    bench.print_table(header, fit_rows(options.fits))
