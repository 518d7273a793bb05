"""Pictures of a run, each as a matplotlib Figure."""

from cphd.pictures.count import count_figure
from cphd.pictures.family import family_figure
from cphd.pictures.intensity import intensity_figure
from cphd.pictures.paths import tracks_figure
from cphd.pictures.replay import write_replay

__all__ = ["count_figure", "family_figure", "intensity_figure", "tracks_figure", "write_replay"]
