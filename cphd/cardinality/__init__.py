"""The distribution of the number of targets: predicted with spawning, and updated by a scan.

This package sees only numbers, and serves every representation of the intensity.
"""

from cphd.cardinality.bursts import update_in_bursts
from cphd.cardinality.distribution import Cardinality
from cphd.cardinality.prediction import birth_law, offspring_law, predict, predict_poisson
from cphd.cardinality.update import Update, update

__all__ = [
    "Cardinality",
    "Update",
    "birth_law",
    "offspring_law",
    "predict",
    "predict_poisson",
    "update",
    "update_in_bursts",
]
