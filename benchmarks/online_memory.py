"""Memory and time per scan while `step` takes in a long stream."""

import argparse
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import bench

from comparisons import simulate
from cphd import Model

EPISODE = 1000  # scans simulated at a time, so that the stream itself takes no growing memory
REPORTS = 5

# About seven targets at a time. They keep dying, spawning and being born, so new ids never stop.
MODEL = Model.from_dict(
    {
        "motion": {"kind": "random_walk", "noise_std": 5.0, "survival_probability": 0.98},
        "sensor": {"kind": "position", "noise_std": 3.0, "detection_probability": 0.9},
        "clutter": {"rate": 10.0, "region": {"x": [0, 1000], "y": [0, 1000]}},
        "spawn": {"kind": "bernoulli", "probability": 0.005, "components": [{"std": 10}]},
        "birth": [{"kind": "uniform", "rate": 0.1}],
        "smc": {"particles": 2000},
    }
)


def measure(backend: str, scans: int, lag: int | None) -> list[list[str]]:
    tracker, rows, done, newest = bench.make_filter(backend, MODEL), [], 0, 0
    step = (lambda *scan: [tracker.step(*scan)]) if lag is None else tracker.live(lag).step
    for report in range(1, REPORTS + 1):
        first, seconds, until = done, 0.0, scans * report // REPORTS
        while done < until:
            episode = simulate(MODEL.replace({"time.end": min(EPISODE, until - done)}), rng=done)
            started = time.process_time()
            for points in episode.scans.points:
                done += 1
                for scan in step(done, points):
                    newest = scan.ids.max(initial=newest)
            seconds += time.process_time() - started
        cost = [f"{bench.peak_megabytes():.1f}", f"{1000 * seconds / (done - first):.2f}"]
        rows.append([backend, f"{done:,}", f"{newest:,}", *cost])
    return rows


def rows(scans: int, backends: list[str], lag: int | None) -> Iterator[list[str]]:
    for backend in backends:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            yield from process.submit(measure, backend, scans, lag).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=100_000)
    parser.add_argument("--backends", nargs="+", default=["gm", "smc"])
    parser.add_argument("--lag", type=int, help="of live tracks; without it, the filter alone")
    options = parser.parse_args()
    header = ["backend", "scans so far", "highest id", "peak MB", "CPU ms per scan"]
    bench.print_table(header, rows(max(REPORTS, options.scans), options.backends, options.lag))
