"""Live tracks against the estimates and the smoothed tracks: position OSPA at each lag, ids, and cost."""

import argparse
import warnings

import bench
import joblib
import numpy as np

from comparisons import score, simulate
from cphd import TrackingWarning

LAGS = (0, 1, 3, 10)
FIRST_SEED = 60_000  # no setting was chosen on these


def one_run(name: str, backend: str, seed: int, lags: list[int]) -> list[float] | None:
    scenario = bench.scenario(name)
    scene = simulate(scenario, rng=seed)
    if scene.truth.empty:
        return None
    model = scenario.variants.get("gaussian", scenario.model) if backend == "gm" else scenario.model
    with warnings.catch_warnings(action="ignore", category=TrackingWarning):
        result = bench.make_filter(backend, model, seed + 1).run(scene.scans)
        lives = [bench.timed(result.live, lag) for lag in lags]
        tables = [result.estimates, *(table for table, _ in lives), result.tracks()]
    errors = [score(table, scene.truth, cutoff=scenario.cutoff)["ospa_position"] for table in tables]
    table, seconds = lives[lags.index(3) if 3 in lags else -1]
    return [
        *errors,
        table["id"].nunique() / scene.truth["id"].nunique(),
        1000 * seconds / len(result.history),
    ]


def row(name: str, backend: str, options: argparse.Namespace) -> list[str]:
    runs = options.paper_runs if name == "paper" else options.runs
    tasks = (
        joblib.delayed(one_run)(name, backend, FIRST_SEED + 2 * run, options.lags) for run in range(runs)
    )
    *errors, ids, cost = np.array([scores for scores in joblib.Parallel(options.jobs)(tasks) if scores]).T
    return [
        f"`{name}`",
        backend,
        *map(bench.with_error, errors),
        f"{ids.mean():.2f}",
        f"{np.median(cost):.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="+", choices=bench.SCENARIOS, default=bench.SCENARIOS)
    parser.add_argument("--lags", nargs="+", type=int, default=list(LAGS))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--paper-runs", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    header = ["scenario", "backend", "estimates", *(f"lag {lag}" for lag in options.lags), "smoothed"]
    header += ["ids for each target, lag 3", "CPU ms a scan, lag 3"]
    bench.print_table(header, (row(name, b, options) for name in options.scenarios for b in ("gm", "smc")))
