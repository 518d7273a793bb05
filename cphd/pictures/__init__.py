"""Pictures of a run, each as a matplotlib Figure."""

from pathlib import Path

from cphd.files.atomic import PathLike, atomic_path
from cphd.pictures.count import count_figure
from cphd.pictures.family import family_figure
from cphd.pictures.paths import tracks_figure
from cphd.result import Result

__all__ = ["count_figure", "family_figure", "tracks_figure"]

_FIGURES = {"tracks.png": tracks_figure, "count.png": count_figure, "family.png": family_figure}
PICTURE_FILES = tuple(_FIGURES)


def write_pictures(result: Result, folder: PathLike) -> None:
    for name, draw in _FIGURES.items():
        with atomic_path(Path(folder) / name) as temporary:
            draw(result).canvas.print_png(temporary, pil_kwargs={"compress_level": 1})  # type: ignore[attr-defined]
