"""Time, differential equations, varying noise and bounds, together with the library's other features."""

import functools

import numba
import numpy as np
import pytest

import cphd
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD


def lone_target(motion, mean=0.0, std=0.1, **clock):
    """A model of one target with one column, which starts at time 0."""
    return cphd.Model(
        time=cphd.Time(start=0, **clock),
        motion=motion,
        sensor=cphd.PositionSensor(noise_std=1, detection_probability=0.9),
        initial=[cphd.GaussianBirth(existence=1, mean=[mean], std=std)],
    )


def after_half_a_unit(function):
    motion = cphd.FunctionMotion(function=function, columns=["x"], noise_std=0.1, survival_probability=1)
    return GaussianCPHD(lone_target(motion, step=0.5)).forecast(0.5).states.item()


def handing_on(function):
    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        return function(*arguments, **keywords)

    return wrapper


class Drift:
    @handing_on
    def by_one(self, states):
        return states + 1

    @handing_on
    def by_interval(self, states, dt):
        return states + dt


def test_a_decorated_method_gets_the_arguments_after_self():
    assert after_half_a_unit(Drift().by_one) == pytest.approx(1)
    assert after_half_a_unit(Drift().by_interval) == pytest.approx(0.5)


def test_a_ufunc_gets_an_argument_for_each_of_its_inputs():
    @numba.guvectorize(["void(f8[:], f8, f8[:])"], "(n),()->(n)")
    def drift(state, dt, moved):
        moved[:] = state + dt

    assert after_half_a_unit(drift) == pytest.approx(0.5)
    assert after_half_a_unit(np.add) == pytest.approx(0.5)
    assert after_half_a_unit(np.negative) == pytest.approx(0)


def ode(derivative, diffusion_std=0.1, **keys):
    return cphd.OdeMotion(
        derivative=derivative, diffusion_std=diffusion_std, columns=["x"], survival_probability=1, **keys
    )


@pytest.mark.filterwarnings("ignore:.*diverges for a few particles")
def test_particles_refuse_a_stiff_system_and_do_not_try_for_ever():
    calls = []

    def stiff(states, time):
        calls.append(time)
        assert len(calls) < 100_000
        return -1e5 * (states - np.cos(time))

    tracker = ParticleCPHD(lone_target(ode(stiff), mean=1.0), rng=0, particles=2000)
    with pytest.raises(cphd.InputError, match="too stiff"):
        tracker.step(1, [[0.5]])


def test_a_long_interval_does_not_step_over_an_input():
    def pushed(states, time):
        return np.full_like(states, np.exp(-((time - 55) ** 2) / 8))

    ahead = GaussianCPHD(lone_target(ode(pushed), regular=False)).forecast(100)
    assert ahead.states.item() == pytest.approx(np.sqrt(8 * np.pi), rel=1e-4)


@pytest.mark.filterwarnings("ignore:motion.substeps")
def test_the_mixture_refuses_a_negative_variance_and_its_advice_works():
    model = lone_target(ode(lambda states: -np.sign(states), substeps=1), mean=0.0, std=0.0)
    model = model.replace({"motion.diffusion_std": 0.3})
    with pytest.raises(cphd.InputError, match="variance comes out negative"):
        GaussianCPHD(model).forecast(1)
    # The stationary law is Laplace's, with the variance g^4 / 2. A Gaussian can only come near it.
    mended = GaussianCPHD(model.replace({"motion.substeps": 50})).forecast(1)
    assert 0.3**4 / 4 < mended.covariances.item() < 0.3**4


def test_particles_refuse_a_sensor_whose_noise_function_gives_zero():
    model = cphd.Model(
        motion=cphd.ConstantVelocity(noise_std=0.1, survival_probability=0.9),
        sensor=cphd.PositionSensor(noise_std=lambda states: 0, detection_probability=0.9),
        initial=[cphd.GaussianBirth(existence=1, mean=[0, 0, 1, 1], std=1)],
    )
    with pytest.raises(cphd.InputError, match=r"sensor\.noise_std: the function gives 0"):
        ParticleCPHD(model, rng=0).step(1, [[1, 1]])


def test_particles_get_the_noise_of_a_diffusion_that_cycles_with_the_clock():
    count = 4000
    model = lone_target(ode(np.zeros_like, lambda states, time: np.sin(2 * np.pi * time)), std=0)
    ahead = ParticleCPHD(model, rng=0, particles=count).forecast(1)
    standard_error = 0.5 * np.sqrt(2 / count)
    assert ahead.covariances.item() == pytest.approx(0.5, abs=4 * standard_error)


def test_a_sensors_noise_is_not_given_the_time_in_place_of_dt():
    with pytest.raises(cphd.InputError, match=r"sensor\.noise_std: the function takes \(states, dt\)"):
        lone_target(ode(np.negative)).replace({"sensor.noise_std": lambda states, dt: dt})
