"""The particle filter as users meet it."""

import warnings

import numpy as np

from cphd import Filter, InputError, Model, TrackingWarning
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.limits import require_memory
from cphd.models.settings import Proposal, Resampling
from cphd.models.world import World
from cphd.tracks.doubts import curvature, shortfall
from cphd.tracks.records import Tracks, Window
from cphd.tracks.stretches import gaussian_tracks
from cphd.tracks.window import GaussianWindow
from smc_cphd.intensity import ParticleIntensity
from smc_cphd.records import Particles
from smc_cphd.shapes import gaussians_suffice, is_smooth
from smc_cphd.tracks.assembly import particle_tracks
from smc_cphd.tracks.window import ParticleWindow

_LEAST_BYTES = 40  # held at once for each particle, state column and move
_STRAIGHT = 0.01  # a sensor with less curvature is as good as linear


class ParticleCPHD(Filter):
    """The CPHD filter with spawning on weighted particles. The options override the model's [smc] table.

    With a seed as `rng`, every `run` gives the same result; a generator is drawn from as it stands.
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
        seed = isinstance(rng, int | np.integer) and rng >= 0
        if not (seed or isinstance(rng, np.random.SeedSequence | np.random.Generator)):
            raise InputError(
                f"rng must be a seed (a whole number, 0 or more) or a NumPy generator, not {rng!r}"
            )
        super().__init__(model, rng, particles=particles, proposal=proposal, resampling=resampling)

    @staticmethod
    def _representation(world: World) -> ParticleIntensity:
        sensing = world.sensing
        steered_exactly = world.model.smc.proposal == "steered" and sensing.matrix is not None
        if sensing.factor.shape[1] < len(sensing.columns) and not steered_exactly:
            raise InputError(
                f"{world.key}: its noise covariance is singular, so particles cannot be weighed by it; give "
                "every column some noise, or run this model on the mixture (GaussianCPHD, or the gm "
                "backend)"
            )
        needed = (
            (world.model.smc.particles or 0) * _LEAST_BYTES * len(world.columns) * len(world.one_step.moves)
        )
        require_memory(needed, "smc.particles: these", "lower it")
        return ParticleIntensity(world)

    @staticmethod
    def _trace(
        world: World, scans: DetectionSeries, records: list[FilterRecord], rng: np.random.Generator
    ) -> Tracks:
        if gaussians_suffice(world) or (is_smooth(world) and curvature(world, records) < _STRAIGHT):
            tracks = gaussian_tracks(world, scans, records)
            if world.linear_gaussian or not shortfall(records, tracks):
                return tracks
        if scans.features is not None:
            warnings.warn(
                "features are not used, as this model's tracks are made from particles", TrackingWarning, 6
            )
        return particle_tracks(world, scans, rng)

    @staticmethod
    def _window(world: World, lag: int) -> Window:
        return GaussianWindow(world, lag) if gaussians_suffice(world) else ParticleWindow(world, lag)
