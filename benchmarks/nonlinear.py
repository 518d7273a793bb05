"""What a scan costs on particles with a nonlinear sensor, in time and in calls of that sensor's function."""

import argparse
import warnings

import bench
import numpy as np

from comparisons import score, simulate
from cphd import TrackingWarning
from cphd.models.compiled import compile_model

FIRST_SEED = 70_000  # no setting was chosen on these
CALLS = 20


def row(name: str, particles: int, runs: int) -> list[str]:
    scenario = bench.scenario(name)
    model = scenario.model.replace({"smc.particles": particles})
    measure, measured = compile_model(model).primary_sensor.measurement.measure, []
    for seed in range(FIRST_SEED - 2, FIRST_SEED + 2 * runs, 2):  # the first is a warm-up
        scene = simulate(scenario, rng=seed)
        if scene.truth.empty:
            continue
        result, seconds = bench.timed(bench.make_filter("smc", model, seed + 1).run, scene.scans)
        states = scene.truth[list(model.state_columns)].sample(particles, replace=True, random_state=seed)
        call = np.mean([bench.timed(measure, states.to_numpy(), 0.0)[1] for _ in range(CALLS)])
        each = seconds / len(result.history)
        error = score(result.estimates, scene.truth, cutoff=scenario.cutoff)["ospa_position"]
        measured.append([1000 * each, each / call, error])
    cost, calls, errors = np.transpose(measured[1:])
    return [f"`{name}`", f"{np.median(cost):.1f}", f"{np.median(calls):.1f}", bench.with_error(errors)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="+", default=["seabed", "turning", "deployment"])
    parser.add_argument("--particles", type=int, default=4000)
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TrackingWarning)
    rows = (row(name, options.particles, options.runs) for name in options.scenarios)
    bench.print_table(["scenario", "CPU ms a scan", "in calls of the sensor", "OSPA"], rows)
