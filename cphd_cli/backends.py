"""From the options of a command to a filter."""

from collections.abc import Sequence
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


def read_model(file: Path | None, settings: Sequence[str] | None = None) -> Model | dict:
    """A whole model; or what is known of one, if the file and the --set options only lack keys."""
    keys = document.read_toml(file) if file else {}
    try:
        known = document.model_tables(keys, file.parent if file else Path())
        for setting in settings or ():
            _set(known, setting)
        # `spawn = false` tells inference not to try spawning. A whole model just leaves the table out.
        stated = {table: value for table, value in known.items() if (table, value) != ("spawn", False)}
        try:
            return Model(**stated)
        except InvalidKeyError as error:
            wrong = [(key, cause) for key, cause in error.problems if not cause.startswith(MISSING)]
            if not wrong:
                return known
            raise InvalidKeyError(*wrong) from error.__cause__  # what is missing would be inferred
    except InputError as error:
        raise InputError(f"{source_of(file, settings)}: {error}") from error.__cause__


def _set(tables: dict[str, Any], setting: str) -> None:
    """The value is read as in a model file, or else as a bare word."""
    key, has_value, text = (part.strip() for part in setting.partition("="))
    if not (key and has_value and text):
        raise InputError(f"cannot use '{setting}'. Give a key and its value, as in sensor.noise_std=2.")
    try:
        value = document.parse_toml(f"value = {text}")["value"]
    except ValueError:
        value = text
    document.set_key(tables, key, value)


def source_of(file: Path | None, settings: Sequence[str] | None) -> str | None:
    """Where the user stated keys, if anywhere."""
    sources = [str(file)] if file else []
    return " with ".join([*sources, "--set"] if settings else sources) or None


def inferred(detections: Path, known: dict, source: str | None, **reading: Any) -> Fit:
    """The model that the detections suggest, after printing what was chosen."""
    try:
        with progress_bar("Inferring a model, round") as update:
            fit = infer(detections, known=known, progress=lambda runs, _: update(runs), **reading)
    except InvalidKeyError as error:
        raise InputError(f"{source}: {error}") from None
    print("Inferred from the detections" + (f", beside what {source} states:" if source else ":"))
    print("\n".join(f"  {note}" for note in fit.notes))
    return fit


def make_filter(model: Model, source: str | None, backend: str, particles: int | None, seed: int) -> Filter:
    """The chosen backend's filter. `source` is the model's, for errors to name; None if it was inferred."""
    if particles is not None:
        model = model.replace({"smc.particles": particles})
    try:
        return BACKENDS[backend](model, seed)
    except InputError as error:
        raise InputError(f"{source or 'the inferred model'}: {error}") from None
