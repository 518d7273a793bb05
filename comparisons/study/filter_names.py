"""What reports and figures call a filter, in the words of the literature. CSV files keep the short labels."""

from collections.abc import Sequence
from typing import Any

from comparisons.study.records import PARTICLES, FilterEntry, show_settings

# By a scenario's name for a model: the kind of spawning that it stands for, and the words.
_SPAWNING = {
    "bernoulli": ("bernoulli", "Bernoulli spawning"),
    "poisson": ("poisson", "Poisson spawning"),
    "zip": ("zero_inflated_poisson", "ZIP spawning"),
    "tabulated": ("tabulated", "tabulated spawning"),
    "division": ("division", "division"),
}


def filter_names(entries: Sequence[FilterEntry]) -> list[str]:
    """Such as "SMC-CPHD, ZIP spawning (500 particles)". Filters that would share a name keep their labels."""
    names = [_name(entry) for entry in entries]
    return [
        name if names.count(name) == 1 else entry.label for name, entry in zip(names, entries, strict=True)
    ]


def _name(entry: FilterEntry) -> str:
    recursion = entry.description.get("cardinality", {}).get("filter", "cphd")
    details = []
    if entry.is_stand_in:
        details.append("Gaussian stand-in")
    for key, value in entry.settings.items():
        path = key.removeprefix("filter.")
        if path == PARTICLES and type(value) is int:
            details.append(f"{value:,} particles")
        elif path != "cardinality.filter":
            details.append(show_settings({path.removeprefix(f"{entry.backend}."): value}))
    name = f"{entry.backend.upper()}-{recursion.upper()}, {_model_in_words(entry.model, entry.description)}"
    return f"{name} ({', '.join(details)})" if details else name


def _model_in_words(name: str, description: dict[str, Any]) -> str:
    """A name that the user chose stays as it is."""
    spawning = description.get("spawn", {}).get("kind")
    if name == "birth" and spawning is None:
        has_births = any(
            birth.get("rate") or birth.get("existence") for birth in description.get("birth", ())
        )
        return "spontaneous birth" if has_births else "no spawning"
    kind, words = _SPAWNING.get(name, ("", name))
    return words if kind == spawning else name
