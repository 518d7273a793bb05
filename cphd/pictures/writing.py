"""The pictures of `cphd track`, as files."""

from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg

from cphd.disk.atomic import atomic_path
from cphd.pictures import count_figure, family_figure, tracks_figure
from cphd.result import Result

PICTURE_FILES = {"tracks.png": tracks_figure, "count.png": count_figure, "family.png": family_figure}


def write_pictures(result: Result, folder: Path) -> None:
    for name, figure in PICTURE_FILES.items():
        with atomic_path(folder / name) as temporary:
            FigureCanvasAgg(figure(result)).print_png(temporary, pil_kwargs={"compress_level": 1})
