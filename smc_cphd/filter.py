"""The particle (sequential Monte Carlo) CPHD filter with spawning, as users meet it."""

import warnings

import numpy as np

from cphd import Filter, InputError, Model, TrackingWarning
from cphd.diagnostics.track_checks import sensor_nonlinearity, shortfall
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.limits import require_memory
from cphd.models.compiled import CompiledModel
from cphd.models.settings import Proposal, Resampling
from cphd.tracking.fixed_lag import GaussianFixedLag
from cphd.tracking.long_runs import gaussian_tracks
from cphd.tracking.protocol import FixedLagSmoother
from cphd.tracking.tracks import Tracks
from smc_cphd.intensity import ParticleIntensity
from smc_cphd.proposal import has_optimal_proposal
from smc_cphd.records import Particles
from smc_cphd.shapes import gaussians_suffice, is_smooth
from smc_cphd.tracking.batch import particle_tracks
from smc_cphd.tracking.fixed_lag import ParticleFixedLag

_LEAST_BYTES = 40  # held at once for each particle, state column and transition
_STRAIGHT = 0.01  # a sensor with less nonlinearity is as good as linear


class ParticleCPHD(Filter):
    """The CPHD filter with spawning [1]_, with the intensity as weighted particles.

    It can run noise that is not Gaussian. Its methods are those of `cphd.Filter`.

    Parameters
    ----------
    model : Model
        Its `smc` table has the numerical settings.
    rng : int, SeedSequence or Generator
        With a seed, every `run` gives the same result. A generator is drawn from as it stands.
    particles : int, optional
        Their number, in place of the model's ``smc.particles``.
    proposal : {"steered", "bootstrap"}, optional
        Whether the detections guide the proposal, in place of the model's ``smc.proposal``.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, optional
        The scheme, in place of the model's ``smc.resampling``.

    Raises
    ------
    InputError
        If `rng` or a setting is not valid, or the particles plainly would not fit in memory. Also if a
        sensor's noise is singular, unless that sensor is linear, reads no column that has bounds, and the
        proposal is "steered".

    References
    ----------
    .. [1] D. S. Bryant, E. D. Delande, S. Gehly, J. Houssineau, D. E. Clark and B. A. Jones, "Spawning Models
       for the CPHD Filter", arXiv:1507.00033, 2015.

    Examples
    --------
    >>> from smc_cphd import ParticleCPHD
    >>> import cphd
    >>> model = cphd.Model(
    ...     motion=cphd.RandomWalk(noise_std=1.0, survival_probability=0.99),
    ...     sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.95),
    ...     clutter=cphd.Clutter(rate=0.1, region={"x": (0, 100), "y": (0, 100)}),
    ...     initial=[cphd.UniformBirth(rate=2.0)],
    ... )
    >>> scans = [[[10, 20], [80, 50]], [[11, 20], [79, 51]], [[12, 21], [78, 52]]]
    >>> tracker = ParticleCPHD(model, rng=0, particles=1000)
    >>> tracker.run(scans).scans["count_map"].tolist()
    [2, 2, 2]
    >>> tracker.run(scans).estimates.equals(tracker.run(scans).estimates)
    True
    """

    _table = "smc"
    _intensity = Particles

    def __init__(
        self,
        model: Model,
        *,
        rng: int | np.random.SeedSequence | np.random.Generator,
        particles: int | None = None,
        proposal: Proposal | None = None,
        resampling: Resampling | None = None,
    ) -> None:
        is_seed = isinstance(rng, int | np.integer) and rng >= 0
        if not (is_seed or isinstance(rng, np.random.SeedSequence | np.random.Generator)):
            raise InputError(
                f"rng must be a seed (a whole number, 0 or more) or a NumPy generator, not {rng!r}"
            )
        super().__init__(model, rng, particles=particles, proposal=proposal, resampling=resampling)

    @staticmethod
    def _representation(compiled: CompiledModel) -> ParticleIntensity:
        settings = compiled.model.smc
        for sensor in compiled.sensors:
            measurement = sensor.measurement
            is_singular = measurement.noise_std is None and measurement.factor.shape[1] < len(
                measurement.columns
            )
            if is_singular and not has_optimal_proposal(compiled, sensor):
                raise InputError(
                    f"{sensor.key}: its noise covariance is singular, so particles cannot be weighed by it; "
                    "give every column some noise, or run this model on the mixture (GaussianCPHD, or the gm "
                    "backend)"
                )
        bytes_each = _LEAST_BYTES * compiled.width * len(compiled.one_step.transitions)
        needed = (settings.particles or 0) * bytes_each
        require_memory(needed, "smc.particles: these", "lower it")
        return ParticleIntensity(compiled)

    @staticmethod
    def _tracks(
        compiled: CompiledModel, scans: DetectionSeries, records: list[FilterRecord], rng: np.random.Generator
    ) -> Tracks:
        if gaussians_suffice(compiled) or (
            is_smooth(compiled) and sensor_nonlinearity(compiled, records) < _STRAIGHT
        ):
            tracks = gaussian_tracks(compiled, scans, records)
            if compiled.is_linear_gaussian or not shortfall(records, tracks):
                return tracks
        if scans.features is not None:
            warnings.warn(
                "features are not used, as this model's tracks are made from particles",
                TrackingWarning,
                stacklevel=6,
            )
        return particle_tracks(compiled, scans, records, rng)

    @staticmethod
    def _fixed_lag(compiled: CompiledModel, lag: int) -> FixedLagSmoother:
        if gaussians_suffice(compiled):
            return GaussianFixedLag(compiled, lag)
        return ParticleFixedLag(compiled, lag)
