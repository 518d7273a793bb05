"""Fixed-lag smoothing on particles: the forward pass, and backward simulation through the last few scans."""

from typing import NamedTuple

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats
from cphd.recursion.protocol import Generator
from cphd.tracking.ids import IdAssigner, IdTable
from cphd.tracking.protocol import FilteredScan
from cphd.tracking.tracks import Tracks
from smc_cphd.tracking.extraction import ParentVotes, smoothed_rows, with_ids
from smc_cphd.tracking.forward import ForwardState, Frame, MultiBernoulliFilter

_BEHIND = 12  # scans of each sensor that are kept past the lag, in which a new track's parent is looked for


class ParticleWindow(NamedTuple):
    state: ForwardState
    times: Floats  # (frames + 1,), from the one before the first frame
    frames: tuple[Frame, ...]
    ids: IdTable  # of the reported tracks that the frames still hold


class ParticleFixedLag:
    """A `FixedLagSmoother` whose states are particles."""

    window_type = ParticleWindow

    def __init__(self, compiled: CompiledModel, lag: int) -> None:
        self._compiled = compiled
        self._forward = MultiBernoulliFilter(compiled)
        self._length = lag + _BEHIND * len(compiled.sensors)

    def advance(self, window: ParticleWindow | None, scan: FilteredScan, rng: Generator) -> ParticleWindow:
        time = scan.record.scan.time
        if window is None:
            state = self._forward.start(time, rng)
            window = ParticleWindow(state, np.array([state.time]), (), IdAssigner().to_table())
        scan_model = self._compiled.scan_model(
            window.state.time, time, scan.sensor_index, scan.points, scan.noises
        )
        scan_model = scan_model.with_clutter_times(scan.record.clutter_factor)
        state, frame = self._forward.advance(window.state, scan_model, scan.first_detection, rng)
        frames = (*window.frames, frame)[-self._length :]
        times = np.append(window.times, time)[-self._length - 1 :]
        ids = window.ids
        is_held = np.isin(ids.keys, np.concatenate([each.owners for each in frames]))
        ids = IdTable(ids.keys[is_held], ids.ids[is_held], ids.parents[is_held], ids.issued)
        return ParticleWindow(state, times, frames, ids)

    def report(self, window: ParticleWindow, age: int, rng: Generator) -> tuple[ParticleWindow, Tracks]:
        times = window.times.tolist()
        frames = window.frames
        # Backward simulation reads only the dynamics, so any sensor serves.
        scan_models = self._compiled.scan_models(times[0], times[1:], [0] * len(frames))
        rows = smoothed_rows(frames[-1 - age :], scan_models[-1 - age :], rng)[0]

        assigner = IdAssigner.from_table(window.ids)
        votes = ParentVotes()
        has_new_tracks = not np.isin(rows.ids, window.ids.keys).all()
        if has_new_tracks and self._compiled.model.spawn:
            smoothed_rows(frames, scan_models, rng, votes)
        rows = with_ids(rows, assigner, votes, is_division=self._compiled.division is not None)
        return window._replace(ids=assigner.to_table()), rows
