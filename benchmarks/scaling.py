"""Time, memory and count error as the number of targets grows at constant density, with spawning."""

import argparse
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import bench
import numpy as np

from comparisons import simulate
from cphd import Model

SPACING = 100.0  # one target to each square of this side


def crowd(targets: int, scans: int) -> Model:
    """Each scan 1% of the targets die, and daughters and births each make up half of that."""
    side = SPACING * targets**0.5
    anywhere = {"kind": "uniform", "std": 2.0}
    return Model.from_dict(
        {
            "time": {"start": 0, "end": scans},
            "motion": {"kind": "constant_velocity", "noise_std": 0.5, "survival_probability": 0.99},
            "sensor": {"kind": "position", "noise_std": 1.0, "detection_probability": 0.95},
            "clutter": {"rate": 0.2 * targets, "region": {"x": [0, side], "y": [0, side]}},
            "spawn": {
                "kind": "zero_inflated_poisson",
                "probability": 0.0025,
                "rate": 2.0,
                "components": [{"std": [3, 3, 2, 2]}],
            },
            "birth": [{**anywhere, "rate": 0.005 * targets}],
            "initial": [{**anywhere, "rate": targets}],
        }
    )


def measure(backend: str, targets: int, scans: int, repeats: int) -> tuple[float, float, float]:
    """The least CPU seconds of the repeats, peak megabytes, and the mean relative error of the MAP count."""
    small = crowd(100, 3)
    bench.make_filter(backend, small).run(simulate(small, rng=1).scans.points)
    simulation = simulate(crowd(targets, scans), rng=0)
    tracker = bench.make_filter(backend, simulation.model)

    def counts() -> list[int]:
        return [scan.updated.mode for scan in tracker.run(simulation.scans.points).history]

    found, seconds = min((bench.timed(counts) for _ in range(repeats)), key=lambda timing: timing[1])
    true = np.array([len(states) for states in simulation.truth_states])
    return seconds, bench.peak_megabytes(), float(np.mean(abs(found - true) / true))


def rows(sizes: list[int], scans: int, repeats: int) -> Iterator[list[str]]:
    for backend in ("gm", "smc"):
        first = None
        for targets in sizes:
            # A fresh process, so that the peak is this case's own.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds, megabytes, error = process.submit(measure, backend, targets, scans, repeats).result()
            first = first or seconds
            cost = [f"{1000 * seconds / scans:.1f}", f"{seconds / first:.1f}", f"{megabytes:.0f}"]
            yield [backend, f"{targets:,}", *cost, f"{error:.2%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, nargs="+", default=[500, 5000])
    parser.add_argument("--scans", type=int, default=30)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    header = ["backend", "targets", "CPU ms per scan", "time ratio", "peak MB", "mean absolute count error"]
    bench.print_table(header, rows(options.targets, options.scans, options.repeats))
