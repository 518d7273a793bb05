"""What modes gain on the scenario `launch` over the best constant-velocity model, and what they cost."""

import argparse
import warnings

import bench
import joblib
import numpy as np
import pandas as pd

from comparisons import Simulation, score, simulate
from comparisons.metrics.matching import match
from cphd import Model, TrackingWarning

SCENARIO = bench.scenario("launch")
NOISES = [5.0, 8.0, 12.0, 16.0, 22.0, 30.0, 42.0]  # that the single model tries, on runs of their own
FIRST_SEED = 60_000
BINS = np.linspace(0, 1, 6)  # of stated probability


def single_model(noise_std: float) -> Model:
    """It keeps all else that it can, such as the missiles' speed."""
    return SCENARIO.variants["one-mode"].replace({"motion.noise_std": noise_std})


def matched(table: pd.DataFrame, scene: Simulation) -> pd.DataFrame:
    """Each row that is near a true target, with that target's columns as true_NAME."""
    pairs = []
    for time, own in table.groupby("time"):
        truth = scene.truth[scene.truth["time"] == time]
        rows, columns, _ = match(own[["x", "y"]].to_numpy(), truth[["x", "y"]].to_numpy(), SCENARIO.cutoff)
        true_rows = truth.iloc[columns].add_prefix("true_").reset_index(drop=True)
        pairs.append(own.iloc[rows].reset_index(drop=True).join(true_rows))
    return pd.concat(pairs)


def traced(tracks: pd.DataFrame, scene: Simulation) -> list[bool]:
    """For each missile: whether its main track's parent is mainly on its aircraft."""
    main_target = tracks.groupby("id")["true_id"].agg(lambda ids: ids.mode().iloc[0])
    found = []
    for missile, aircraft in scene.truth.dropna(subset="parent").groupby("id")["parent"].first().items():
        own = tracks[tracks["true_id"] == missile]
        parents = own["parent"][own["id"].isin(own["id"].mode())].dropna()
        found.append(len(parents) > 0 and main_target.get(parents.iloc[0]) == aircraft)
    return found


def one_run(model: Model, backend: str, seed: int) -> tuple[list[float], list[bool], list[pd.DataFrame]]:
    """The OSPA of the estimates and of the tracks, the missiles that are traced, and both tables' matches."""
    scene = simulate(SCENARIO, rng=seed)
    with warnings.catch_warnings(action="ignore", category=TrackingWarning):
        result = bench.make_filter(backend, model, seed + 1).run(scene.scans)
        tables = [result.estimates, result.tracks()]
    errors = [score(table, scene.truth, cutoff=SCENARIO.cutoff)["ospa_position"] for table in tables]
    matches = [matched(table, scene) for table in tables]
    return errors, traced(matches[1], scene), matches


def calibration_error(rows: pd.DataFrame) -> float:
    """Half the sum, over the modes and bins of stated probability, of the gaps from the true frequencies."""
    names = list(SCENARIO.model.motion.modes)
    stated = np.concatenate([rows[f"p_{name}"] for name in names])
    is_true = np.concatenate([rows["true_mode"] == name for name in names])
    return float(abs(np.bincount(np.digitize(stated, BINS[1:-1]), stated - is_true)).sum() / len(rows) / 2)


def accuracy_rows(backend: str, runs: int, tuning_runs: int, jobs: int) -> list[list[str]]:
    def measure(model: Model, first_seed: int, count: int) -> list[tuple]:
        tasks = (joblib.delayed(one_run)(model, backend, first_seed + 2 * run) for run in range(count))
        return list(zip(*joblib.Parallel(jobs)(tasks), strict=True))

    tuning = np.array([np.mean(measure(single_model(noise), 0, tuning_runs)[0], axis=0) for noise in NOISES])
    best = [NOISES[index] for index in tuning.argmin(axis=0)]  # for the estimates, and for the tracks
    singles = {noise: measure(single_model(noise), FIRST_SEED, runs)[0] for noise in set(best)}
    errors, missiles, matches = measure(SCENARIO.model, FIRST_SEED, runs)
    rows = []
    for side, name in enumerate(["estimates", "tracks"]):
        ours = np.array(errors)[:, side]
        theirs = np.array(singles[best[side]])[:, side]
        share = f"{np.mean(missiles):.0%}" if side else ""
        gap = calibration_error(pd.concat([tables[side] for tables in matches]))
        cells = [bench.with_error(ours), f"{bench.with_error(theirs)} ({best[side]:g})"]
        rows.append([backend, name, *cells, f"{1 - ours.mean() / theirs.mean():.0%}", share, f"{gap:.3f}"])
    return rows


def cost_row(backend: str, runs: int) -> list[str]:
    """The aircraft alone, in their three modes and in one."""
    motion = SCENARIO.model.motion
    three = {
        "kind": "switching",
        "modes": {name: motion.modes[name] for name in ("straight", "left", "right")},
        "transition": [row[:3] for row in motion.transition[:3]],
        "survival_probability": 0.999,
    }
    one = single_model(NOISES[3]).replace({"spawn": None})
    models = [one.replace({"motion": three}), one]
    seconds = np.zeros((2, 2))
    with warnings.catch_warnings(action="ignore", category=TrackingWarning):
        for seed in range(runs + 1):
            scans = simulate(models[0], rng=seed).scans
            for row, model in enumerate(models):
                result, filtering = bench.timed(bench.make_filter(backend, model).run, scans)
                seconds[row] += np.multiply(
                    [filtering, bench.timed(result.tracks)[1]], seed > 0
                )  # 0 loads kernels
    milliseconds = 1000 * seconds / runs / len(scans.times)
    return [backend, *(f"{a:.2f} / {b:.2f} = {a / b:.1f}" for a, b in milliseconds.T)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backends", nargs="+", default=["gm", "smc"])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--tuning-runs", type=int, default=6)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    rows = [
        row
        for name in options.backends
        for row in accuracy_rows(name, options.runs, options.tuning_runs, options.jobs)
    ]
    header = ["backend", "table", "OSPA with modes", "with one (its noise)", "gain", "missiles traced"]
    bench.print_table([*header, "calibration error"], rows)
    print("CPU milliseconds per scan: three modes / one\n")
    bench.print_table(
        ["backend", "filter", "tracks"], [cost_row(name, options.tuning_runs) for name in options.backends]
    )
