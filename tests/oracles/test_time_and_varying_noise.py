"""Functions of the time, noise that depends on the state, and bounds, against filterpy and against grids."""

import numpy as np
import pytest
from scipy.stats import norm

import cphd
from comparisons import load_scenario, simulate
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

SEEDS = 12


def push(time):
    return np.sin(time / 3)


def matrices(dt):
    return np.array([[1, dt], [0, 1]]), np.array([[dt**2 / 2], [dt]])


def pushed(states, dt, time):
    transition, control = matrices(dt)
    return states @ transition.T + control.ravel() * push(time)


def gusts(states, dt, time):
    return np.tile([0.1 * dt, 0.3 + 0.2 * np.cos(time)], (len(states), 1))


def glare(states, time):
    return 0.5 + 0.05 * time


def cart_scene(regular):
    """The model, its detections, and filterpy's filtered and smoothed moments."""
    from filterpy.kalman import KalmanFilter

    times = 4 + (np.arange(1.0, 13) if regular else np.cumsum(np.linspace(0.2, 2.0, 12)))
    model = cphd.Model(
        time=cphd.Time(start=4, regular=regular),
        motion=cphd.FunctionMotion(
            function=pushed, columns=["x", "vx"], noise_std=gusts, survival_probability=1
        ),
        sensor=cphd.PositionSensor(noise_std=glare, detection_probability=1),
        initial=cphd.GaussianBirth(existence=1, mean=[0, 1], std=1),
    )
    # filterpy's smoother takes no input. So its state is the departure from the path that the input drives.
    driven, state, transitions, noises = [], np.array([0.0, 1.0]), [], []
    for start, dt in zip([4, *times], np.diff(times, prepend=4), strict=False):
        transition, control = matrices(dt)
        state = transition @ state + control.ravel() * push(start)
        driven.append(state)
        transitions.append(transition)
        noises.append(np.diag(gusts([state], dt, start)[0] ** 2))
    driven = np.array(driven)
    departures = np.sin(times / 2)
    kalman = KalmanFilter(2, 1)
    kalman.x, kalman.H = np.zeros(2), np.eye(1, 2)
    means, covariances, *_ = kalman.batch_filter(
        departures, Fs=transitions, Qs=noises, Rs=[glare(None, time) ** 2 for time in times]
    )
    smoothed, smoothed_covariances, *_ = kalman.rts_smoother(means, covariances, transitions, noises)
    detections = np.column_stack([times, driven[:, 0] + departures])
    return model, detections, (driven + means, covariances), (driven + smoothed, smoothed_covariances)


@pytest.mark.parametrize("regular", [True, False])
def test_a_varying_input_and_noise_give_filterpys_filter_and_smoother(regular):
    model, detections, filtered, smoothed = cart_scene(regular)
    result = GaussianCPHD(model).run(detections)
    assert result.estimates[["x", "vx"]].to_numpy() == pytest.approx(filtered[0], abs=1e-9)
    assert np.vstack([scan.covariances for scan in result.history]) == pytest.approx(filtered[1], abs=1e-9)
    assert result.tracks()[["x", "vx"]].to_numpy() == pytest.approx(smoothed[0], abs=1e-9)
    assert result.track_covariances == pytest.approx(smoothed[1], abs=1e-9)
    assert result.live(0)[["x", "vx"]].to_numpy() == pytest.approx(filtered[0], abs=1e-9)


def assert_within_errors(runs, exact, largest_error):
    """Seven standard errors, as they are estimated from few runs and there are many comparisons."""
    errors = np.std(runs, axis=0, ddof=1) / len(runs) ** 0.5
    assert np.all(abs(np.mean(runs, axis=0) - exact) < 7 * errors)
    assert errors.max() < largest_error


def test_particles_converge_to_that_filter_and_smoother():
    model, detections, filtered, smoothed = cart_scene(regular=False)
    results = [ParticleCPHD(model, rng=seed, particles=1500).run(detections) for seed in range(SEEDS)]
    assert_within_errors([each.estimates[["x", "vx"]] for each in results], filtered[0], 0.03)
    assert_within_errors([each.tracks()[["x", "vx"]] for each in results], smoothed[0], 0.05)


def grid_filter(model, points, edges):
    """The posterior's mean and mean square after each scan. The outer cells hold all that lies beyond."""
    grid = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
    states = grid[:, None]

    def cells(means, deviations):
        return np.diff(norm.cdf(edges, means, deviations), prepend=0, append=1)

    def value(given, *arguments):
        return given(*arguments) if callable(given) else given

    (initial,) = model.initial
    density = cells(initial.mean[0], initial.std)
    moments = []
    for start, point in enumerate(points):
        density = density @ cells(
            model.motion.function(states, 1, start), value(model.motion.noise_std, states)
        )
        density *= norm.pdf(
            point, model.sensor.function(states), value(model.sensor.noise_std, states)
        ).ravel()
        density /= density.sum()
        moments.append([density @ grid, density @ grid**2])
    return np.array(moments)


def moments_of(tracker, points):
    moments = []
    for time, point in enumerate(points, 1):
        tracker.step(time, [[point]])
        intensity = tracker.intensity()
        squares = intensity.states.ravel() ** 2
        if intensity.covariances is not None:
            squares += intensity.covariances.ravel()
        moments.append([intensity.weights @ intensity.states.ravel(), intensity.weights @ squares])
    return np.array(moments)


def lone_target(function, motion_std, measure, sensor_std, mean, **motion_keys):
    return cphd.Model(
        time=cphd.Time(start=0, end=8),
        motion=cphd.FunctionMotion(
            function=function, columns=["x"], noise_std=motion_std, survival_probability=1, **motion_keys
        ),
        sensor=cphd.FunctionSensor(
            function=measure, columns=["z"], noise_std=sensor_std, detection_probability=1
        ),
        initial=cphd.GaussianBirth(existence=1, mean=[mean], std=0.5),
    )


def revert(states, dt, time):
    return 0.2 + 0.8 * states


GROWTH = load_scenario("growth").model
SCENES = {
    "growth": (
        lone_target(GROWTH.motion.function, GROWTH.motion.noise_std, GROWTH.sensor.function, 1.0, 0.1),
        [4.0, 9.5, 0.3, 6.1, 1.2, 14.0, 12.5, 0.8],
        np.linspace(-40, 40, 1201),
    ),
    "multiplicative noise": (
        lone_target(revert, lambda x: 0.05 + 0.3 * abs(x), lambda x: x, 0.5, 2.0),
        [2.3, 1.1, 2.9, 3.0, 1.5, 0.4, 0.9, 1.0],
        np.linspace(-4, 9, 1201),
    ),
    "stochastic volatility": (
        lone_target(revert, 0.6, lambda x: 0 * x, lambda x: np.exp(x / 2), 0.0),
        [0.1, -3.0, 4.0, 0.5, -0.2, 0.1, 6.0, -1.0],
        np.linspace(-6, 8, 1201),
    ),
    "a bound": (
        lone_target(revert, 0.6, lambda x: x, 0.4, 0.2, bounds={"x": [0, np.inf]}),
        [0.1, -0.5, 0.0, 0.9, -0.3, -0.6, 0.2, 1.5],
        np.linspace(0, 6, 1201),
    ),
}


@pytest.mark.parametrize("name", SCENES)
def test_particles_match_a_grid(name):
    model, points, edges = SCENES[name]
    exact = grid_filter(model, points, edges)
    runs = [moments_of(ParticleCPHD(model, rng=seed, particles=4000), points) for seed in range(SEEDS)]
    scales = np.sqrt(exact[:, 1:]) ** [1, 2]
    assert_within_errors(np.array(runs) / scales, exact / scales, 0.03)


@pytest.mark.parametrize("name", ["growth", "multiplicative noise", "stochastic volatility"])
def test_the_mixture_matches_a_grid(name):
    model, points, edges = SCENES[name]
    exact = grid_filter(model, points, edges)
    fine = model.replace({"gm.split": 1e-5, "gm.merge": 0.1, "gm.max_components": 2000, "gm.prune": 1e-9})
    ours = moments_of(GaussianCPHD(fine), points)
    deviations = np.sqrt(exact[:, 1] - exact[:, 0] ** 2)
    assert np.all(abs(ours[:, 0] - exact[:, 0]) < 0.1 * deviations)
    assert np.sqrt(ours[:, 1] - ours[:, 0] ** 2) == pytest.approx(deviations, rel=0.1)


MOTIONS = {
    "constant_velocity": {},
    "random_walk": {},
    "coordinated_turn": {"turn_rate_std": 0.01},
    "linear": {"columns": ["x", "y"], "transition": [[1, 0.2], [0, 0.9]]},
    "function": {"columns": ["x", "y"], "function": np.tanh},
}


@pytest.mark.parametrize("kind", MOTIONS)
def test_a_function_that_gives_constant_noise_changes_nothing(kind):
    motion = {"kind": kind, "noise_std": [0.3, 0.5], "survival_probability": 0.95, **MOTIONS[kind]}
    unseen = {"constant_velocity": ["vx", "vy"], "coordinated_turn": ["vx", "vy", "turn_rate"]}.get(kind)
    model = cphd.Model(
        time=cphd.Time(start=0, end=9, regular=False),
        motion=motion,
        sensor=cphd.PositionSensor(noise_std=[0.2, 0.4], detection_probability=0.9),
        clutter=cphd.Clutter(rate=1, region={"x": (-9, 9), "y": (-9, 9)}),
        initial=cphd.UniformBirth(rate=3, std=unseen and dict.fromkeys(unseen, 0.1)),
        gm={"split": False},
    )
    detections = simulate(model, rng=1).detections.query("time % 3 != 0")
    varying = model.replace(
        {"motion.noise_std": lambda states: [[0.3, 0.5]], "sensor.noise_std": lambda states: [[0.2, 0.4]]}
    )
    ours, plain = (GaussianCPHD(each).run(detections) for each in (varying, model))
    assert ours.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert ours.estimates.to_numpy() == pytest.approx(plain.estimates.to_numpy(), abs=1e-6)


def test_the_simulator_draws_each_noise_at_its_own_state_and_time():
    model = cphd.Model(
        time=cphd.Time(start=10, step=2, end=14),
        motion=cphd.ConstantVelocity(
            dimensions=1,
            noise_std=lambda states, dt, time: 0.01 * time * states[:, 0],
            survival_probability=1,
        ),
        sensor=cphd.PositionSensor(
            noise_std=lambda states, time: 0.0 * states[:, 0], detection_probability=1
        ),
        initial=cphd.GaussianBirth(rate=4000, mean=[20, 0], std=[5, 0]),
    )
    truth = simulate(model, rng=0).truth
    before, after = (truth[truth["time"] == time].set_index("id") for time in (12, 14))
    accelerations = (after["vx"] - before["vx"]) / 2
    assert np.var(accelerations / (0.12 * before["x"])) == pytest.approx(1, abs=5 * (2 / len(before)) ** 0.5)
    assert (after["x"] - before["x"] - 2 * before["vx"]).to_numpy() == pytest.approx(
        2 * accelerations.to_numpy()
    )

    still = model.replace({"motion.noise_std": 0, "initial.0.std": 0})
    scene = simulate(still.replace({"sensor.noise_std": lambda states, time: states[:, 0] / time}), rng=0)
    for time, points in scene.detections.groupby("time")["x"]:
        assert np.var(points) / (20 / time) ** 2 == pytest.approx(1, abs=5 * (2 / len(points)) ** 0.5)


def test_a_uniform_birth_gets_the_noise_of_its_own_place():
    model = cphd.Model(
        motion=cphd.RandomWalk(dimensions=1, noise_std=1, survival_probability=1),
        sensor=cphd.PositionSensor(noise_std=lambda states: 0.01 * states, detection_probability=1),
        clutter=cphd.Clutter(rate=0, region={"x": (0, 1000)}),
        initial=cphd.UniformBirth(rate=2),
    )
    for tracker in (GaussianCPHD(model), ParticleCPHD(model, rng=0, particles=8000)):
        deviations = np.sort(tracker.step(1, [[100], [700]]).covariances.ravel()) ** 0.5
        assert deviations == pytest.approx([1, 7], rel=5 / (2 * 4000) ** 0.5)
