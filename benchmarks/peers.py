"""Time Stone Soup's PHD filters and ours on the same scans of the paper's scenario.

Needs the `stonesoup` extra, and about a minute for each run.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import bench
import numpy as np
import stonesoup
from stonesoup_peers import MixturePeer, ParticlePeer

from comparisons import Simulation, load_scenario, ospa, simulate
from cphd import Filter, TrackingWarning

PAIRS = {
    "gm": ("Stone Soup GM-PHD, k-d trees", MixturePeer, "cphd mixture, zip spawning"),
    "smc": (
        "Stone Soup SMC-PHD, 10,000 + 5,000 particles",
        ParticlePeer,
        "cphd 2,000 particles, zip spawning",
    ),
}


def mean_ospa(estimates: list[np.ndarray], simulation: Simulation, cutoff: float) -> float:
    pairs = zip(estimates, simulation.truth_states, strict=True)
    return float(np.mean([ospa(ours[:, :2], truth[:, :2], cutoff=cutoff) for ours, truth in pairs]))


def filtered(tracker: Filter, simulation: Simulation) -> list[np.ndarray]:
    return [scan.states for scan in tracker.run(simulation.scans.points).history]


def followed(tracker: Filter, simulation: Simulation) -> list[np.ndarray]:
    live, scans = tracker.live(3), simulation.scans
    reported = [scan for given in zip(scans.times, scans.points, strict=True) for scan in live.step(*given)]
    return [scan.states for scan in reported + live.flush()]


def timings(method: Callable, tracker: Filter, simulation: Simulation, least: float) -> list[float]:
    """One of our runs is too short to time well, so they are repeated for `least` seconds."""
    seconds: list[float] = []
    while sum(seconds) < least:
        seconds.append(bench.timed(method, tracker, simulation)[1])
    return seconds


def rows(runs: int, scans: int, least: float) -> Iterator[list[str]]:
    paper = load_scenario("paper")
    warm_up, *simulations = (
        simulate(paper.with_model(paper.model.replace({"time.end": end})), rng=seed)
        for seed, end in enumerate([2, *[scans] * runs])
    )
    for backend, (peer_name, peer, our_name) in PAIRS.items():
        tracker = bench.make_filter(backend, paper.variants["zip"])
        methods = {our_name: filtered, "the same, as live tracks at lag 3": followed}
        for method in methods.values():
            method(tracker, simulations[0])
        peer(paper.variants["birth"], warm_up.scans).run()
        results: dict[str, list] = {name: [] for name in (peer_name, *methods)}
        for simulation in simulations:
            # Ours is timed on both sides of the peer, so that a machine's changing speed falls on both.
            before = {name: timings(method, tracker, simulation, least) for name, method in methods.items()}
            estimates, seconds = bench.timed(peer(paper.variants["birth"], simulation.scans).run)
            results[peer_name].append((seconds, mean_ospa(estimates, simulation, paper.cutoff)))
            for name, method in methods.items():
                seconds = np.mean(before[name] + timings(method, tracker, simulation, least))
                results[name].append(
                    (seconds, mean_ospa(method(tracker, simulation), simulation, paper.cutoff))
                )
        baseline = np.mean(results[peer_name], axis=0)[0]
        for name, measured in results.items():
            times, errors = np.transpose(measured)
            yield [
                name,
                f"{1000 * times.mean():,.1f}",
                f"{baseline / times.mean():,.0f}",
                bench.with_error(errors),
            ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scans", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TrackingWarning)  # a lost target shows in the OSPA
    print(f"{options.runs} runs of {options.scans} scans; Stone Soup {stonesoup.__version__}\n")
    header = ["filter", "CPU ms per run", "times as fast as the peer", "position OSPA (m)"]
    bench.print_table(header, rows(options.runs, options.scans, options.seconds))
