"""From the options of a command to a filter."""

from pathlib import Path

from cphd import Filter, InputError, Model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD


def make_filter(model_file: Path, backend: str, particles: int | None, seed: int) -> Filter:
    if backend not in ("gm", "smc"):
        raise InputError(f"--backend: there is no '{backend}'; choose gm or smc.")
    if particles is not None and backend == "gm":
        raise InputError("--particles: the gm backend has none. Add --backend smc, or leave it out.")
    model = Model.from_toml(model_file)
    if particles is not None:
        model = model.replace({"smc.particles": particles})
    try:
        return GaussianCPHD(model) if backend == "gm" else ParticleCPHD(model, rng=seed)
    except InputError as error:
        raise InputError(f"{model_file}: {error}") from None
