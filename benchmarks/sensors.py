"""What Doppler, noise by row and a negative binomial count of clutter gain over a model that ignores them."""

import argparse
import warnings
from collections.abc import Callable

import bench
import numpy as np
import pandas as pd

from comparisons import score, simulate
from cphd import Model, TrackingWarning

CUTOFF = 500
RADAR = Model.from_dict(
    {
        "time": {"start": 0, "step": 4, "end": 160},
        "motion": {"kind": "constant_velocity", "noise_std": 1, "survival_probability": 0.99},
        "sensor": {
            "kind": "range_bearing",
            "angle_unit": "degrees",
            "noise_std": {"range": 20, "bearing": 0.3},
            "detection_probability": 0.85,
        },
        "clutter": {"rate": 300, "region": {"range": [0, 30e3], "bearing": [-180, 180]}},
        "birth": [{"kind": "gaussian", "rate": 0.1, "mean": [0, 12e3, 0, 0], "std": [3e3, 3e3, 50, 50]}],
        "initial": [{"kind": "gaussian", "rate": 5, "mean": [0, 12e3, 0, 0], "std": [3e3, 3e3, 50, 50]}],
    }
)
DOPPLER = RADAR.replace(
    {"sensor.range_rate": True, "sensor.noise_std.range_rate": 1, "clutter.region.range_rate": [-200, 200]}
)
CALM = RADAR.replace({"clutter.rate": 30})
BURSTS = CALM.replace({"clutter.variance": 9000})
BY_ROW = CALM.replace({"sensor.noise_columns": {"range": "std_range", "bearing": "std_bearing"}})
GOOD_SHARE = 0.7  # of the rows, whose noise is a third of the model's; the others make up its variance


def with_uneven_noise(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """From detections with no noise."""
    poor = ((1 - GOOD_SHARE / 9) / (1 - GOOD_SHARE)) ** 0.5
    factors = np.where(rng.random(len(table)) < GOOD_SHARE, 1 / 3, poor)
    for name, std in CALM.sensor.noise_std.items():
        table[f"std_{name}"] = std * factors
        table[name] += std * factors * rng.standard_normal(len(table))
    return table


# The world that is drawn, what is then done to its detections, and the models without and with the feature.
CASES: dict[str, tuple[Model, Callable | None, Model, Model]] = {
    "Doppler, among 300 false plots": (DOPPLER, None, RADAR, DOPPLER),
    "noise by row": (CALM.replace({"sensor.noise_std": 0}), with_uneven_noise, CALM, BY_ROW),
    "clutter of mean 30 and variance 9,000": (BURSTS, None, CALM, BURSTS),
}


def row(name: str, backend: str, runs: int) -> list[str]:
    world, change, *models = CASES[name]
    errors = np.empty((runs, 2, 2))  # estimates and tracks; without and with
    for run in range(runs):
        rng = np.random.default_rng(run)
        scene = simulate(world, rng=rng)
        table = change(scene.detections, rng) if change else scene.detections
        for side, model in enumerate(models):
            result = bench.make_filter(backend, model, run).run(table)
            for kind, found in enumerate((result.estimates, result.tracks())):
                errors[run, kind, side] = score(found, scene.truth, cutoff=CUTOFF)["ospa_position"]
    return [name, backend, *map(bench.with_error, errors.reshape(runs, 4).T)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TrackingWarning)
    header = ["case", "backend", "estimates, without", "with", "tracks, without", "with"]
    bench.print_table(
        header, (row(name, backend, options.runs) for name in CASES for backend in ("gm", "smc"))
    )
