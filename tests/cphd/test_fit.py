import numpy as np
import pytest
from scipy import stats

from comparisons import simulate
from cphd import InputError
from cphd.fitting.parameters import free_parameters
from gm_cphd import GaussianCPHD


def test_clutter_alone_gives_the_poisson_estimate_and_its_error(backend, plane):
    rng = np.random.default_rng(0)
    counts = rng.poisson(6, 300)
    model = plane.replace({"birth": None, "spawn": None, "initial.0.existence": 0})
    scans = [rng.uniform(0, 1000, (count, 2)) for count in counts]
    fit = backend(model).fit(scans, fixed=["motion", "sensor.detection_probability"])
    table, error = fit.parameters.set_index("parameter"), np.sqrt(counts.mean() / 300)
    rate = table.loc["clutter.rate"]
    assert rate["estimate"] == pytest.approx(counts.mean(), abs=error / 2)
    assert (rate["high"] - rate["low"]) / (2 * stats.norm.ppf(0.975)) == pytest.approx(error, rel=0.2)
    assert table["determined"].to_dict() == {"sensor.noise_std": False, "clutter.rate": True}
    assert fit.model.motion == model.motion


def test_a_start_three_times_off_recovers_what_the_data_determine(plane):
    crowd = {"kind": "gaussian", "mean": [500, 500, 0, 0], "std": [150, 150, 2, 2]}
    world = plane.replace(
        {
            "time.end": 100,
            "spawn.probability": 0.005,
            "birth": [{**crowd, "rate": 0.1}],
            "initial": [{**crowd, "rate": 12}],
        }
    )
    rough = {
        "motion.noise_std": 0.9,
        "motion.survival_probability": 0.97,
        "sensor.noise_std": 1 / 3,
        "sensor.detection_probability": 0.85,
        "clutter.rate": 6,
        "birth.0.rate": 0.3,
    }
    runs = []
    fit = GaussianCPHD(world.replace(rough)).fit(
        simulate(world, rng=0).scans, fixed=["spawn", "initial"], progress=lambda *state: runs.append(state)
    )
    true = {parameter.key: parameter.start for parameter in free_parameters(world, ())}
    determined = fit.parameters[fit.parameters["determined"]]
    assert {"motion.noise_std", "sensor.noise_std", "clutter.rate"} <= set(determined["parameter"])
    np.testing.assert_allclose(determined["estimate"], determined["parameter"].map(true), rtol=0.2)
    assert fit.log_likelihood > fit.start_log_likelihood == runs[0][1]
    assert runs[-1][0] == len(runs)


def test_named_noise_levels_and_profiles_are_parameters(plane):
    sensor = {
        "noise_std": {"x": 1, "y": 2},
        "detection_probability": {"kind": "radial", "peak": 0.9, "scale": 9},
    }
    model = plane.replace({"sensor": {"kind": "position", **sensor}})
    keys = [
        parameter.key for parameter in free_parameters(model, ["motion", "spawn", "birth", "clutter.rate"])
    ]
    assert keys == ["sensor.detection_probability.peak", "sensor.noise_std.x", "sensor.noise_std.y"]


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        (["clutter.rat"], "did you mean 'clutter.rate'"),
        (["motion", "sensor", "clutter", "spawn", "birth"], "nothing is left to fit"),
        ([], "3 scans are too few to fit, or hold no detection"),
    ],
)
def test_what_cannot_be_fitted_is_refused(plane, fixed, message):
    with pytest.raises(InputError, match=message):
        GaussianCPHD(plane).fit([[], [], []], fixed=fixed)


@pytest.mark.slow
def test_a_low_detection_probability_and_divisions_are_found_without_bias(dividing):
    world = dividing.replace({"time.end": 14, "sensor.detection_probability": 0.8, "initial.0.rate": 300})
    world = world.replace({"clutter": {"rate": 20, "region": {"x": [0, 1500], "y": [0, 1500]}}})
    rough = world.replace(
        {"sensor.detection_probability": 0.5, "spawn.probability": 0.008, "spawn.separation": 11}
    )
    table = GaussianCPHD(rough).fit(simulate(world, rng=0).scans).parameters.set_index("parameter")
    for key, true in [
        ("sensor.detection_probability", 0.8),
        ("spawn.probability", 0.025),
        ("spawn.separation", 16),
    ]:
        low, estimate, high, determined = table.loc[key, ["low", "estimate", "high", "determined"]]
        assert 2 * low - estimate < true < 2 * high - estimate  # about four standard errors
        assert determined or key == "spawn.probability"


def test_a_noise_that_heads_for_zero_is_undetermined_and_keeps_its_start(dividing):
    # Smooth paths have none of the jitter by which a random walk's sensor noise shows.
    times = np.arange(40)[:, None]
    scans = list(
        np.stack(
            [
                200 + np.arange(1, 6) * 20 * np.cos(times / 30),
                150 + np.arange(1, 6) * 20 * np.sin(times / 30),
            ],
            2,
        )
    )
    fit = GaussianCPHD(dividing.replace({"spawn": None, "time": None})).fit(scans)
    assert not fit.parameters.set_index("parameter")["determined"]["sensor.noise_std"]
    assert fit.model.sensor.noise_std == dividing.sensor.noise_std


def test_a_probability_that_depends_on_the_state_is_counted_and_the_rest_searched(dividing):
    fading = {"kind": "radial", "peak": 0.9, "scale": 2000}
    world = dividing.replace(
        {"sensor.detection_probability": fading, "spawn": None, "time.end": 30, "clutter.rate": 9}
    )
    fit = GaussianCPHD(world.replace({"clutter.rate": 3, "sensor.detection_probability.peak": 0.7})).fit(
        simulate(world, rng=0).scans, fixed=["motion", "initial"]
    )
    assert fit.model.clutter.rate == pytest.approx(9, abs=4 * (9 / 30) ** 0.5)
    low, estimate, high = fit.parameters.set_index("parameter").loc[
        "sensor.detection_probability.peak", ["low", "estimate", "high"]
    ]
    assert 2 * low - estimate < 0.9 < 2 * high - estimate and low > 0.7
