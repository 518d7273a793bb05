from functools import partial
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from cphd import Model
from cphd.numerics.ahead import compile_ahead, uncompiled
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

threadpool_limits(1)  # tests already run on every core


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # or else each of its workers would compile every kernel
        compile_ahead(uncompiled(["cphd", "gm_cphd", "smc_cphd"]))


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data sets are not distributed with the project (../shared/data)")
    return folder


@pytest.fixture(params=["gm", "smc"])
def backend(request):
    """Makes a filter of each kind from a model."""
    return GaussianCPHD if request.param == "gm" else partial(ParticleCPHD, rng=0)


@pytest.fixture(scope="session")
def plane():
    """A plain model to start from: targets that split in a square, with little clutter."""
    return Model.from_toml(Path(__file__).parent / "cphd" / "stored" / "model-1.toml")


@pytest.fixture
def write(tmp_path):
    def write(content, name="points.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(scope="session")
def dividing():
    """Cells that wander and divide, and the model of the film that ships with the project."""
    return Model.from_toml(Path(__file__).parents[1] / "examples" / "film" / "model.toml")
