"""Nonlinear parts against filterpy, scipy, conservation laws and a simulated branching process."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy import stats
from scipy.integrate import solve_ivp

from comparisons import load_scenario, simulate
from cphd import Model
from cphd.models.compiled import compile_model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

F = np.kron([[1, 1], [0, 1]], np.eye(2))
Q = np.kron([[0.25, 0.5], [0.5, 1]], np.eye(2))
START, SPREAD = np.array([60.0, 80, -4, 3]), np.diag([100.0, 100, 4, 4])
ONE_TARGET = Model.from_dict(
    {
        "time": {"end": 20},
        "motion": {"kind": "constant_velocity", "noise_std": 1, "survival_probability": 1},
        "sensor": {"kind": "position", "noise_std": 2, "detection_probability": 1},
        "initial": [{"kind": "gaussian", "existence": 1, "mean": START, "covariance": SPREAD}],
    }
)
RADAR = ONE_TARGET.replace({"sensor.kind": "range_bearing", "sensor.noise_std": [2, 0.05]})
MU, J2, RADIUS = 3.986004418e14, 1.08262668e-3, 6378137.0
ORBITS = np.array([[7e6, 0, 0, 0, 4500, 6000], [6.8e6, 1e5, -2e5, 100, 9000, 2500]], dtype=float)


def polar(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[0], x[1])])


def polar_jacobian(x):
    r = np.hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r, 0, 0], [x[1] / r**2, -x[0] / r**2, 0, 0]])


def assert_follows(model, form, oracle, update):
    oracle.x, oracle.P, oracle.F, oracle.Q = START.copy(), SPREAD.copy(), F, Q
    oracle.R = np.diag(np.broadcast_to(model.sensor.noise_std, 2) ** 2)
    scans = simulate(model, rng=1).scans
    unsplit = GaussianCPHD(model.replace({"gm.split": False}), form=form)
    for scan, (z,) in zip(unsplit.run(scans).history, scans.points, strict=True):
        oracle.predict()
        update(z)
        np.testing.assert_allclose(scan.states, [oracle.x], rtol=0, atol=1e-5)
        assert scan.log_likelihood == pytest.approx(
            stats.multivariate_normal.logpdf(oracle.y, cov=oracle.S), abs=1e-5
        )


@pytest.mark.parametrize("form", ["linear", "extended", "unscented"])
def test_one_certain_target_is_filterpys_kalman_filter(form):
    oracle = KalmanFilter(4, 2)
    assert_follows(ONE_TARGET, form, oracle, lambda z: oracle.update(z, H=np.eye(2, 4)))


def test_one_certain_target_is_filterpys_extended_filter():
    oracle = ExtendedKalmanFilter(4, 2)
    assert_follows(RADAR, "extended", oracle, lambda z: oracle.update(z, polar_jacobian, polar))


def test_one_certain_target_is_filterpys_unscented_filter():
    points = MerweScaledSigmaPoints(4, alpha=1, beta=2, kappa=0)
    oracle = UnscentedKalmanFilter(4, 2, 1, polar, lambda x, dt: F @ x, points)

    def update(z):
        oracle.sigmas_f = points.sigma_points(
            oracle.x, oracle.P
        )  # filterpy's own leave out the process noise
        oracle.update(z)

    assert_follows(RADAR, "unscented", oracle, update)


@pytest.mark.parametrize("form", ["extended", "unscented"])
def test_on_a_linear_model_every_form_is_the_linear_one(form):
    simulation = simulate("paper", rng=0)
    linear, other = (GaussianCPHD(simulation.model, form=f).run(simulation.scans) for f in ("linear", form))
    np.testing.assert_allclose(other.estimates, linear.estimates, rtol=0, atol=1e-5)
    assert other.log_likelihood == pytest.approx(linear.log_likelihood, abs=1e-5)


def moved(motion, step, states):
    changes = {"motion": {**motion, "noise_std": 0, "survival_probability": 1}, "time": {"step": step}}
    return compile_model(ONE_TARGET.replace({**changes, "initial": []})).one_step.survivor.mean(states)


def test_an_orbit_without_j2_conserves_energy_and_angular_momentum():
    def invariants(states):
        r, v = states[:, :3], states[:, 3:]
        return (v**2).sum(axis=1) / 2 - MU / np.linalg.norm(r, axis=1), np.cross(r, v)

    energy, momentum = invariants(moved({"kind": "orbit", "j2": 0}, 86_400, ORBITS))
    np.testing.assert_allclose(energy, invariants(ORBITS)[0], rtol=1e-9)
    np.testing.assert_allclose(momentum, invariants(ORBITS)[1], rtol=1e-9, atol=10)


@pytest.mark.parametrize("state", ORBITS)
def test_an_orbit_with_j2_matches_scipy_on_the_gradient_of_the_potential(state):
    def potential(r):
        distance = np.sqrt(r @ r)
        return -MU / distance * (1 - J2 * (RADIUS / distance) ** 2 * (3 * (r[2] / distance) ** 2 - 1) / 2)

    def derivative(_, x):  # a complex step differentiates exactly
        return [*x[3:], *(-potential(x[:3] + 1e-9j * axis).imag / 1e-9 for axis in np.eye(3))]

    expected = solve_ivp(derivative, (0, 6000), state, "DOP853", rtol=1e-13, atol=1e-9).y[:, -1]
    np.testing.assert_allclose(moved({"kind": "orbit"}, 6000, state[None])[0], expected, rtol=0, atol=0.01)


@pytest.mark.parametrize("rate", [0, 1e-12, -0.3])
def test_a_coordinated_turn_matches_scipy(rate):
    state = np.array([1, 2, 3, -4, rate], dtype=float)
    path = solve_ivp(
        lambda _, x: [x[2], x[3], -rate * x[3], rate * x[2], 0], (0, 5), state, rtol=1e-12, atol=1e-12
    )
    ours = moved({"kind": "coordinated_turn", "turn_rate_std": 0}, 5, state[None])
    np.testing.assert_allclose(ours[0], path.y[:, -1], atol=1e-9)


def test_a_ground_radar_sees_the_zenith_and_the_north():
    sensing = compile_model(
        load_scenario("deployment").model
    ).primary_sensor.measurement  # at 40 degrees north
    quarter_day, latitude = np.pi / 2 / 7.2921159e-5, np.radians(40)
    up, north = (
        np.array([0, np.cos(latitude), np.sin(latitude)]),
        np.array([0, -np.sin(latitude), np.cos(latitude)]),
    )
    places = RADIUS * up + 1e5 * np.array([up + north, [-1, 0, 0]])
    measured = sensing.measure(np.hstack([places, np.zeros((2, 3))]), quarter_day)
    np.testing.assert_allclose(measured, [[np.sqrt(2) * 1e5, 0, 45], [1e5, 90, 0]], atol=1e-6)


@pytest.mark.parametrize("make", [GaussianCPHD, lambda model: ParticleCPHD(model, rng=0, particles=200_000)])
def test_state_dependent_prediction_matches_a_simulated_branching_process(make):
    def share(x):
        return 1 / (1 + np.exp((60 - x) / 10))

    model = ONE_TARGET.replace(
        {
            "initial.0.existence": None,
            "initial.0.rate": 2,
            "sensor.detection_probability": 0,
            "motion.survival_probability": lambda states: share(states[:, 0]),
            "spawn": {
                "kind": "zero_inflated_poisson",
                "probability": lambda states: 1 - share(states[:, 0]),
                "rate": lambda states: 3 * share(states[:, 0]),
                "components": [{"std": 1}],
            },
        }
    )
    rng, scenes = np.random.default_rng(0), 20_000
    scene = np.repeat(np.arange(scenes), rng.poisson(2, scenes))
    shares = share(rng.normal(60, 10, len(scene)))
    offspring = rng.binomial(1, shares) + rng.binomial(1, 1 - shares) * rng.poisson(3 * shares)
    frequencies = np.bincount(np.bincount(scene, offspring, scenes).astype(int))[:10] / scenes
    predicted = make(model).step(1, []).predicted
    errors = abs(frequencies - [predicted.probability(n) for n in range(10)])
    np.testing.assert_array_less(errors, 4 * np.sqrt(frequencies * (1 - frequencies) / scenes))


@pytest.mark.parametrize(("unit", "half_turn"), [("radians", np.pi), ("degrees", 180)])
@pytest.mark.parametrize("start", ["initial", "uniform birth"])
@pytest.mark.parametrize("form", ["extended", "unscented"])
def test_a_target_that_crosses_the_wrap_stays_one_target(make_filter, form, start, unit, half_turn):
    """Due south, where the bearing wraps, the filter does as it does due north on the mirrored scans."""

    def follow(side):
        changes = {
            "motion.survival_probability": 0.99,
            "motion.noise_std": 0.1,
            "sensor.angle_unit": unit,
            "sensor.noise_std": [2, half_turn / 180],
            "sensor.detection_probability": 0.95,
            "clutter": {"rate": 1, "region": {"range": [0, 1000], "bearing": [-half_turn, half_turn]}},
            "birth": [{"kind": "uniform", "rate": 0.05, "std": 3}],
            "initial": [{"kind": "gaussian", "existence": 1, "mean": [-30, 300 * side, 2, 0], "std": 2}],
            "gm.form": form,
        }
        model = RADAR.replace(changes if start == "initial" else {**changes, "initial": []})
        noise = np.random.default_rng(0).normal(0, 2, (30, 2))
        truth = np.column_stack([-30 + 2.0 * np.arange(1, 31), np.full(30, 300.0)])
        scans = [(polar(point * [1, side]) * [1, half_turn / np.pi])[None] for point in truth + noise]
        history = make_filter(model).run(scans).history[3:]
        assert len({tuple(scan.ids) for scan in history}) == 1 and len(history[0].ids) == 1
        positions = np.array([scan.states[0, :2] * [1, side] for scan in history])
        assert abs(positions - truth[3:]).max() < 5.2  # a detection's own noise across the beam
        return positions

    np.testing.assert_allclose(follow(-1), follow(1), atol=1)


def test_irregular_scans_from_a_moving_radar_follow_filterpy(make_filter):
    path = [[0, 0, 0], [4, 20, 0], [10, 20, -30]]
    changes = {"time": {"start": 0, "regular": False}, "sensor.path": path, "sensor.noise_std": [2, 0.01]}
    tracker = make_filter(
        RADAR.replace({**changes, "initial.0.covariance": SPREAD / 25, "smc.particles": 20_000})
    )
    oracle, earlier = ExtendedKalmanFilter(4, 2), 0
    oracle.x, oracle.P, oracle.R = START.copy(), SPREAD / 25, np.diag([4, 1e-4])
    for time, place in [(0.5, [2.5, 0]), (3, [15, 0]), (3.2, [16, 0]), (6, [20, -10])]:
        dt, earlier, sensor = time - earlier, time, np.r_[place, 0, 0]
        oracle.F = np.kron([[1, dt], [0, 1]], np.eye(2))
        oracle.Q = np.kron(np.outer([dt**2 / 2, dt], [dt**2 / 2, dt]), np.eye(2))
        oracle.predict()
        z = polar(oracle.x - sensor) + np.array([1.5, -0.01])
        oracle.update(
            z,
            lambda x, s: polar_jacobian(x - s),
            lambda x, s: polar(x - s),
            args=(sensor,),
            hx_args=(sensor,),
        )
        # The sensor is nearly linear here, so every filter is within a small part of the posterior's spread.
        np.testing.assert_array_less(
            abs(tracker.step(time, [z]).states[0] - oracle.x), 0.2 * np.sqrt(np.diag(oracle.P))
        )
