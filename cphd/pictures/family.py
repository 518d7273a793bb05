"""The family tree: a line for each track's life, joined to its parent's."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from cphd.numerics.arrays import Floats, Ints
from cphd.pictures.canvas import figure_of, new_figure, time_axis
from cphd.pictures.forest import Forest
from cphd.result import Result

_LANES_PER_PANEL = 150
_MAX_PANELS = 4


def family_figure(result: Result) -> Figure:
    """Draw the family tree: a line for each track's life, joined to its parent's.

    Past 40 tracks, families go from the largest down, in up to four panels, and have a colour each. If any
    track has a parent, those with no relatives are then left out.

    Parameters
    ----------
    result : Result
        A run.

    Returns
    -------
    matplotlib.figure.Figure
        It is not registered with pyplot. Write it with its `savefig`.
    """
    forest = Forest.of(result)
    lane, edges = lanes(forest, _founders(forest))
    cuts = _panel_cuts(edges)
    tallest = np.diff(cuts).max()
    height = float(np.clip(1.75 + 0.25 * tallest, 3, 9))
    title = _title(forest, int(np.isfinite(lane).sum()))
    panels = new_figure(title, 12 if edges[-1] > _LANES_PER_PANEL else 9, height, len(cuts) - 1, gap=0.35)
    for axes, top, bottom in zip(panels, cuts, cuts[1:], strict=False):
        times = time_axis(axes, result, ticks=8 if len(panels) == 1 else 4)[forest.scan]
        here = np.where((lane > top - 1) & (lane < bottom), lane, np.nan)
        _draw(axes, forest, times, here, spacing=72 * (height - 1.55) / (tallest + 1))
        axes.set_ylim(top + tallest, top - 1)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.grid(axis="x", color="#ececec")
        axes.set_axisbelow(True)
    return figure_of(panels[0])


def _panel_cuts(edges: Floats) -> Floats:
    """The heights at which panels begin and the last ends: those edges of families that part them evenly."""
    count = min(math.ceil(edges[-1] / _LANES_PER_PANEL), _MAX_PANELS) or 1
    even_cuts = edges[-1] * np.arange(count + 1) / count
    cuts = np.unique([edges[abs(edges - cut).argmin()] for cut in even_cuts])
    return cuts if len(cuts) > 1 else np.array([0, 1])


def _draw(axes: Axes, forest: Forest, times: Floats, lane: Floats, spacing: float) -> None:
    """The tracks that have a lane. Lanes are `spacing` points apart."""
    shown = np.flatnonzero(np.isfinite(lane))
    colours = forest.colours()
    daughters = forest.daughters
    parents = forest.parent[daughters]
    begins = np.c_[times[forest.first], lane]  # (tracks, 2)
    begins[daughters, 0] = times[forest.branch_rows()]
    ends = np.c_[times[forest.last], lane]
    width = float(np.clip(0.4 * spacing, 0.5, 3))

    def add_lines(lines: Floats, tracks: Ints, thickness: float) -> None:
        collection = LineCollection(list(lines), colors=colours[tracks], lw=thickness, capstyle="round")
        axes.add_collection(collection, autolim=False)

    drops = np.stack([np.c_[begins[daughters, 0], lane[parents]], begins[daughters]], axis=1)  # to daughters
    here = np.isfinite(lane[daughters])
    add_lines(drops[here], parents[here], min(width, 1))
    add_lines(np.stack([begins, ends], axis=1)[shown], shown, width)
    if forest.few:
        for track in shown:
            axes.text(ends[track, 0], lane[track], f" {forest.ids[track]}", fontsize=8, va="center")
    else:  # name the founders of families that are tall enough to leave room for it
        for track in shown[forest.family_sizes()[shown] * spacing > 30]:
            axes.text(
                begins[track, 0], lane[track], f"{forest.ids[track]} ", fontsize=8, va="center", ha="right"
            )


def _title(forest: Forest, shown: int) -> str:
    total = len(forest.ids)
    if not total:
        return "Family tree: no tracks"
    noun = "track" if total == 1 else "tracks"
    title = f"Family tree: {total:,} {noun}, {len(forest.daughters):,} spawned"
    rest = "in the largest families" if len(forest.daughters) else "longest"
    return title if shown == total else f"{title}; showing the {shown:,} {rest}"


def _founders(forest: Forest) -> Ints:
    """The founders of the families to show, in order."""
    if forest.few:
        return np.flatnonzero(forest.parent < 0)
    founders = forest.by_family_size()
    sizes = forest.family_sizes()[founders]
    fitting = np.cumsum(sizes) - sizes < _LANES_PER_PANEL * _MAX_PANELS
    if len(forest.daughters):
        return founders[fitting & (sizes > 1)]
    return founders[fitting][np.argsort(forest.scan[forest.first[founders[fitting]]], kind="stable")]


def lanes(forest: Forest, founders: Ints) -> tuple[Floats, Floats]:
    """Each track's height (NaN if not shown), and the heights at which families begin and the last ends.

    Later daughters lie nearer to their parent, so that no lines cross.
    """
    begins = forest.scan[forest.first]
    ends = forest.scan[forest.last]
    children: list[list[int]] = [[] for _ in forest.ids]
    for daughter in sorted(forest.daughters.tolist(), key=lambda track: -begins[track]):
        children[forest.parent[daughter]].append(daughter)
    lane = np.full(len(forest.ids), np.nan)
    edges = [0]
    free = 0  # the next lane
    for founder in founders.tolist():
        stack = [("enter", founder)]  # not recursion: a line of descent may be thousands long
        while stack:
            action, track = stack.pop()
            heirs = [child for child in children[track] if begins[child] > ends[track]]
            if action == "centre":  # a parent that ends at a division sits between its heirs
                lane[track] = lane[heirs].mean()
                continue
            stack += [("enter", child) for child in reversed(children[track][len(heirs) :])]
            if len(heirs) > 1:
                stack.append(("centre", track))
            else:
                lane[track] = free
                free += 1
            stack += [("enter", child) for child in reversed(heirs)]
        if not forest.few:
            free += 1  # a gap between families
        edges.append(free)
    return lane, np.array(edges, dtype=float)
