"""Gaussian tracks of nonlinear models, against filterpy, batch least squares and simulated truth."""

import re
import warnings

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy import stats
from scipy.optimize import least_squares

import cphd
from cphd.models.compiled import compile_model
from gm_cphd import GaussianCPHD


def swing(states, dt):
    angle, rate = states.T
    rate = rate - dt * np.sin(angle)
    return np.column_stack([angle + dt * rate, rate])


def test_a_pendulums_track_is_filterpys_unscented_smoother(seed=0):
    model = cphd.Model(
        time=cphd.Time(step=0.5, start=0),
        motion=cphd.FunctionMotion(
            function=swing, columns=["x", "v"], noise_std=0.05, survival_probability=1
        ),
        sensor=cphd.LinearSensor(matrix=[[1, 0]], columns=["z"], noise_std=0.2, detection_probability=1),
        initial=[cphd.GaussianBirth(existence=1, mean=[1.5, 0], std=0.3)],
    )
    points = MerweScaledSigmaPoints(2, alpha=1, beta=2, kappa=0)
    oracle = UnscentedKalmanFilter(2, 1, 0.5, lambda x: x[:1], lambda x, dt: swing(x[None], dt)[0], points)
    oracle.x = np.array([1.5, 0])
    oracle.P = 0.3**2 * np.eye(2)
    oracle.Q = 0.05**2 * np.eye(2)
    oracle.R = 0.2**2 * np.eye(1)
    rng = np.random.default_rng(seed)
    state = np.array([[1.7, 0.1]])
    scans, means, covariances = [], [], []
    for _ in range(20):
        state = swing(state, 0.5)
        scans.append(rng.normal(state[:, :1], 0.2))
        oracle.predict()
        oracle.sigmas_f = points.sigma_points(oracle.x, oracle.P)  # filterpy's leave out the process noise
        oracle.update(scans[-1][0])
        means.append(oracle.x.copy())
        covariances.append(oracle.P.copy())
    means, covariances, _ = oracle.rts_smoother(np.array(means), np.array(covariances))

    result = GaussianCPHD(model).run(scans)
    np.testing.assert_allclose(result.tracks()[["x", "v"]], means, atol=1e-6)
    np.testing.assert_allclose(result.track_covariances, covariances, atol=1e-6)


# A ship that sails straight, far from a radar that is much better in range than in bearing.
PRIOR_MEAN = np.array([3000.0, 4000, 0, 0])
PRIOR_STD = np.array([100.0, 100, 3, 3])
RADAR_STD = np.array([0.5, 0.002])
STEP = np.eye(4) + np.eye(4, k=2)
SHIP = cphd.Model(
    time=cphd.Time(step=1, start=0),
    motion=cphd.ConstantVelocity(noise_std=0, survival_probability=1),
    sensor=cphd.RangeBearingSensor(
        bearing_from="east", noise_std=RADAR_STD.tolist(), detection_probability=1
    ),
    initial=[cphd.GaussianBirth(existence=1, mean=PRIOR_MEAN, std=PRIOR_STD)],
    gm={"form": "extended"},
)
POWERS = np.array([np.linalg.matrix_power(STEP, k) for k in range(1, 21)])


def polar(states):
    return np.stack(
        [np.hypot(states[..., 0], states[..., 1]), np.arctan2(states[..., 1], states[..., 0])], -1
    )


def ship_detections(seed):
    start = PRIOR_MEAN + np.array([80, -60, 2, -1])
    return np.random.default_rng(seed).normal(polar(POWERS @ start), RADAR_STD)


def test_the_extended_form_gives_batch_least_squares(backend, seed=0):
    detections = ship_detections(seed)

    def residuals(start):
        return np.append((start - PRIOR_MEAN) / PRIOR_STD, (polar(POWERS @ start) - detections) / RADAR_STD)

    fit = least_squares(residuals, PRIOR_MEAN, jac="3-point", xtol=1e-14, ftol=1e-14)
    covariances = POWERS @ np.linalg.inv(fit.jac.T @ fit.jac) @ POWERS.mT

    result = backend(SHIP).run(list(detections[:, None]))
    errors = result.tracks()[["x", "y", "vx", "vy"]].to_numpy() - POWERS @ fit.x
    assert squared_distances(errors, covariances).max() < 0.01**2
    ratios = np.linalg.eigvals(np.linalg.solve(covariances, result.track_covariances))
    np.testing.assert_allclose(ratios, 1, atol=0.01)


def test_live_tracks_of_the_extended_form_are_filterpys_extended_filter(backend, seed=0):
    def jacobian(state):
        x, y = state[:2]
        square = x**2 + y**2
        return np.array([[x / square**0.5, y / square**0.5, 0, 0], [-y / square, x / square, 0, 0]])

    oracle = ExtendedKalmanFilter(4, 2)
    oracle.x = PRIOR_MEAN.copy()
    oracle.P = np.diag(PRIOR_STD**2)
    oracle.F = STEP
    oracle.Q = np.zeros((4, 4))
    oracle.R = np.diag(RADAR_STD**2)
    live = backend(SHIP).live(lag=0)
    for time, detection in enumerate(ship_detections(seed), 1):
        oracle.predict()
        oracle.update(detection, jacobian, polar)
        (scan,) = live.step(time, [detection])
        np.testing.assert_allclose(scan.states, [oracle.x], rtol=0, atol=1e-3)


def squared_distances(errors, covariances):
    return np.einsum("na,na->n", errors, np.linalg.solve(covariances, errors[..., None])[..., 0])


def angles(states, time):
    """The right ascension and declination from a site at latitude 20°."""
    turn = 7.292115e-5 * time
    x, y, z = (states[:, :3] - [5.99e6 * np.cos(turn), 5.99e6 * np.sin(turn), 2.18e6]).T
    return np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


# A geostationary satellite that may shed a piece. Angles show its range only through its motion.
ORBIT = np.array([42164e3, 0, 0, 0, 3074.66, 0])
ORBIT_STD = np.repeat([5e3, 0.5], 3)
PIECE_STD = np.repeat([50.0, 1.0], 3)
TIMES = 300.0 * np.arange(1, 41)
TELESCOPE = cphd.Model(
    time=cphd.Time(step=300, start=0),
    motion=cphd.Orbit(noise_std=1e-6, survival_probability=0.9999),
    sensor=cphd.FunctionSensor(
        function=angles, columns=["a", "d"], noise_std=1e-5, detection_probability=0.95
    ),
    clutter=cphd.Clutter(rate=1, region={"a": (-0.1, 1), "d": (-0.1, 0)}),
    spawn=cphd.BernoulliSpawn(probability=0.02, components=[{"transition": "motion", "std": PIECE_STD}]),
    initial=[cphd.GaussianBirth(existence=1, mean=ORBIT, std=ORBIT_STD)],
)
COLUMNS = list(TELESCOPE.state_columns)


def shedding(rng):
    """The satellite's states, and the scans of it and of a piece that leaves at scan 14."""
    motion = compile_model(TELESCOPE).one_step.survivor
    states = rng.normal(ORBIT, ORBIT_STD)[None]
    truth, scans = [], []
    for scan, time in enumerate(TIMES):
        states = motion.sample(states, rng)
        if scan == 14:
            states = np.vstack([states, rng.normal(states[0], PIECE_STD)])
        truth.append(states[0])
        scans.append(rng.normal(angles(states, time), 1e-5))
    return np.array(truth), scans


def is_confidently_wrong(seed):
    """Whether the satellite lies outside its track's 99.9% region, some scans before it sheds the piece."""
    truth, scans = shedding(np.random.default_rng(seed))
    result = GaussianCPHD(TELESCOPE).run(scans)
    tracks = result.tracks()
    (row,) = np.flatnonzero(tracks["time"] == TIMES[5])
    errors = tracks[COLUMNS].to_numpy()[[row]] - truth[5]
    return squared_distances(errors, result.track_covariances[[row]])[0] > stats.chi2.isf(0.001, 6)


@pytest.mark.filterwarnings("error::cphd.TrackingWarning")
@pytest.mark.parametrize("in_stretches", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_satellite_that_sheds_a_piece_is_within_its_stated_uncertainty(in_stretches, monkeypatch):
    if in_stretches:
        monkeypatch.setattr("cphd.tracking.long_runs._STRETCH", 1)
        monkeypatch.setattr("cphd.tracking.long_runs._LEAST_OVERLAP_IF_NONLINEAR", 12)
    # A slow piece cannot always be told from its parent, so one run in 50 may be wrong.
    runs = 20
    assert sum(map(is_confidently_wrong, range(runs))) <= stats.binom.isf(0.001, runs, 0.02)


def manoeuvring():
    """The states and exact detections of a satellite whose velocity changes at scan 14."""
    motion = compile_model(TELESCOPE).one_step.survivor
    state = ORBIT[None]
    truth, scans = [], []
    for scan, time in enumerate(TIMES):
        state = motion.mean(state)
        if scan == 14:
            state = state + np.array([0, 0, 0, -1, 1, 1.5])
        truth.append(state[0])
        scans.append(angles(state, time))
    return np.array(truth), scans


def messages_of(action):
    with warnings.catch_warnings(record=True, action="always") as caught:
        action()
    return [str(each.message) for each in caught if each.category is cphd.TrackingWarning]


def test_the_warning_names_the_track_the_time_and_the_size():
    result = GaussianCPHD(TELESCOPE).run(manoeuvring()[1])
    (message,) = messages_of(result.tracks)
    found = re.match(r"track (\d+) contradicts the filter: at time (\S+) its position is (\S+) from", message)
    track, time, offset = map(float, found.groups())
    position = result.tracks().query(f"id == {track} and time == {time}")[COLUMNS[:3]].to_numpy()
    estimates = result.estimates.query(f"time == {time}")[COLUMNS[:3]].to_numpy()
    assert track == 1
    assert offset == pytest.approx(np.linalg.norm(estimates - position, axis=1).min(), rel=0.1)


def test_the_warnings_advice_works():
    truth, scans = manoeuvring()
    limit = stats.chi2.isf(0.001, 3)
    result = GaussianCPHD(TELESCOPE).run(scans)
    (message,) = messages_of(result.tracks)
    assert "use the estimates" in message
    for scan, state in zip(result.history, truth, strict=True):
        assert squared_distances((scan.states - state)[:, :3], scan.covariances[:, :3, :3]).min() < limit

    assert "raise its noise" in message
    result = GaussianCPHD(TELESCOPE.replace({"motion.noise_std": 1e-3})).run(scans)
    assert not messages_of(result.tracks)
    errors = result.tracks()[COLUMNS].to_numpy() - truth
    assert squared_distances(errors[:, :3], result.track_covariances[:, :3, :3]).max() < limit


def test_live_tracks_warn_once_and_also_after_a_restart(tmp_path):
    scans = manoeuvring()[1]
    result = GaussianCPHD(TELESCOPE).run(scans)
    (message,) = messages_of(lambda: result.live(25))
    assert message.startswith("track 1 contradicts the filter")

    live = GaussianCPHD(TELESCOPE).live(lag=25)
    for time, points in zip(TIMES[:3], scans[:3], strict=True):
        live.step(time, points)
    live.save(tmp_path / "live.npz")
    live = GaussianCPHD.load_live(tmp_path / "live.npz", TELESCOPE)
    (message,) = messages_of(lambda: [*map(live.step, TIMES[3:], scans[3:]), live.flush()])
    assert message.startswith("track 1 contradicts the filter")


@pytest.mark.parametrize("lag", [25, len(TIMES)])
@pytest.mark.slow
def test_the_warning_of_live_tracks_points_at_the_caller(lag):
    scans = manoeuvring()[1]
    live = GaussianCPHD(TELESCOPE).live(lag=lag)
    with pytest.warns(cphd.TrackingWarning, match="contradicts the filter") as caught:
        for time, points in zip(TIMES, scans, strict=True):
            live.step(time, points)
        live.flush()
        GaussianCPHD(TELESCOPE).run(scans).live(lag)
    assert [each.filename for each in caught] == [__file__, __file__]


def error_of_a_steady_turn(seed):
    """The first smoothed state's squared Mahalanobis distance from the batch least-squares estimate."""
    prior_std = np.array([50, 50, 50, 50, 0.1])
    noise_std = 60
    model = cphd.Model(
        time=cphd.Time(step=1, start=0),
        motion=cphd.CoordinatedTurn(noise_std=1e-4, turn_rate_std=1e-7, survival_probability=1),
        sensor=cphd.PositionSensor(noise_std=noise_std, detection_probability=1),
        initial=[cphd.GaussianBirth(existence=1, mean=[0] * 5, std=list(prior_std))],
    )
    move = compile_model(model).one_step.survivor.mean

    def path(start):
        states = [start[None]]
        for _ in range(40):
            states.append(move(states[-1]))
        return np.concatenate(states[1:])

    rng = np.random.default_rng(seed)
    start = np.array([0, 0, 40, -20, 0.04])
    points = rng.normal(path(start)[:, :2], noise_std)

    def residuals(guess):
        return np.append((path(guess)[:, :2] - points) / noise_std, guess / prior_std)

    best = path(least_squares(residuals, start, x_scale=prior_std).x)
    result = GaussianCPHD(model).run(list(points[:, None]))
    difference = result.tracks()[list(model.state_columns)].to_numpy()[0] - best[0]
    return difference @ np.linalg.solve(result.track_covariances[0], difference)


def test_a_turn_with_hardly_any_noise_is_smoothed_to_the_least_squares_estimate(seed=0):
    # Both see the same detections, so they must agree far better than the stated uncertainty.
    assert np.median([error_of_a_steady_turn(5 * seed + run) for run in range(5)]) < 0.1


@pytest.mark.parametrize("form", ["unscented", "extended"])
def test_a_long_orbit_without_noise_keeps_valid_covariances(form, seed=0):
    # An asymmetry left by rounding grows from scan to scan, until it swamps the covariance.
    start = [7e6, 0, 0, 0, 5336, 5336]
    noise_std = 10
    model = cphd.Model(
        time=cphd.Time(step=600, start=0),
        motion=cphd.Orbit(noise_std=0, survival_probability=1),
        sensor=cphd.PositionSensor(noise_std=noise_std, detection_probability=1),
        initial=[cphd.GaussianBirth(existence=1, mean=start, std=[1e3, 1e3, 1e3, 10, 10, 10])],
    )
    move = compile_model(model).one_step.survivor.mean
    states = [np.array([start])]
    for _ in range(200):
        states.append(move(states[-1]))
    positions = np.concatenate(states[1:])[:, :3]
    points = np.random.default_rng(seed).normal(positions, noise_std)

    result = GaussianCPHD(model, form=form).run(list(points[:, None]))
    np.testing.assert_allclose(result.tracks()[["x", "y", "z"]], positions, rtol=0, atol=2 * noise_std)
    assert np.linalg.eigvalsh(result.track_covariances).min() > 0


def error_of_a_precisely_seen_turn(seed):
    """The largest error in position, in standard deviations of the sensor's noise."""
    noise_std = 1e-5
    mean = [0, 0, 40, -20, 0.02]
    prior_std = [50, 50, 10, 10, 0.05]
    model = cphd.Model(
        time=cphd.Time(step=1, start=0),
        motion=cphd.CoordinatedTurn(noise_std=0, turn_rate_std=0, survival_probability=1),
        sensor=cphd.PositionSensor(noise_std=noise_std, detection_probability=1),
        initial=[cphd.GaussianBirth(existence=1, mean=mean, std=prior_std)],
    )
    move = compile_model(model).one_step.survivor.mean
    rng = np.random.default_rng(seed)
    states = [rng.normal(mean, prior_std)[None]]
    for _ in range(40):
        states.append(move(states[-1]))
    positions = np.concatenate(states[1:])[:, :2]
    points = rng.normal(positions, noise_std)

    tracks = GaussianCPHD(model).run(list(points[:, None])).tracks()
    errors = tracks[["x", "y"]].to_numpy() - positions[tracks["time"].to_numpy(int) - 1]
    return np.abs(errors).max() / noise_std


def test_a_turn_is_linearised_again_where_rounding_spoils_the_smoothed_covariance(seed=0):
    errors = [error_of_a_precisely_seen_turn(10 * seed + run) for run in range(10)]
    assert max(errors) < 3
