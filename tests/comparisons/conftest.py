import numpy as np
import pytest

from comparisons import Study
from comparisons.study.records import FilterEntry, Manifest, RunRecord, Settings, WorldEntry
from cphd import Model


@pytest.fixture(scope="session")
def small_model():
    """A dozen scans of a few targets that often spawn; every run draws its own truth."""
    return Model(
        time={"start": 0, "end": 12},
        motion={"kind": "constant_velocity", "noise_std": 1, "survival_probability": 0.98},
        sensor={"kind": "position", "noise_std": 5, "detection_probability": 0.95},
        clutter={"rate": 3, "region": {"x": [-500, 500], "y": [-500, 500]}},
        spawn={"kind": "bernoulli", "probability": 0.08, "components": [{"std": [10, 10, 8, 8]}]},
        initial=[{"kind": "gaussian", "existence": 1, "mean": [0, 0, 5, 5], "std": [10, 10, 2, 2]}],
        smc={"particles": 200},
    )


@pytest.fixture(scope="session")
def results_of():
    """A study's numbers, without the times, which no two executions share."""
    return lambda study: study.per_run.drop(columns="cpu_seconds")


@pytest.fixture(scope="session")
def made_up_study():
    """A study from, per model name or number of particles, each run's or scan's score, and its ms.

    `totals` has, for each run, the whole run's scores by name, which all filters share.
    """

    def make(filters, *, metric="ospa_position", recorded=False, events=None, totals=None):
        given = [np.asarray(values, float) for values, _ in filters.values()]
        scores = np.stack([v if v.ndim == 2 else np.repeat(v[:, None], 4, axis=1) for v in given], axis=1)
        runs, count, scans = scores.shape
        world = WorldEntry(
            settings={},
            description={},
            filters=[
                FilterEntry(backend="gm", model=name, settings={}, description={})
                if isinstance(name, str)
                else FilterEntry(backend="smc", model="m", settings={"smc.particles": name}, description={})
                for name in filters
            ],
            position_columns=["x"],
            velocity_columns=[],
            sensor_columns=["x"],
        )
        settings = Settings(
            name="made up",
            seed=0,
            cutoff=100,
            recorded=recorded,
            has_truth=metric != "log_likelihood",
            cphd_version="0",
            worlds=[world],
        )
        manifest = Manifest(
            fingerprint="f",
            settings=settings,
            runs=runs,
            units={},
            budget_ms=None,
            command="",
            environment={},
        )
        records = []
        for run in range(runs):
            failed = np.isnan(scores[run]).any(axis=1)
            arrays = {
                "times": np.arange(1.0, scans + 1),
                "time_labels": np.arange(1, scans + 1),
                "scores": scores[run, :, :, None],
                "cpu_seconds": np.where(failed, np.nan, [ms * scans / 1e3 for _, ms in filters.values()]),
                "events": np.zeros((scans, 3), int) if events is None else events[run],
                "delays": np.empty((count, 0)),
            }
            errors = ["broke" if flag else "" for flag in failed]
            own = totals[run] if totals else {}
            arrays["totals"] = np.tile(list(own.values()), (count, 1))
            records.append(RunRecord(0, run, run, errors, [[]] * count, [metric], arrays, totals=list(own)))
        return Study(manifest, records)

    return make
