"""The [time] table that suits a table's times, and that of each of its groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cphd.fitting.known_keys import ModelKeys
from cphd.fitting.parameters import rounded
from cphd.models.clock import JITTER
from cphd.numerics.arrays import Floats

_SPARSEST_GRID = 10  # scans of a regular clock for each time that the table has
_FEWEST_TIMES = 3  # of a group, for a model of its own
# As ratios of steps.
_OTHER_STEP = 1.6
_OTHER_IRREGULAR_STEP = 4.0


def clock_of(times: Floats) -> ModelKeys:
    """For these distinct times, in order: the roundest step of a grid that fits, if any."""
    gaps = np.diff(times)
    if not len(gaps):
        return {"step": 1.0}
    for rough_step in (np.quantile(gaps, 0.5, method="lower"), gaps.min()):
        slots = np.cumsum(np.rint(np.append(0, gaps) / rough_step))
        if not np.diff(slots).all() or slots[-1] >= _SPARSEST_GRID * len(times):
            continue
        exact_step = (times[-1] - times[0]) / slots[-1]
        for figures in (3, 6, 15):
            step = rounded(exact_step, figures)
            offsets = (times - times[0]) / step - slots
            tolerance = JITTER if step == exact_step else JITTER / 2
            if np.ptp(offsets) <= tolerance + 1e-9:
                return {"step": step}
    return {"step": rounded(np.median(gaps), 6), "regular": False}


def clocks_of_groups(times_by_group: Mapping[Any, Floats], stated: ModelKeys) -> dict[Any, ModelKeys]:
    """From each row's time, and what is `stated` under [time].

    A group takes the step of a larger one, unless its own is clearly another.
    """
    shared: list[ModelKeys] = []  # the clock of the largest group with each step
    clocks = {}
    for key, row_times in sorted(times_by_group.items(), key=lambda item: -len(item[1])):
        times = np.unique(row_times)
        own = clock_of(times)
        serving = [clock for clock in shared if _can_serve(clock, own, times)]
        if serving:
            clock = serving[0] if _is_on_grid(times, serving[0]) else serving[0] | {"regular": False}
        elif shared and ("step" in stated or len(times) < _FEWEST_TIMES):
            clock = shared[0] | {"regular": False}
        else:
            clock = own | stated
            shared.append(clock)
        clocks[key] = clock | stated
    return clocks


def _can_serve(clock: ModelKeys, own: ModelKeys, times: Floats) -> bool:
    """Whether a group's times, whose `own` clock is this, come at about that clock's step."""
    ratio = own["step"] / clock["step"]
    if not clock.get("regular", True):  # which scales its model to each interval
        return 1 / _OTHER_IRREGULAR_STEP < ratio < _OTHER_IRREGULAR_STEP
    may_be_misses = len(times) <= _FEWEST_TIMES and 1 <= ratio < 2.5
    return len(times) == 1 or may_be_misses or 1 / _OTHER_STEP < ratio < _OTHER_STEP


def _is_on_grid(times: Floats, clock: ModelKeys) -> bool:
    steps = (times - times[0]) / clock["step"]
    slots = np.rint(steps)
    is_dense = slots[-1] < _SPARSEST_GRID * len(times)
    return bool(np.ptp(steps - slots) <= JITTER + 1e-9 and np.diff(slots).all() and is_dense)
