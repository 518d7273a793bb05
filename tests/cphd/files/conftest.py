import pytest

from cphd import Model


@pytest.fixture(scope="session")
def plane():
    return Model.from_dict(
        {
            "motion": {"kind": "random_walk", "noise_std": 1, "survival_probability": 0.99},
            "sensor": {"kind": "position", "noise_std": 1, "detection_probability": 0.9},
        }
    )
