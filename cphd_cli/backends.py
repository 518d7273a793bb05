"""From the options of a command to a filter."""

from pathlib import Path

from comparisons.backends import BACKENDS
from cphd import Filter, InputError, Model


def make_filter(model_file: Path, backend: str, particles: int | None, seed: int) -> Filter:
    if backend not in BACKENDS:
        raise InputError(f"--backend: there is no '{backend}'; choose {' or '.join(BACKENDS)}.")
    if particles is not None and backend != "smc":
        raise InputError(f"--particles: the {backend} backend has none. Add --backend smc, or leave it out.")
    model = Model.from_toml(model_file)
    if particles is not None:
        model = model.replace({"smc.particles": particles})
    try:
        return BACKENDS[backend](model, seed)
    except InputError as error:
        raise InputError(f"{model_file}: {error}") from None
