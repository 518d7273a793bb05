"""Differential equations against their exact discretisations, and against scipy's integrator."""

import re

import numba
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import cphd
from cphd.models.compiled import compile_model
from cphd.numerics.gaussians import Moments
from cphd.recursion.kalman import predict_states
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

pytestmark = pytest.mark.filterwarnings("error::cphd.TrackingWarning")

OSCILLATOR = np.array([[0.0, 1.0], [-2.0, -0.6]])  # an Ornstein-Uhlenbeck process in two dimensions
DIFFUSION = np.array([0.0, 0.7])


def model_of(derivative, diffusion_std, mean, regular=False, **keys):
    columns = ["x", "y", "z"][: len(mean)]
    return cphd.Model(
        time=cphd.Time(start=0, regular=regular),
        motion=cphd.OdeMotion(
            derivative=derivative,
            columns=columns,
            diffusion_std=diffusion_std,
            survival_probability=1,
            **keys,
        ),
        sensor=cphd.PositionSensor(columns=["x"], noise_std=0.3, detection_probability=1),
        initial=cphd.GaussianBirth(existence=1, mean=mean, std=0.5),
    )


def transition_of(model, start, end):
    return compile_model(model).dynamics(start, end).survivor


def from_point(transition, state):
    return predict_states(
        transition, Moments(np.array([state], float), np.zeros((1, len(state), len(state))))
    )


def van_loan(duration):
    blocks = np.block([[-OSCILLATOR, np.diag(DIFFUSION**2)], [np.zeros((2, 2)), OSCILLATOR.T]])
    exponential = expm(blocks * duration)
    matrix = exponential[2:, 2:].T
    return matrix, matrix @ exponential[:2, 2:]


def kalman_filter(times, points):
    from filterpy.kalman import KalmanFilter

    kalman = KalmanFilter(2, 1)
    kalman.x, kalman.P, kalman.H, kalman.R = np.array([1.0, 0]), np.eye(2) / 4, np.eye(1, 2), np.eye(1) * 0.09
    matrices, noises = map(list, zip(*map(van_loan, np.diff(times, prepend=0)), strict=True))
    means, covariances, *_ = kalman.batch_filter(points, Fs=matrices, Qs=noises)
    return Moments(means, covariances), Moments(
        *kalman.rts_smoother(means, covariances, matrices, noises)[:2]
    )


def oscillator_scene(regular, **keys):
    times = np.arange(1.0, 9) if regular else np.cumsum([0.3, 1.7, 0.01, 1.0, 6.0, 0.5, 2.2, 0.9])
    points = 0.5 * np.cos(1.4 * times)
    model = model_of(lambda states: states @ OSCILLATOR.T, DIFFUSION, [1, 0], regular, **keys)
    return model, np.column_stack([times, points]), *kalman_filter(times, points)


@pytest.mark.parametrize("substeps", [None, 20])
@pytest.mark.parametrize("regular", [True, False])
def test_an_ornstein_uhlenbeck_process_matches_its_exact_discretisation(regular, substeps):
    model, detections, filtered, smoothed = oscillator_scene(regular, substeps=substeps)
    result = GaussianCPHD(model).run(detections)
    assert result.estimates[["x", "y"]].to_numpy() == pytest.approx(filtered.means, abs=1e-4)
    assert np.vstack([scan.covariances for scan in result.history]) == pytest.approx(
        filtered.covariances, abs=1e-4
    )
    assert result.tracks()[["x", "y"]].to_numpy() == pytest.approx(smoothed.means, abs=1e-4)
    assert result.track_covariances == pytest.approx(smoothed.covariances, abs=1e-4)


def test_particles_converge_to_that_discretisation():
    model, detections, filtered, _ = oscillator_scene(regular=False)
    runs = [ParticleCPHD(model, rng=seed, particles=2000).run(detections).history for seed in range(12)]
    means = np.array([[scan.states[0] for scan in run] for run in runs])
    variances = np.array([[scan.covariances[0].diagonal() for scan in run] for run in runs])
    for ours, exact in ((means, filtered.means), (variances, np.einsum("nii->ni", filtered.covariances))):
        errors = ours.std(axis=0, ddof=1) / len(runs) ** 0.5
        assert np.all(abs(ours.mean(axis=0) - exact) < 7 * errors)
        assert errors.max() < 0.02


@pytest.mark.parametrize("duration", [0.2, 1.0, 5.0])
@pytest.mark.parametrize("start", [[0.0, 0.0], [3.0, -1.0]], ids=["at rest", "moving"])
def test_drawn_paths_get_their_noise_along_the_way(start, duration):
    model, *_ = oscillator_scene(regular=False)
    count = 40_000
    drawn = transition_of(model, 0, duration).sample(np.tile(start, (count, 1)), np.random.default_rng(0))
    matrix, noise = van_loan(duration)
    whitened = np.linalg.solve(np.linalg.cholesky(noise), (drawn - matrix @ start).T)
    assert whitened.mean(axis=1) == pytest.approx(0, abs=5 / count**0.5)
    assert np.cov(whitened) == pytest.approx(np.eye(2), abs=5 * (2 / count) ** 0.5)


def test_multiplicative_noise_is_itos():
    rate, volatility, count = 0.1, 0.4, 20_000
    transition = transition_of(model_of(lambda x: rate * x, lambda x: volatility * x, [2.0]), 0, 1)
    mean = 2 * np.exp(rate)
    variance = mean**2 * np.expm1(volatility**2)
    moments = from_point(transition, [2.0])
    assert [moments.means.item(), moments.covariances.item()] == pytest.approx([mean, variance], rel=1e-4)
    drawn = transition.sample(np.full((count, 1), 2.0), np.random.default_rng(0)).ravel()
    assert drawn.mean() == pytest.approx(mean, abs=5 * (variance / count) ** 0.5)
    assert drawn.var() == pytest.approx(variance, abs=5 * ((drawn - mean) ** 2).std() / count**0.5)


def test_the_derivative_and_the_diffusion_are_given_the_time():
    model = model_of(lambda x, time: 0 * x + np.cos(time), lambda x, time: time, [0.0])
    moments = from_point(transition_of(model, 2, 5), [1.0])
    assert moments.means.item() == pytest.approx(1 + np.sin(5) - np.sin(2), abs=1e-5)
    assert moments.covariances.item() == pytest.approx((5**3 - 2**3) / 3, rel=1e-4)


@pytest.mark.parametrize("jump", [0.0, 0.37, 0.999])
def test_an_input_that_jumps_is_followed(jump):
    model = model_of(lambda x, time: 0 * x + (time > jump), 0, [0.0])
    assert transition_of(model, 0, 1).mean(np.zeros((1, 1))).item() == pytest.approx(1 - jump, abs=1e-3)


@pytest.mark.parametrize("is_on", [np.greater, np.greater_equal])
def test_an_input_that_switches_at_a_scan_does_not_leak_across_it(is_on):
    model = model_of(lambda x, time: 0 * x + is_on(time, 1), 0, [0.0], substeps=2)
    moves = [transition_of(model, start, start + 1).mean(np.zeros((1, 1))).item() for start in (0, 1)]
    assert moves == pytest.approx([0, 1], abs=1e-12)


def test_the_variance_stays_bounded_at_an_unstable_equilibrium():
    """Its stationary density is in proportion to exp(2 (x^2 / 2 - x^4 / 4) / g^2)."""
    grid = np.linspace(-4, 4, 801)
    exact = np.average(grid**2, weights=np.exp((grid**2 - grid**4 / 2) / 0.49))
    moments = from_point(transition_of(model_of(lambda x: x - x**3, 0.7, [0.0]), 0, 20), [0.0])
    assert exact / 2 < moments.covariances.item() < 2 * exact


@pytest.mark.parametrize(
    ("derivative", "start", "bounds", "end"),
    [(lambda x: -np.sqrt(x), 0.1, [0, np.inf], 0), (np.square, 2.0, [0, 50], 50)],
)
def test_a_solution_that_ends_is_refused_with_advice_that_serves(derivative, start, bounds, end):
    model = model_of(derivative, 0, [start])
    with pytest.raises(cphd.InputError, match=r"blows up.* set motion\.bounds"):
        transition_of(model, 0, 1).mean(np.array([[start]]))
    bounded = transition_of(model.replace({"motion.bounds": {"x": bounds}}), 0, 1)
    assert bounded.mean(np.array([[start]])).item() == pytest.approx(end, abs=1e-6)


def lorenz(states):
    x, y, z = states[:, 0], states[:, 1], states[:, 2]
    return np.column_stack((10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z))


@pytest.mark.parametrize("duration", [0.01, 1.0])
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1e6, 1), (0, 1e-9)])
def test_chaos_agrees_with_scipy_whatever_the_origin_and_the_unit(origin, unit, duration):
    states = np.random.default_rng(0).normal([-6, -6, 24], 2, (4, 3))
    model = model_of(lambda x: unit * lorenz((x - origin) / unit), 0, [0, 0, 0])
    ours = (transition_of(model, 0, duration).mean(origin + unit * states) - origin) / unit
    for state, end in zip(states, ours, strict=True):
        exact = solve_ivp(
            lambda _, x: lorenz(x[None])[0], (0, duration), state, "DOP853", rtol=1e-12, atol=1e-12
        )
        assert end == pytest.approx(exact.y[:, -1], abs=1e-3 * duration)


def test_given_substeps_are_those_of_the_classical_method():
    growth = sum((-0.25) ** power / factorial for power, factorial in enumerate([1, 1, 2, 6, 24]))
    model = model_of(np.negative, 0, [0.0], substeps=4)
    assert transition_of(model, 0, 2).mean(np.ones((1, 1))).item() == pytest.approx(growth**8, rel=1e-13)


def test_a_compiled_derivative_works_as_it_is():
    def decay(states, time):
        return np.sin(time) - states

    compiled = numba.njit("float64[:, ::1](float64[:, ::1], float64)")(decay)
    detections = np.array([[1, 0.3], [2, 0.9]])
    for make in (GaussianCPHD, lambda model: ParticleCPHD(model, rng=0, particles=200)):
        plain, ours = (
            make(model_of(each, 0.3, [0.0])).run(detections).estimates for each in (decay, compiled)
        )
        assert ours["x"].to_numpy() == pytest.approx(plain["x"].to_numpy(), abs=1e-9)


def test_a_derivative_may_write_into_its_argument():
    def negate(states):
        states *= -1
        return states

    moments = from_point(transition_of(model_of(negate, 1.0, [0.0]), 0, 1), [1.0])
    assert moments.means.item() == pytest.approx(np.exp(-1), rel=1e-4)
    assert moments.covariances.item() == pytest.approx(-np.expm1(-2) / 2, rel=1e-4)


def test_a_stiff_system_is_refused_with_substeps_that_serve():
    model = model_of(lambda x, time: 1e4 * (np.cos(time) - x), 0, [1.0])
    with pytest.raises(cphd.InputError, match=r"motion\.derivative: the system is too stiff") as caught:
        GaussianCPHD(model).run(np.array([[1.0, 0.5]]))
    advised = int(re.search(r"about ([\d,]+) or more", str(caught.value))[1].replace(",", ""))
    mended = model.replace({"motion.substeps": advised})
    assert transition_of(mended, 0, 1).mean(np.zeros((1, 1))).item() == pytest.approx(np.cos(1), abs=1e-3)


def test_too_few_substeps_are_not_passed_over():
    transition = transition_of(model_of(lambda x: -35 * x, 0, [1.0], substeps=10), 0, 1)
    with pytest.warns(cphd.TrackingWarning, match=r"motion\.substeps: .* too stiff"):
        transition.mean(np.ones((1, 1)))
    overflowing = transition_of(model_of(lambda x: -1e9 * x, 0, [1.0], substeps=20), 0, 1)
    with pytest.raises(cphd.InputError, match=r"not finite .* raise motion\.substeps"):
        overflowing.mean(np.ones((1, 1)))
