"""Tracking with no model. The mixture does this, as its likelihood has no sampling noise."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from cphd import Fit, InputError
from cphd.fitting import inference
from gm_cphd.filter import GaussianCPHD


def infer(
    detections: Any,
    *,
    known: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    progress: Callable[[int, float], None] | None = None,
    minimum: Mapping[str, float] | None = None,
    group: str | Sequence[str] = (),
) -> Fit:
    """Infer a whole model from the detections alone.

    It chooses the clock, the region, a random walk or constant velocity, and how targets split, if at all. It
    fits their noises, probabilities and rates. Other motions and sensors need a model, and `Filter.fit`.

    Parameters
    ----------
    detections : path, DataFrame or dict of columns
        A table with a row for each detection: time, x, and perhaps y and z; or time, lat and lon.
    known : mapping, optional
        Tables of a model file, such as ``{"sensor": {"noise_std": 1}}``. What they state stands, and all else
        is inferred. ``{"spawn": False}`` says that nothing splits.
    columns : mapping of str to str, optional
        The table's headings by our names, such as ``{"time": "Bild"}``. The usual headings are found without
        it.
    date_order : {"dmy", "mdy", "ymd"}, optional
        For dates in which the day and the month could be swapped.
    progress : callable, optional
        ``progress(runs, log_likelihood)`` is called after each run of the filter, with the number of runs
        and the best log-likelihood so far.
    minimum : mapping of str to float, optional
        The least value in some columns, such as ``{"confidence": 0.5}``. Rows below it, or blank there, are
        left out.
    group : str or sequence of str, default ()
        Columns that part separate recordings. The model comes from the largest, and `Fit.group_models`
        has others for the groups that it does not suit.

    Returns
    -------
    Fit
        Its `model` runs on either backend, and its `notes` say what was chosen.

    Raises
    ------
    InputError
        If the detections cannot be read or are too few, or `known` is not valid.

    Examples
    --------
    Four targets that wander far apart:

    >>> from gm_cphd import infer
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> paths = [[0, 0], [200, 0], [0, 200], [200, 200]] + rng.normal(size=(30, 4, 2)).cumsum(axis=0)
    >>> table = pd.DataFrame(paths.reshape(-1, 2), columns=["x", "y"]).assign(time=np.arange(30).repeat(4))
    >>> fit = infer(table, known={"sensor": {"noise_std": 0.1}, "spawn": False})
    >>> fit.model.motion.kind, fit.model.sensor.noise_std
    ('random_walk', 0.1)
    """
    if not isinstance(known, Mapping | None):
        raise InputError('known: give tables of a model file, as in {"sensor": {"noise_std": 1}}')
    run = partial(GaussianCPHD._records, 0)
    return inference.infer(detections, dict(known or {}), run, columns, date_order, progress, minimum, group)


def link(
    detections: Any,
    *,
    features: Sequence[str] = (),
    known: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    minimum: Mapping[str, float] | None = None,
    group: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Link detections into tracks, by a model that `infer` finds from them.

    Parameters
    ----------
    detections : path, DataFrame or dict of columns
        A table with a row for each detection: time, x, and perhaps y and z; or time, lat and lon.
    features : sequence of str, default ()
        Further columns, such as an area, that tracks take as evidence for links and divisions.
    known : mapping, optional
        Tables of a model file, such as ``{"sensor": {"noise_std": 1}}``. What they state stands, and all else
        is inferred. ``{"spawn": False}`` says that nothing splits.
    columns : mapping of str to str, optional
        The table's headings by our names, such as ``{"time": "Bild"}``. The usual headings are found without
        it.
    date_order : {"dmy", "mdy", "ymd"}, optional
        For dates in which the day and the month could be swapped.
    minimum : mapping of str to float, optional
        The least value in some columns, such as ``{"confidence": 0.5}``. Rows below it, or blank there, are
        left out.
    group : str or sequence of str, default ()
        Columns that part separate recordings. Each is tracked on its own, and ids are unique across them.

    Returns
    -------
    DataFrame
        Every row of the input as it was, and then track_id and parent_track_id, which are missing where there
        is none.

    Raises
    ------
    InputError
        As `infer` and `Filter.run` do.

    Examples
    --------
    Four targets that wander far apart:

    >>> from gm_cphd import link
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> paths = [[0, 0], [200, 0], [0, 200], [200, 200]] + rng.normal(size=(30, 4, 2)).cumsum(axis=0)
    >>> table = pd.DataFrame(paths.reshape(-1, 2), columns=["x", "y"]).assign(time=np.arange(30).repeat(4))
    >>> linked = link(table)
    >>> list(linked.columns)
    ['x', 'y', 'time', 'track_id', 'parent_track_id']
    >>> linked["track_id"].nunique()
    4
    """
    reading: dict[str, Any] = {"columns": columns, "date_order": date_order, "minimum": minimum}
    fit = infer(detections, known=known, group=group, **reading)
    tracker = GaussianCPHD(fit.model)
    run = partial(tracker.run_groups, group=group, models=fit.group_models) if group else tracker.run
    return run(detections, features=features, **reading).linked()
