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


@pytest.fixture
def write(tmp_path):
    def write(content, name="points.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
