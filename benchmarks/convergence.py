"""How far each filter is from the true posterior of one target with hard dynamics.

The reference is a plain bootstrap filter with very many particles. The distance is the Wasserstein distance
between the marginals of a column, over that column's standard deviation, averaged over columns and scans.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import bench
import numpy as np
from scipy.stats import norm

from comparisons import Simulation, simulate
from cphd import Filter, Model, TrackingWarning
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

SCANS = 40
LEVELS = (np.arange(2000) + 0.5) / 2000  # of the quantiles that are compared
Motion = Callable[[np.ndarray, float], np.ndarray]


class Scene(NamedTuple):
    motion: Motion
    step: float
    noise_std: list[float]
    sensor: Callable[[np.ndarray], np.ndarray]
    sensor_std: float
    mean: list[float]
    std: list[float]


class Sample(NamedTuple):
    weights: np.ndarray  # (n,)
    states: np.ndarray  # (n, d)


def integrated(derivative: Callable[..., list], substeps: int) -> Motion:
    """By the midpoint rule."""

    def motion(states: np.ndarray, dt: float) -> np.ndarray:
        columns = states.T
        for _ in range(substeps):
            middle = columns + dt / substeps / 2 * np.array(derivative(*columns))
            columns = columns + dt / substeps * np.array(derivative(*middle))
        return columns.T

    return motion


def lorenz(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list:
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def pendulum(angle: np.ndarray, rate: np.ndarray, gravity: np.ndarray) -> list:
    return [rate, -gravity * np.sin(angle), np.zeros_like(gravity)]


def ikeda(states: np.ndarray, dt: float) -> np.ndarray:
    field = states[:, 0] + 1j * states[:, 1]
    field = 1 + 0.9 * field * np.exp(1j * (0.4 - 6 / (1 + abs(field) ** 2)))
    return np.column_stack([field.real, field.imag])


def first_column(states: np.ndarray) -> np.ndarray:
    return states[:, :1]


def sine(states: np.ndarray) -> np.ndarray:
    return np.sin(states[:, :1])


SCENES = {
    "Lorenz-63": Scene(
        integrated(lorenz, 10), 0.25, [0.3] * 3, first_column, 1.4, [1.5, -1.5, 25.5], [1.4] * 3
    ),
    "Ikeda": Scene(ikeda, 1.0, [0.02] * 2, first_column, 0.2, [0.5, 0.0], [0.2] * 2),
    "pendulum": Scene(
        integrated(pendulum, 5), 0.5, [1e-4, 1e-3, 0], sine, 0.1, [1.5, 0, 1], [0.3, 0.3, 0.15]
    ),
}


def model_of(scene: Scene) -> Model:
    return Model.from_dict(
        {
            "time": {"step": scene.step, "start": 0, "end": SCANS * scene.step},
            "motion": {
                "kind": "function",
                "function": scene.motion,
                "columns": ["x", "y", "z"][: len(scene.mean)],
                "noise_std": scene.noise_std,
                "survival_probability": 1,
            },
            "sensor": {
                "kind": "function",
                "function": scene.sensor,
                "columns": ["reading"],
                "noise_std": scene.sensor_std,
                "detection_probability": 1,
            },
            "initial": [{"kind": "gaussian", "existence": 1, "mean": scene.mean, "std": scene.std}],
        }
    )


def bootstrap(scene: Scene, simulation: Simulation, count: int, seed: int) -> Iterator[Sample]:
    """The filter of Gordon, Salmond and Smith, with systematic resampling."""
    rng = np.random.default_rng(seed)
    states = rng.normal(scene.mean, scene.std, (count, len(scene.mean)))
    for points in simulation.scans.points:
        states = rng.normal(scene.motion(states, scene.step), scene.noise_std)
        log_weights = -(((points[0, 0] - scene.sensor(states)[:, 0]) / scene.sensor_std) ** 2) / 2
        weights = np.exp(log_weights - log_weights.max())
        yield Sample(weights, states)
        states = states[at_levels(weights, (rng.random() + np.arange(count)) / count)]


def at_levels(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The indices at which the cumulative share of the weights reaches each level."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, levels * cumulative[-1])


def intensities(tracker: Filter, simulation: Simulation) -> Iterator:
    for time, points in zip(simulation.scans.times, simulation.scans.points, strict=True):
        tracker.step(time, points)
        yield tracker.intensity()


def quantiles(intensity: Sample) -> np.ndarray:
    """(d, levels). Gaussian components are first spread over evenly spaced points along each column."""
    rows = []
    for column, values in enumerate(intensity.states.T):
        weights = intensity.weights
        if (covariances := getattr(intensity, "covariances", None)) is not None:
            deviations = np.sqrt(covariances[:, column, column])
            values = (values[:, None] + deviations[:, None] * norm.ppf(LEVELS)).ravel()
            weights = np.repeat(weights, len(LEVELS))
        order = np.argsort(values)
        rows.append(values[order[at_levels(weights[order], LEVELS)]])
    return np.array(rows)


def filters_of(scene: Scene, sizes: list[int]) -> dict[str, Callable[[Simulation, int], Iterator]]:
    model = model_of(scene)
    unsplit = model.replace({"gm.split": False})
    filters = {
        "mixture, `split = false`": lambda run, seed: intensities(GaussianCPHD(unsplit), run),
        "mixture": lambda run, seed: intensities(GaussianCPHD(model), run),
    }
    for size in sizes:
        filters[f"{size:,} particles"] = lambda run, seed, size=size: intensities(
            ParticleCPHD(model, rng=seed, particles=size), run
        )
        filters[f"plain bootstrap, {size:,}"] = lambda run, seed, size=size: bootstrap(scene, run, size, seed)
    return filters


def cells(scene: Scene, sizes: list[int], runs: int, reference_size: int) -> dict[str, str]:
    """For each filter, its distance and its median CPU time."""
    filters = filters_of(scene, sizes)
    distances: dict[str, list[float]] = {name: [] for name in filters}
    costs: dict[str, list[float]] = {name: [] for name in filters}
    for run in range(runs):
        simulation = simulate(model_of(scene), rng=3 * run)
        reference = np.array([*map(quantiles, bootstrap(scene, simulation, reference_size, 3 * run + 1))])
        deviations = np.sqrt(reference.var(axis=2).mean(axis=0))  # (d,)
        for name, start in filters.items():
            found, seconds = bench.timed(list, start(simulation, 3 * run + 2))
            gaps = abs(np.array([*map(quantiles, found)]) - reference)  # (scans, d, levels)
            distances[name].append((gaps.mean(axis=2) / deviations).mean())
            costs[name].append(1000 * seconds / SCANS)
    return {
        name: f"{bench.with_error(distances[name], 3)} ({np.median(costs[name]):.1f})" for name in filters
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=list(SCENES))
    parser.add_argument("--particles", nargs="+", type=int, default=[3000, 30_000])
    parser.add_argument("--reference", type=int, default=300_000)
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TrackingWarning)  # a lost target shows in the distance
    columns = [
        cells(SCENES[name], options.particles, options.runs, options.reference) for name in options.scenes
    ]
    print(f"Distance, as mean ± standard error of {options.runs} runs (CPU milliseconds per scan)\n")
    rows = ([name, *(column[name] for column in columns)] for name in columns[0])
    bench.print_table(["filter", *options.scenes], rows)
