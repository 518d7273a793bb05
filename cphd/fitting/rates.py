"""Probabilities and rates, by counting the events of hindsight, each weighed by its probability.

Counting only the events that were chosen would feed on itself: births would swallow spawns. These numbers
only rescale the odds of events, so the chances can be weighed again without a new search.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, xlogy

from cphd.fitting.parameters import VAGUE, Parameter
from cphd.models.birth import GaussianBirth
from cphd.numerics.arrays import Floats
from cphd.tracking.association import Marginals, marginal_probabilities
from cphd.tracking.batch import BatchAssociation

_PRIOR = 0.5  # Jeffreys's half an event on each side, so that what was never seen is not called impossible
_SWEEPS, _PROBE, _LONGEST_STEP = 3, 0.02, 1.5  # of Newton's method, in logits and logarithms
_NEGLIGIBLE = 1e-4  # the chance of a start below which it is not counted
_TINY = 1e-12


class _Logs(NamedTuple):
    """The part of each event's log probability that these numbers decide."""

    counts: Floats  # (5,): of a step survived, a miss, a detection, a division, and a false detection
    ends: Floats  # (scans,)
    starts: Floats  # (scans, sources), as factors rather than logarithms
    rest: float


class Rates:
    def __init__(self, hindsight: BatchAssociation, detections: int, parameters: Sequence[Parameter]) -> None:
        graph, events, splits = hindsight.graph, hindsight.hypotheses, hindsight.division_candidates
        self._hindsight, self._parameters, self._scan = hindsight, parameters, graph.nodes.scans
        self._model, self._others = graph.compiled.model, detections - len(graph.nodes.points)
        clock = self._model.time
        steps = np.diff([clock.before(graph.times[0]), *graph.times]) / clock.step
        self._scans, self._step, elapsed = len(steps), steps.mean(), np.cumsum(steps)

        since, dividing = self._scan[events.owners], events.seconds >= 0
        until, false = self._scan[events.firsts], events.owners == events.firsts
        late = np.zeros(len(since))
        late[dividing] = self._scan[splits.seconds] - splits.scans
        survived = elapsed[until - dividing] - elapsed[since] + late * self._step
        missed = np.maximum(until - since - 1, 0) + late
        self._counts = np.column_stack([survived, missed, 1 * ~false + dividing, dividing, false])

        parents, paths = hindsight.parents, hindsight.trajectories.rows
        broods = np.column_stack([parents, self._scan[paths.first_nodes] // 2])[parents >= 0]
        self._broods = np.unique(broods, axis=0, return_counts=True)[1]  # daughters may show a scan apart
        self._shares = np.column_stack(hindsight.start_shares)
        self.start = np.array([p.coordinate(p.start) for p in parameters])
        self._original = self._logs(self.start, 0.0)
        self.chances = marginal_probabilities(events)

    def _logs(self, point: Floats, lived: float) -> _Logs:
        """`lived` is the number of steps that targets spent alive."""
        model, spawn = self._model, self._model.spawn
        given = {p.key: p.value(x) for p, x in zip(self._parameters, point.tolist(), strict=True)}

        def value(table: str, part: Any, key: str, default: float = 0.0) -> float:
            own = getattr(part, key, None)
            return given.get(f"{table}.{key}", default if own is None else own)

        survival, seen = (
            value("motion", model.motion, "survival_probability"),
            value("sensor", model.sensor, "detection_probability"),
        )
        spawning, size = value("spawn", spawn, "probability", 1.0), value("spawn", spawn, "rate", 1.0)
        division, clutter = (
            spawning * (getattr(spawn, "kind", "") == "division"),
            value("clutter", model.clutter, "rate"),
        )
        daughters = 0.0 if division or spawn is None else spawning * size
        if probabilities := getattr(spawn, "probabilities", ()):
            daughters = float(np.arange(len(probabilities)) @ np.array(probabilities))

        # With q the chance to last a scan unseen, a target is seen in the end with chance d / (1 - q).
        stays = (survival * (1 - division)) ** self._step
        hidden = min(stays * (1 - seen), 1 - _TINY)
        unseen = hidden ** np.arange(self._scans)
        dies = (1 - survival**self._step) * (1 - division) / (1 - hidden)
        ever = seen * (1 - hidden * unseen) / (1 - hidden)
        columns, uniform = [], np.zeros(self._scans)
        for table, shape in (("birth", self._step * ever), ("initial", stays * seen * unseen)):
            for index, birth in enumerate(getattr(model, table)):
                rate = value(f"{table}.{index}", birth, "rate") + value(
                    f"{table}.{index}", birth, "existence"
                )
                if isinstance(birth, GaussianBirth):
                    columns += [rate * shape] * (rate > 0)
                else:
                    uniform = uniform + rate * shape
        rest = -sum(column.sum() for column in (*columns, uniform)) - lived * daughters * ever[-1]
        rest += xlogy(self._others, max(clutter, _TINY)) - clutter * self._scans
        if getattr(spawn, "kind", "") == "zero_inflated_poisson":  # a brood that shows has at least one
            rest += self._broods.sum() * np.log(size + _TINY) - len(self._broods) * np.log(
                np.expm1(min(size, 500)) + _TINY
            )
        counts = np.log(np.maximum([survival * (1 - division), 1 - seen, seen, division, clutter], _TINY))
        ends = np.log(np.maximum(dies + (1 - dies) * unseen[::-1], _TINY))
        starts = np.column_stack([*columns, uniform, daughters * ever, np.ones(self._scans)])
        return _Logs(counts, ends, np.maximum(starts, 1e-300), rest)

    def _log_starts(self, logs: _Logs, nodes: Any) -> Floats:
        """Against the original's."""
        ratios = (logs.starts / self._original.starts)[self._scan[nodes]]
        return np.log(np.einsum("ns,ns->n", self._shares[nodes], ratios) + 1e-300)

    def _weighed(self, point: Floats) -> Marginals:
        logs, events = self._logs(point, 0.0), self._hindsight.hypotheses
        odds = events.log_odds + self._counts @ (logs.counts - self._original.counts)
        ends = events.log_ends + (logs.ends - self._original.ends)[self._scan]
        return marginal_probabilities(
            events._replace(
                log_odds=odds,
                log_starts=events.log_starts + self._log_starts(logs, slice(None)),
                log_ends=ends,
            )
        )

    def _lived(self, chances: Marginals) -> float:
        return (
            chances.hypotheses @ self._counts[:, 0]
            + self._step * chances.ends[self._scan < self._scans - 1].sum()
        )

    def _expected(self, chances: Marginals) -> Callable[[Floats], float]:
        """The expected log probability of the events, as a function of the parameters."""
        counts, lived = chances.hypotheses @ self._counts, self._lived(chances)
        ends, nodes = (
            np.bincount(self._scan, chances.ends, self._scans),
            np.flatnonzero(chances.starts > _NEGLIGIBLE),
        )
        bounded = np.array([p.is_probability for p in self._parameters], bool)

        def total(point: Floats) -> float:
            logs = self._logs(point, lived)
            prior = _PRIOR * (point.sum() + 2 * np.log(expit(-point[bounded])).sum())
            return (
                counts @ logs.counts
                + ends @ logs.ends
                + chances.starts[nodes] @ self._log_starts(logs, nodes)
                + logs.rest
                + prior
            )

        return total

    @property
    def log_likelihood(self) -> float:
        """Of all the detections, under the model that hindsight used."""
        graph, clutter = self._hindsight.graph, self._model.clutter
        rest = self._logs(self.start, self._lived(self.chances)).rest
        volume = (
            graph.compiled.primary_sensor.clutter.region.volume
            if clutter and graph.compiled.primary_sensor.clutter.region
            else 1.0
        )
        return (
            self.chances.log_evidence + graph.nodes.log_clutter.sum() - self._others * np.log(volume) + rest
        )

    @property
    def doubt(self) -> float:
        """The share of the links' probability that lies on links which are more likely wrong."""
        links = self.chances.hypotheses[self._counts[:, 2] == 1]
        return float(links[links < 0.5].sum() / max(links.sum(), _TINY))

    def improved(self, rounds: int) -> Floats:
        """The parameters after so many rounds of expectation and maximisation."""
        point = self.start.copy()
        for attempt in range(rounds if len(point) else 0):
            total = self._expected(self._weighed(point) if attempt else self.chances)
            for probe in np.tile(_PROBE * np.eye(len(point)), (_SWEEPS, 1)):
                below, here, above = total(point - probe), total(point), total(point + probe)
                step = (above - below) / 2 / max(2 * here - above - below, _TINY) * _PROBE
                point += probe / _PROBE * np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        return point

    def errors(self, point: Floats) -> Floats:
        """Standard errors from the observed information, which counts the doubt about the events too."""
        probes = _PROBE * np.eye(len(point))

        def score(at: Floats) -> Floats:  # by Fisher's identity
            total = self._expected(self._weighed(at))
            return np.array([total(at + probe) - total(at - probe) for probe in probes]) / (2 * _PROBE)

        here = score(point)
        slopes = np.array([here - score(point + 5 * probe) for probe in probes]).reshape(probes.shape) / (
            5 * _PROBE
        )
        values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
        return np.sqrt(vectors**2 @ (1 / np.maximum(values, VAGUE)))
