"""The family tree: a line for each track's life, joined to its parent's."""

import math

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from cphd.numerics.arrays import Floats, Ints
from cphd.pictures.canvas import figure_of, new_figure, time_axis
from cphd.pictures.forest import Forest
from cphd.result import Result

_LANES_PER_PANEL = 150
_MAX_PANELS = 4


def family_figure(result: Result) -> Figure:
    """Families from the largest down, in several panels if need be. Among many tracks, lone ones go."""
    forest = Forest.of(result)
    roots = forest.roots()
    lane, edges = _lanes(forest, _founders(forest, roots))
    shown = np.flatnonzero(~np.isnan(lane))
    count = min(math.ceil(edges[-1] / _LANES_PER_PANEL), _MAX_PANELS) or 1
    cuts = np.unique([edges[abs(edges - edges[-1] * k / count).argmin()] for k in range(count + 1)])
    cuts = cuts if len(cuts) > 1 else np.array([0, 1])
    tallest = np.diff(cuts).max()
    height = float(np.clip(1.6 + 0.25 * tallest, 3, 9))
    panels = new_figure(_title(forest, len(shown)), 6 + 3 * min(count, 2), height, len(cuts) - 1, gap=0.35)

    colours, branch = forest.colours(), np.full(len(lane), -1)
    branch[forest.daughters] = forest.branch_rows()
    width = float(np.clip(30 * height / tallest, 0.6, 3))
    for axes, top, bottom in zip(panels, cuts, cuts[1:], strict=False):
        times = time_axis(axes, result, ticks=8 if len(panels) == 1 else 4)[forest.scan]
        here = shown[(lane[shown] >= top) & (lane[shown] < bottom)]
        lines = []
        for track in here:
            life = [(times[forest.first[track]], lane[track]), (times[forest.last[track]], lane[track])]
            if (parent := forest.parent[track]) >= 0:
                life = [(times[branch[track]], lane[parent]), (times[branch[track]], lane[track]), *life]
            lines.append(life)
            if forest.few or parent < 0:
                text = f" {forest.ids[track]}" if forest.few else f"{forest.ids[track]} "
                if forest.few or (roots == track).sum() * height > tallest / 2:  # there is room for it
                    side = "left" if forest.few else "right"
                    axes.text(*life[-1 if forest.few else 0], text, fontsize=8, va="center", ha=side)
        axes.add_collection(
            LineCollection(lines, colors=colours[here], linewidths=width, capstyle="round"), autolim=False
        )
        axes.set_ylim(top + tallest, top - 1)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.grid(axis="x", color="#ececec")
        axes.set_axisbelow(True)
    return figure_of(panels[0])


def _title(forest: Forest, shown: int) -> str:
    total = len(forest.ids)
    if not total:
        return "Family tree: no tracks"
    title = f"Family tree: {total:,} track{'s' * (total > 1)}, {len(forest.daughters):,} spawned"
    rest = "in the largest families" if len(forest.daughters) else "longest"
    return title if shown == total else f"{title}; showing the {shown:,} {rest}"


def _founders(forest: Forest, roots: Ints) -> Ints:
    """The roots of the families to show, in order."""
    founders = np.flatnonzero(forest.parent < 0)
    if forest.few:
        return founders
    sizes = np.bincount(roots, minlength=len(roots))
    founders = founders[np.lexsort(((forest.first - forest.last)[founders], -sizes[founders]))]
    if len(forest.daughters):
        founders = founders[sizes[founders] > 1]
    else:
        founders = founders[: _LANES_PER_PANEL * _MAX_PANELS]
        return founders[np.argsort(forest.scan[forest.first[founders]], kind="stable")]
    return founders[np.cumsum(sizes[founders]) - sizes[founders] < 1.5 * _LANES_PER_PANEL * _MAX_PANELS]


def _lanes(forest: Forest, founders: Ints) -> tuple[Floats, Floats]:
    """Each track's height (NaN if not shown), and the heights at which families begin and the last ends.

    Later daughters lie nearer to their parent, so that no lines cross.
    """
    begins, ends = forest.scan[forest.first], forest.scan[forest.last]
    children: list[list[int]] = [[] for _ in forest.ids]
    for daughter in sorted(forest.daughters.tolist(), key=lambda track: -begins[track]):
        children[forest.parent[daughter]].append(daughter)
    lane, edges, free = np.full(len(forest.ids), np.nan), [0], 0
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
                lane[track], free = free, free + 1
            stack += [("enter", child) for child in reversed(heirs)]
        free += not forest.few
        edges.append(free)
    return lane, np.array(edges, dtype=float)
