import numpy as np
import pytest

from cphd import InputError, Model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD
from smc_cphd.resampling import SCHEMES, resample

WEIGHTS = np.array([0.0, 0.1, 0.2, 0.0, 0.3, 0.4, 0.0])
SCANS = [[[105.0, 500.0], [700.0, 200.0]], [[110.0, 500.0]], [[115.0, 500.0]]]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_and_as_even_as_its_scheme_promises(scheme):
    rng, chosen, counts = np.random.default_rng(0), np.empty(7, np.int64), []
    for _ in range(20_000):
        resample(3 * WEIGHTS, SCHEMES[scheme], rng.random(7), chosen)
        counts.append(np.bincount(chosen, minlength=7))
    counts, due = np.array(counts), 7 * WEIGHTS
    assert (abs(counts.mean(axis=0) - due) <= 4 * counts.std(axis=0) / np.sqrt(len(counts))).all()
    if scheme == "multinomial":
        squares = (counts - due) ** 2
        assert (
            abs(squares.mean(axis=0) - due * (1 - WEIGHTS)) <= 4 * squares.std(axis=0) / np.sqrt(len(counts))
        ).all()
    elif scheme == "residual":
        assert (counts >= np.floor(due)).all()
    else:
        assert abs(counts - due).max() < (1 if scheme == "systematic" else 2)


def test_a_weak_newborn_gets_a_fifth_of_a_certain_targets_particles(plane):
    tracker = ParticleCPHD(plane, rng=0, particles=1000)
    scan = tracker.step(1, SCANS[0])
    particles = tracker._stream.state.posterior.intensity
    newborn = particles.states[0] > 600
    mixture = GaussianCPHD(plane)
    mixture.step(1, SCANS[0])
    components = mixture._stream.state.posterior.intensity
    exact = components.weights[components.means[:, 0] > 600].sum()
    assert particles.weights[newborn].sum() == pytest.approx(exact, rel=0.05)
    # The target counts 1, its miss sqrt(0.05), and the newborn 0.2.
    assert newborn.sum() == pytest.approx(
        1000 * 0.2 / (1.2 + 0.05**0.5), rel=0.1
    )  # in proportion to its mass it would have 1
    assert scan.effective_sample_size == pytest.approx(
        particles.weights.sum() ** 2 / (particles.weights**2).sum()
    )


def test_regularisation_keeps_particles_apart_without_process_noise(plane):
    still = plane.replace({"motion.noise_std": 0, "spawn": None, "birth": None})

    def distinct(regularisation):
        tracker = ParticleCPHD(still.replace({"smc.regularisation": regularisation}), rng=0, particles=300)
        for time in range(1, 40):
            tracker.step(time, [[100 + 5 * time, 500]])
        return len(np.unique(tracker._stream.state.posterior.intensity.states[2]))

    assert distinct(0) < 30
    assert distinct(1) > 290


def test_a_seed_repeats_a_run_and_a_generator_goes_on(plane):
    def twice(rng):
        tracker = ParticleCPHD(plane, rng=rng)
        return [tracker.run(SCANS).log_likelihood for _ in range(2)]

    assert twice(5) == [twice(np.random.default_rng(5))[0]] * 2
    assert len({*twice(np.random.default_rng(5)), *twice(6)}) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rng": None}, "rng must be a seed"),
        ({"rng": 0, "resampling": "best"}, "smc.resampling: must be 'systematic'"),
    ],
)
def test_wrong_options_are_named(plane, options, message):
    with pytest.raises(InputError, match=message):
        ParticleCPHD(plane, **options)


def test_a_singular_sensor_is_sent_to_the_mixture(plane):
    with pytest.raises(InputError, match=r"sensor: .*singular.*GaussianCPHD"):
        ParticleCPHD(plane.replace({"sensor.noise_std": 0}), rng=0, proposal="bootstrap")


def test_the_guided_proposal_takes_slopes_only_along_the_columns_that_a_sensor_reads():
    rows = []

    def bent(states):
        rows.append(len(states))
        return states[:, :1] + 0.01 * states[:, :1] ** 2

    sensor = {"kind": "function", "function": bent, "columns": ["depth"], "noise_std": 0.01}
    model = Model.from_dict(
        {
            "motion": {"kind": "constant_velocity", "noise_std": 1, "survival_probability": 1},
            "sensor": {**sensor, "detection_probability": 1},
            "initial": [{"kind": "gaussian", "existence": 1, "mean": [0, 0, 0, 0], "std": 0.1}],
        }
    )
    tracker = ParticleCPHD(model, rng=0, particles=4000)
    rows.clear()
    scan = tracker.step(1, [[0.3]])
    assert sum(rows) < 4 * 4000  # a value, one slope and the true likelihood; all four slopes would be 6
    assert scan.effective_sample_size > 2000  # unsteered, one particle in 30 would fit
