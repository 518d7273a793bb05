"""The representations that studies, commands and benchmarks offer. A new backend needs one entry here."""

from collections.abc import Callable

from cphd import Filter, Model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

# The name is also the table of the model that holds the backend's settings.
BACKENDS: dict[str, Callable[[Model, int], Filter]] = {
    "gm": lambda model, seed: GaussianCPHD(model),
    "smc": lambda model, seed: ParticleCPHD(model, rng=seed),
}
