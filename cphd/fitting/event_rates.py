"""Probabilities and rates by expectation-maximisation over the association hypotheses.

Each start, link, miss, division and end counts by its marginal probability. Counting only those that were
chosen would feed on itself: births would swallow spawns. These parameters only rescale the odds of
hypotheses, so the marginals can be found again at new values with no new gating.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import log_expit

from cphd.fitting.event_probabilities import (
    EventCounts,
    EventProbabilities,
    FirstDetections,
    ScanTiming,
    event_rates,
)
from cphd.fitting.parameters import VAGUE_INFORMATION, Parameter, by_key, start_point
from cphd.models.scan_model import NO_SENSOR
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.records import take_rows
from cphd.tracking.association import Marginals, marginal_probabilities
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.initiation import NO_PARENT, StartShares

_PRIOR_EVENTS = 0.5  # Jeffreys's prior, so that what was never seen is not called impossible
_NEGLIGIBLE = 1e-4  # the probability of a start below which it is not counted
_LONGEST_STEP = 4.5  # of a logit or a logarithm, in one maximisation
_TOLERANCE = 1e-5  # of the log posterior
# The largest rate, over the number of all detections. Where no two detections are linked, ever more targets
# that are ever less often detected explain them equally well.
_LARGEST_RATE = 10.0
_PROBE = 0.02  # the finite difference for a slope
_WIDE_PROBE = 0.1  # and for a change of slope, which must rise above the error of belief propagation
_TINY = 1e-12


class EventLikelihood:
    """The likelihood of a run's detections as a function of some probabilities and rates.

    `marginals` are those under the model with which the batch was associated.
    """

    def __init__(
        self, batch: BatchAssociation, detection_count: int, parameters: Sequence[Parameter]
    ) -> None:
        graph = batch.graph
        self._batch = batch
        self._parameters = parameters
        self._roles = [parameter.role for parameter in parameters]
        self._is_probability = np.array([parameter.is_probability for parameter in parameters], bool)
        self._scan_of = graph.nodes.scans
        self._detection_count = detection_count
        self._certain_clutter = detection_count - graph.node_count  # detections that are not nodes

        clock = graph.compiled.clock
        steps = np.diff(graph.times, prepend=clock.before(graph.times[0])) / clock.step
        self._timing = ScanTiming(float(steps.mean()), has_looked=graph.sensor_indices != NO_SENSOR)
        looks = np.cumsum(self._timing.has_looked, dtype=np.int64)
        self._counts = _count_events(batch, steps, looks)
        first_looks = looks[self._scan_of[batch.trajectories.rows.first_nodes]]
        self._spawn_event_sizes = spawn_event_sizes(batch.parents, first_looks)

        self._given = self._probabilities(start_point(parameters))
        self._given_first_detections = self._given.first_detections()
        self.marginals = marginal_probabilities(batch.hypotheses)

    def log_likelihood(self) -> float:
        """Of all the detections, over all associations, under the model of the batch."""
        graph = self._batch.graph
        region = graph.compiled.primary_sensor.clutter.region
        log_volume = np.log(region.volume) if region else 0.0
        # The evidence is relative to all nodes being clutter.
        unaided = self._batch.unaided_hypotheses
        marginals = self.marginals if unaided is self._batch.hypotheses else marginal_probabilities(unaided)
        of_nodes = marginals.log_evidence + graph.nodes.log_clutter.sum()
        steps_lived = self._steps_lived(marginals)
        remainder = self._log_remainder(self._given, self._given_first_detections, steps_lived)
        return of_nodes - self._certain_clutter * log_volume + remainder

    def doubtful_share(self) -> float:
        """The share of the links' probability that lies on links which are more likely wrong than right."""
        links = self.marginals.hypotheses[self._batch.hypotheses.is_link]
        return float(links[links < 0.5].sum() / max(links.sum(), _TINY))

    def maximise(self, steps: int) -> dict[str, float]:
        """The parameters' coordinates after so many steps of expectation and maximisation."""
        if not self._parameters:
            return {}
        point = start_point(self._parameters)
        for step in range(steps):
            marginals = self._marginals_at(point) if step else self.marginals
            point = self._maximisation_step(marginals, point)
        return by_key(self._parameters, point)

    def standard_errors(self, coordinates: Mapping[str, float]) -> dict[str, float]:
        """From the observed information, which includes the doubt about which events happened."""
        if not self._parameters:
            return {}
        point = np.array([coordinates[parameter.key] for parameter in self._parameters])
        score = self._score(point)
        probes = _WIDE_PROBE * np.eye(len(point))
        information = np.array([score - self._score(point + probe) for probe in probes]) / _WIDE_PROBE
        eigenvalues, eigenvectors = np.linalg.eigh((information + information.T) / 2)
        variances = eigenvectors**2 @ (1 / np.maximum(eigenvalues, VAGUE_INFORMATION))
        return by_key(self._parameters, np.sqrt(variances))

    def _maximisation_step(self, marginals: Marginals, point: Floats) -> Floats:
        log_posterior = self._expected_log_posterior(marginals)
        ceilings = np.where(self._is_probability, np.inf, np.log(_LARGEST_RATE * self._detection_count))
        bounds = Bounds(point - _LONGEST_STEP, ceilings.clip(point, point + _LONGEST_STEP))
        return minimize(lambda at: -log_posterior(at), point, method="SLSQP", bounds=bounds, tol=_TOLERANCE).x

    def _score(self, point: Floats) -> Floats:
        """The gradient of the log posterior. By Fisher's identity, it is that of the expected one."""
        expected = self._expected_log_posterior(self._marginals_at(point))
        probes = _PROBE * np.eye(len(point))
        differences = np.array([expected(point + probe) - expected(point - probe) for probe in probes])
        return differences / (2 * _PROBE)

    def _probabilities(self, point: Floats) -> EventProbabilities:
        values = map(Parameter.value, self._parameters, point.tolist())
        rates = event_rates(self._batch.graph.compiled, dict(zip(self._roles, values, strict=True)))
        return EventProbabilities(rates, self._timing)

    def _marginals_at(self, point: Floats) -> Marginals:
        """The expectation step: rescale the odds of every hypothesis, and propagate beliefs again."""
        new = self._probabilities(point)
        given = self._given
        hypotheses = self._batch.hypotheses
        odds_change = new.log_hypotheses(self._counts) - given.log_hypotheses(self._counts)
        start_change = self._log_start_ratios(new.first_detections(), self._batch.start_shares, self._scan_of)
        end_change = (new.log_ends() - given.log_ends())[self._scan_of]
        rescaled = hypotheses._replace(
            log_odds=hypotheses.log_odds + odds_change,
            log_starts=hypotheses.log_starts + start_change,
            log_ends=hypotheses.log_ends + end_change,
        )
        return marginal_probabilities(rescaled)

    def _expected_log_posterior(self, marginals: Marginals) -> Callable[[Floats], float]:
        """The function of a point that the maximisation step climbs, up to a constant."""
        totals = self._counts.totals(marginals.hypotheses)
        steps_lived = self._steps_lived(marginals)
        ends_by_scan = np.bincount(self._scan_of, marginals.ends, self._batch.graph.scan_count)
        starting = np.flatnonzero(marginals.starts > _NEGLIGIBLE)
        starts = marginals.starts[starting]
        start_shares = take_rows(self._batch.start_shares, starting)
        start_scans = self._scan_of[starting]

        def log_posterior(point: Floats) -> float:
            probabilities = self._probabilities(point)
            first_detections = probabilities.first_detections()
            # The prior adds log r for a rate, and log p + log(1 - p) = logit p + 2 log(1 - p) otherwise.
            log_prior = _PRIOR_EVENTS * (point.sum() + 2 * log_expit(-point[self._is_probability]).sum())
            return float(
                probabilities.log_hypotheses(totals)
                + ends_by_scan @ probabilities.log_ends()
                + starts @ self._log_start_ratios(first_detections, start_shares, start_scans)
                + self._log_remainder(probabilities, first_detections, steps_lived)
                + log_prior
            )

        return log_posterior

    def _log_start_ratios(self, new: FirstDetections, shares: StartShares, scans: Ints) -> Floats:
        """(n,): how the intensity of starts changes at n nodes, which have these shares and scans.

        Each cause's share grows as its expected number of first detections does.
        """
        given = self._given_first_detections
        ratios = (
            np.einsum("nc,nc->n", shares.gaussian, (new.gaussian / given.gaussian)[scans])
            + shares.uniform * (new.uniform / given.uniform)[scans]
            + shares.spawned * (new.spawned / given.spawned)[scans]
            + shares.unmodelled
        )
        return np.log(ratios + 1e-300)

    def _log_remainder(
        self, probabilities: EventProbabilities, first_detections: FirstDetections, steps_lived: float
    ) -> float:
        """The terms that belong to no hypothesis, start or end."""
        return (
            probabilities.log_no_other_starts(first_detections, steps_lived)
            + probabilities.log_other_clutter(self._certain_clutter)
            + probabilities.log_spawn_events(self._spawn_event_sizes)
        )

    def _steps_lived(self, marginals: Marginals) -> float:
        """By all targets together. One whose track ends early is given until the next scan."""
        early_ends = marginals.ends[self._scan_of < self._batch.graph.scan_count - 1].sum()
        return marginals.hypotheses @ self._counts.steps_survived + self._timing.mean_steps * early_ends


def spawn_event_sizes(parents: Ints, first_looks: Ints) -> Ints:
    """(events,): the number of daughters in each spawn event.

    Each track has a parent or NO_PARENT, and the number of the sensor's look at which it was first detected.
    A daughter may be missed at first, so siblings that appear at consecutive looks are of one event.
    """
    daughters = np.flatnonzero(parents != NO_PARENT)
    daughters = daughters[np.lexsort((first_looks[daughters], parents[daughters]))]
    begins_event = np.ones(len(daughters), bool)
    begins_event[1:] = (np.diff(parents[daughters]) != 0) | (np.diff(first_looks[daughters]) > 1)
    return np.diff(np.flatnonzero(begins_event), append=len(daughters))


def _count_events(batch: BatchAssociation, steps: Floats, looks: Ints) -> EventCounts:
    """`steps` (scans,) lead up to each scan, and `looks` (scans,) are the sensor's up to and including it."""
    hypotheses = batch.hypotheses
    scan_of = batch.graph.nodes.scans
    from_scan = scan_of[hypotheses.owners]
    to_scan = scan_of[hypotheses.firsts]
    is_division = hypotheses.is_division

    # A mother lasts until the scan before her daughters appear. The second of them may be missed at first.
    last_scan = np.where(is_division, to_scan - 1, to_scan)
    divisions = batch.division_candidates
    late_scans = np.zeros(len(from_scan))
    late_scans[is_division] = scan_of[divisions.seconds] - divisions.scans
    late_looks = np.zeros(len(from_scan))
    late_looks[is_division] = np.maximum(looks[scan_of[divisions.seconds]] - looks[divisions.scans], 0)

    elapsed = np.cumsum(steps)
    return EventCounts(
        steps_survived=elapsed[last_scan] - elapsed[from_scan] + late_scans * steps.mean(),
        misses=np.maximum(looks[to_scan] - looks[from_scan] - 1, 0) + late_looks,
        detections=np.select([hypotheses.is_link, is_division], [1.0, 2.0], default=0.0),
        divisions=is_division.astype(float),
        false_detections=hypotheses.is_clutter.astype(float),
    )
