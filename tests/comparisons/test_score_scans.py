import numpy as np
import pytest

from comparisons.metrics import gospa, hellinger, ospa, score, score_scans
from comparisons.simulation import simulate
from cphd import InputError
from gm_cphd import GaussianCPHD


@pytest.fixture(scope="module")
def run():
    simulation = simulate("paper", rng=0)
    return simulation, GaussianCPHD(simulation.model).run(simulation.scans)


def test_every_scan_agrees_with_the_plain_metrics(run):
    simulation, result = run
    scores = score_scans(result.history, simulation.truth_states, simulation.model, 50)
    for k, (scan, truth) in enumerate(zip(result.history, simulation.truth_states, strict=True)):
        parts = gospa(scan.states[:, :2], truth[:, :2], cutoff=50)._asdict()
        certain = np.arange(len(truth) + 1) == len(truth)
        predicted, updated = (
            np.r_[np.zeros(c.offset), c.probabilities] for c in (scan.predicted, scan.updated)
        )
        assert {key: values[k] for key, values in scores.items()} == pytest.approx(
            {
                "ospa_position": ospa(scan.states[:, :2], truth[:, :2], cutoff=50),
                "ospa_velocity": ospa(scan.states[:, 2:], truth[:, 2:], cutoff=50),
                "gospa": parts.pop("distance"),
                **{f"gospa_{name}": value for name, value in parts.items()},
                "hellinger_predicted": hellinger(predicted, certain),
                "hellinger_updated": hellinger(updated, certain),
                "count_map": updated.argmax(),
                "count_true": len(truth),
                "count_error": updated.argmax() - len(truth),
            }
        )


def test_histories_and_tables_score_alike(run):
    simulation, result = run
    scores = score_scans(result.history, simulation.truth_states, simulation.model, 100)
    assert score(result.estimates, simulation.truth)["ospa_position"] == pytest.approx(
        scores["ospa_position"].mean()
    )


def test_truth_of_another_length_is_refused(run):
    simulation, result = run
    with pytest.raises(InputError, match="100 scans but the truth has 99"):
        score_scans(result.history, simulation.truth_states[1:], simulation.model, 100)
