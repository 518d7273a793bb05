"""Live tracks from particles: the forward pass as scans arrive, and paths drawn back through the last few."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints
from cphd.recursion.protocol import Generator
from cphd.tracks.records import Look, Tracks
from smc_cphd.tracks.assembly import Origins, rows_back
from smc_cphd.tracks.forward import Forward, Frame, Front

_BEHIND = 12  # frames kept past the lag, in which a new track's parent is looked for


class Recent(NamedTuple):
    front: Front
    times: Floats  # (frames + 1,), from the one before the first frame
    frames: tuple[Frame, ...]  # without their passages
    names: Ints  # (reported tracks, 3): its number in the frames, its id and its parent's
    issued: int


class ParticleWindow:
    memory = Recent

    def __init__(self, world: World, lag: int) -> None:
        self._world, self._forward, self._length = world, Forward(world), lag + _BEHIND * len(world.views)

    def advance(self, recent: Recent | None, look: Look, rng: Generator) -> Recent:
        time = look.record.scan.time
        if recent is None:
            front = self._forward.start(time, rng)
            recent = Recent(front, np.array([front.time]), (), np.empty((0, 3), np.int64), 0)
        front, frame = self._forward.advance(recent.front, time, look.points, look.sensor, look.counted, rng)
        unbound: Any = None
        frames = (*recent.frames, frame._replace(passage=unbound))[-self._length :]
        names = recent.names[np.isin(recent.names[:, 0], np.concatenate([kept.owners for kept in frames]))]
        return Recent(front, np.append(recent.times, time)[-self._length - 1 :], frames, names, recent.issued)

    def report(self, recent: Recent, age: int, rng: Generator) -> tuple[Recent, Tracks]:
        times, position = recent.times.tolist(), self._world.position
        passages = map(self._forward.passages.between, times, times[1:])
        frames = [frame._replace(passage=p) for frame, p in zip(recent.frames, passages, strict=True)]
        *_, rows = rows_back(frames[-1 - age :], 0, position, defaultdict(Counter), rng)
        names, issued = (
            {track: (name, parent) for track, name, parent in recent.names.tolist()},
            recent.issued,
        )
        origins: Origins = defaultdict(Counter)
        if (new := [track for track in rows.ids.tolist() if track not in names]) and self._world.model.spawn:
            list(rows_back(frames, 0, position, origins, rng))
        earlier = names.copy()
        for track in new:
            mother = max(origins[track], key=origins[track].__getitem__, default=-1)
            parent, issued = earlier.get(mother, (0, 0))[0], issued + 1
            names[track] = issued, parent
            # The forward pass lets a mother go on as one of her daughters. That one gets a new id too.
            if self._world.division and parent and names[mother] == earlier[mother]:
                names[mother], issued = (issued + 1, parent), issued + 1
        ids, parents = np.array([names[track] for track in rows.ids.tolist()], np.int64).reshape(-1, 2).T
        order, table = np.argsort(ids), np.array([(track, *name) for track, name in names.items()], np.int64)
        rows = Tracks._make(field[order] for field in rows._replace(ids=ids, parents=parents))
        return recent._replace(names=table.reshape(-1, 3), issued=issued), rows
