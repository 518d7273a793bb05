"""How far estimates are from the truth."""

from comparisons.metrics.distances import Gospa, gospa, hellinger, ospa
from comparisons.metrics.files import score
from comparisons.metrics.history import score_scans

__all__ = ["Gospa", "gospa", "hellinger", "ospa", "score", "score_scans"]
