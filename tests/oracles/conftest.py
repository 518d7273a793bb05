import pytest

from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

FILTERS = {
    "mixture": GaussianCPHD,
    "steered": lambda model: ParticleCPHD(model, rng=0),
    "bootstrap": lambda model: ParticleCPHD(model, rng=0, proposal="bootstrap"),
}


@pytest.fixture(params=FILTERS)
def make_filter(request):
    """Each way to run a model."""
    return FILTERS[request.param]
