"""Guesses at richer models in which nothing splits, from what the tracks of a plain one leave unexplained.

Each is offered only if those tracks give a sign of it, so that a plain scene pays for no further runs.
"""

from typing import NamedTuple

from cphd.models.model import Model

EVIDENCE = 12.0  # the log-likelihood by which a richer model must win: about that of its few extra numbers


class Rival(NamedTuple):
    guess: Model
    gain: float  # in log-likelihood, as far as the plain tracks can tell
