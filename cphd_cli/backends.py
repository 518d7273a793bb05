"""From the options of a command to a filter."""

from pathlib import Path
from typing import Any

from comparisons.backends import BACKENDS
from cphd import Filter, Fit, InputError, Model
from cphd.models import document
from cphd.models.part import MISSING, InvalidKeyError
from cphd_cli.progress import progress_bar
from gm_cphd import infer


def check_backend(backend: str, particles: int | None) -> None:
    """Refuse an unknown backend, and --particles for one that has none."""
    if backend not in BACKENDS:
        raise InputError(f"--backend: there is no '{backend}'; choose {' or '.join(BACKENDS)}.")
    if particles is not None and backend != "smc":
        raise InputError(f"--particles: the {backend} backend has none. Add --backend smc, or leave it out.")


def read_model(file: Path | None) -> Model | dict:
    """A whole model; or what is known of one, if the file only lacks keys."""
    if file is None:
        return {}
    keys = document.read_toml(file)
    try:
        known = document.model_tables(keys, file.parent)
        # `spawn = false` tells inference not to try spawning. A whole model just leaves the table out.
        stated = {table: value for table, value in known.items() if (table, value) != ("spawn", False)}
        try:
            return Model(**stated)
        except InvalidKeyError as error:
            if all(cause.startswith(MISSING) for _, cause in error.problems):
                return known
            raise
    except InputError as error:
        raise InputError(f"{file}: {error}") from error.__cause__


def inferred(detections: Path, known: dict, file: Path | None, **reading: Any) -> Fit:
    """The model that the detections suggest, after printing what was chosen."""
    try:
        with progress_bar("Inferring a model, round") as update:
            fit = infer(detections, known=known, progress=lambda runs, _: update(runs), **reading)
    except InvalidKeyError as error:
        raise InputError(f"{file}: {error}") from None
    print("Inferred from the detections" + (f", beside what {file} states:" if file else ":"))
    print("\n".join(f"  {note}" for note in fit.notes))
    return fit


def make_filter(model: Model, file: Path | None, backend: str, particles: int | None, seed: int) -> Filter:
    """The chosen backend's filter. `file` is the model's, for errors to name; None if it was inferred."""
    if particles is not None:
        model = model.replace({"smc.particles": particles})
    try:
        return BACKENDS[backend](model, seed)
    except InputError as error:
        raise InputError(f"{file or 'the inferred model'}: {error}") from None
