"""The tables of docs/choosing.md: accuracy and cost of each representation on each scenario.

Each backend is first tuned on runs of their own. All filters then see the same fresh runs.
"""

import argparse
import warnings
from typing import Any

import bench
import joblib
import numpy as np

from comparisons import Scenario, simulate
from comparisons.metrics import score_scans
from cphd import TrackingWarning
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

FEW, MANY = 500, 4000

Changes = dict[str, Any]
UNTUNED_MIXTURES: dict[str, Changes] = {
    "mixture, unsplit": {"gm.split": False},
    "mixture, extended": {"gm.form": "extended"},
    "mixture": {},
}
ROOMY = {"gm.prune": 1e-9, "gm.max_components": 500}
MIXTURE_TRIALS: list[Changes] = [
    {},
    {"gm.form": "extended"},
    {"gm.merge": 16.0},
    ROOMY,
    {**ROOMY, "gm.merge": 1.0},
    {"gm.merge": 0.25, "gm.max_components": 200},
    {"gm.split": 0.0002, "gm.max_components": 500},
]
PARTICLE_TRIALS: list[Changes] = [{}, {"smc.regularisation": 0.5}, {"smc.regularisation": 1.5}]

# Where Gaussians fit badly, the mixture may also adapt its model, as a skilled user would.
ADAPTATIONS: dict[str, list[Changes]] = {
    "gyre": [{"gm.merge": merge, "birth": [{"kind": "uniform", "rate": 0.02}]} for merge in (0.25, 1.0, 4.0)],
    "outliers": [
        {"sensor.noise_std": std, "sensor.detection_probability": chance}
        for std in (6.0, 8.0, 12.0)
        for chance in (0.8, 0.9)
    ],
}


def one_run(scenario: Scenario, filters: list[tuple[str, Changes]], seed: list[int]) -> list[list[float]]:
    """Each filter's mean position OSPA, and its CPU milliseconds per scan."""
    simulation, measured = simulate(scenario, rng=np.random.default_rng([*seed, 0])), []
    for backend, changes in filters:
        if backend == "gm":
            tracker = GaussianCPHD(scenario.variants.get("gaussian", scenario.model).replace(changes))
        else:
            tracker = ParticleCPHD(scenario.model.replace(changes), rng=np.random.default_rng([*seed, 1]))
        with warnings.catch_warnings(action="ignore", category=TrackingWarning):  # lost targets are scored
            tracker.run(simulation.scans.points[:2])  # loads the kernels
            result, seconds = bench.timed(tracker.run, simulation.scans)
        scores = score_scans(result.history, simulation.truth_states, scenario.model, scenario.cutoff)
        measured.append([scores["ospa_position"].mean(), 1000 * seconds / len(result.history)])
    return measured


def study(name: str, runs: int, tuning_runs: int, jobs: int) -> tuple[list[str], list[str]]:
    """The scenario's row of the accuracy table, and of the cost table."""
    scenario = bench.scenario(name)

    def measure(filters: list[tuple[str, Changes]], stream: int, count: int) -> np.ndarray:
        tasks = (joblib.delayed(one_run)(scenario, filters, [stream, run]) for run in range(count))
        return np.array(joblib.Parallel(jobs)(tasks)).T  # (2, filters, runs)

    def best(backend: str, trials: list[Changes], fixed: Changes) -> Changes:
        errors = measure([(backend, trial | fixed) for trial in trials], 1, tuning_runs)[0]
        gains = errors[0] - errors  # over the first trial, which changes nothing
        sure = gains.mean(axis=1) > gains.std(axis=1) / tuning_runs**0.5
        return trials[int((gains.mean(axis=1) * sure).argmax())]

    mixture = best("gm", MIXTURE_TRIALS + ADAPTATIONS.get(name, []), {})
    particles = best("smc", PARTICLE_TRIALS, {"smc.particles": FEW})
    filters = [("gm", changes) for changes in (*UNTUNED_MIXTURES.values(), mixture)]
    filters += [("smc", particles | {"smc.particles": count}) for count in (FEW, MANY)]
    errors, costs = measure(filters, 0, runs)
    tuned_mixture_errors = errors[len(UNTUNED_MIXTURES)]
    cutoff = f"{scenario.cutoff:g} {scenario.units.get('x', '')}".strip()
    label = f"`{name}` (c = {cutoff})"
    return (
        [
            label,
            *map(bench.with_error, errors),
            bench.with_error(errors[-1] - tuned_mixture_errors, sign="+"),
        ],
        [
            f"`{name}`",
            *(f"{cost:.2f}" for cost in costs.mean(axis=1)),
            describe(mixture),
            describe(particles),
        ],
    )


def describe(changes: Changes) -> str:
    words = {"birth": "added uniform birth"}
    parts = [words.get(key) or f"`{key.partition('.')[2]}` {value}" for key, value in changes.items()]
    return ", ".join(parts) or "no change"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="+", choices=bench.SCENARIOS, default=bench.SCENARIOS)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--tuning-runs", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    rows = [study(name, options.runs, options.tuning_runs, options.jobs) for name in options.scenarios]
    header = ["scenario", *UNTUNED_MIXTURES, "tuned mixture"]
    header += [f"{FEW:,} particles", f"{MANY:,} particles"]
    print(f"Position OSPA, mean ± standard error of {options.runs} runs\n")
    bench.print_table([*header, f"{MANY:,} particles minus tuned mixture"], [row[0] for row in rows])
    print("CPU milliseconds per scan, and the settings that tuning chose\n")
    bench.print_table([*header, "mixture's tuning", "particles' tuning"], [row[1] for row in rows])
