"""Estimates against smoothed tracks on every scenario and backend: accuracy, coverage and cost.

Then, on the paper's scenario, the targets that one backend loses for good and the other keeps.
"""

import argparse
import warnings

import bench
import joblib
import numpy as np
from scipy.stats import chi2

from comparisons import Simulation, simulate
from comparisons.metrics.distances import set_distances
from comparisons.metrics.matching import match
from cphd import Result, TrackingWarning

PARTICLES = 4000
FIRST_SEED = 50_000  # no setting was chosen on these
LAST_SCANS = 10  # a target is lost for good if no estimate is near it in so many at the end of its life


def judged(states: list, covariances: list, scene: Simulation, cutoff: float) -> list[float]:
    """Mean OSPA, the matched targets inside their 95% region, and the number matched."""
    size = len(scene.model.motion.position_columns)
    states, truth = ([rows[:, :size] for rows in scans] for scans in (states, scene.truth_states))
    inside = []
    for ours, spreads, theirs in zip(states, covariances, truth, strict=True):
        rows, columns, _ = match(ours, theirs, cutoff)
        errors, precisions = ours[rows] - theirs[columns], np.linalg.pinv(spreads[rows, :size, :size])
        inside += list(np.einsum("ni,nij,nj->n", errors, precisions, errors) < chi2.ppf(0.95, size))
    return [set_distances(states, truth, cutoff)["ospa_position"].mean(), sum(inside), len(inside)]


def one_run(name: str, backend: str, seed: int) -> list[float] | None:
    scenario = bench.scenario(name)
    scene = simulate(scenario, rng=seed)
    if scene.truth.empty:  # it would score 0, and flatter every filter
        return None
    model = scenario.variants.get("gaussian", scenario.model) if backend == "gm" else scenario.model
    tracker = bench.make_filter(backend, model.replace({"smc.particles": PARTICLES}), seed + 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        tracker.run(scene.scans.points[:3]).tracks()  # loads the kernels
        result, filtering = bench.timed(tracker.run, scene.scans)
        caught.clear()
        tracks, tracking = bench.timed(result.tracks)
    rows = [(tracks["time"] == label).to_numpy() for label in scene.scans.labels]
    states = tracks[list(model.state_columns)].to_numpy()
    online = [scan.states for scan in result.history], [scan.covariances for scan in result.history]
    smoothed = [states[own] for own in rows], [result.track_covariances[own] for own in rows]
    scores = [value for pair in (online, smoothed) for value in judged(*pair, scene, scenario.cutoff)]
    return [*scores, filtering, tracking, bool(caught)]


def row(name: str, backend: str, runs: int, jobs: int) -> list[str]:
    tasks = (joblib.delayed(one_run)(name, backend, FIRST_SEED + 2 * run) for run in range(runs))
    table = np.array([scores for scores in joblib.Parallel(jobs)(tasks) if scores]).T
    _, held, matched, _, tracks_held, tracks_matched, filtering, tracking, warned = table.sum(axis=1)
    shares = [f"{a / max(b, 1):.1%}" for a, b in ((held, matched), (tracks_held, tracks_matched))]
    errors, worse = map(bench.with_error, table[[0, 3]]), (table[3] > table[0]).sum()
    cost = f"{tracking / table.shape[1]:.2f} ({tracking / filtering:.1f})"
    return [f"`{name}`", backend, *errors, f"{worse} of {table.shape[1]}", f"{warned:.0f}", *shares, cost]


def lost(result: Result, scene: Simulation) -> set[int]:
    followed: dict[int, list[bool]] = {}
    for scan, truth, ids in zip(result.history, scene.truth_states, scene.truth_ids, strict=True):
        near = match(scan.states[:, :2], truth[:, :2], 50)[1]
        for index, target in enumerate(ids):
            followed.setdefault(target, []).append(index in near)
    return {target for target, flags in followed.items() if not any(flags[-LAST_SCANS:])}


def losses(seed: int) -> list[int]:
    scene = simulate("paper", rng=seed)
    with warnings.catch_warnings(action="ignore", category=TrackingWarning):
        gm, smc = (
            lost(bench.make_filter(b, scene.model, seed + 1).run(scene.scans), scene) for b in ("gm", "smc")
        )
    return [len(smc - gm), len(gm - smc), len(gm & smc)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="+", choices=bench.SCENARIOS, default=bench.SCENARIOS)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--paper-runs", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    header = ["scenario", "backend", "estimates", "tracks", "runs where tracks lose", "runs warned"]
    header += ["estimates' coverage", "tracks' coverage", "tracks' CPU s (times the filter's)"]
    rows = (row(name, b, options.runs, options.jobs) for name in options.scenarios for b in ("gm", "smc"))
    bench.print_table(header, rows)
    seeds = range(FIRST_SEED, FIRST_SEED + 2 * options.paper_runs, 2)
    counts = np.sum(joblib.Parallel(options.jobs)(map(joblib.delayed(losses), seeds)), axis=0)
    print(f"Targets lost in {len(seeds)} runs of paper")
    bench.print_table(["by particles alone", "by the mixture alone", "by both"], [counts])
