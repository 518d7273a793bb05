"""The three questions that a representation answers, and the records that pass to and fro."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Bools, Floats, Ints, Matrices, Matrix
from cphd.numerics.gaussians import Mixture

Generator = np.random.Generator


class Newborn(NamedTuple):
    """Uniform birth realised at each detection, in each of the K modes. All are empty if there is none."""

    log_masses: Floats  # (detections,), the mass that explains each
    shares: Matrix  # (detections, K), of that mass
    means: Matrix  # (detections * K, d), in the row detection * K + mode
    covariances: Matrices  # (detections * K, d, d)

    @classmethod
    def none(cls, width: int) -> "Newborn":
        return cls(np.empty(0), np.empty((0, 1)), np.empty((0, width)), np.empty((0, width, width)))

    def at(self, detections: Ints) -> "Newborn":
        """Those of these detections, in this order."""
        if not len(self.log_masses):
            return self
        mode_count = self.shares.shape[1]
        rows = (detections[:, None] * mode_count + np.arange(mode_count)).ravel()
        return Newborn(
            self.log_masses[detections], self.shares[detections], self.means[rows], self.covariances[rows]
        )


class Observation(NamedTuple):
    """One scan's detections and their rival explanations, as plain arrays that a kernel can take."""

    points: Matrix  # (detections, m)
    log_clutter: Floats  # (detections,)
    newborn: Newborn
    log_floor: float  # a pair of a source and a detection with less mass may be dropped; -inf keeps all
    surprising: bool  # whether a first attempt dropped too much


class Branches(NamedTuple):
    """How weight flowed from the last scan's parts to this scan's, detection by detection. All are (n,)."""

    ancestors: Ints  # -1 for a birth
    spawned: Bools
    detections: Ints  # -1 for a miss
    parts: Ints  # -1 if it was dropped
    weights: Floats


class Outcome(NamedTuple):
    """What estimates, labels and tracks need to know of a posterior.

    A part is a piece of the intensity with one peak: a component, or a group of particles.
    """

    parts: Mixture  # their weights and moments
    branches: Branches
    detection_posteriors: Mixture  # per detection: the weight, mean and covariance behind it
    effective_sample_size: float  # NaN for a mixture: with None, kernels would compile for two types


class Weighted(Protocol):
    @property
    def weights(self) -> Floats: ...


# A NamedTuple of arrays, so that checkpoints can hold it.
IntensityType = TypeVar("IntensityType", bound=Weighted)
PredictedType = TypeVar("PredictedType", bound=Weighted)
PendingUpdate = TypeVar("PendingUpdate")


class Representation(Protocol[IntensityType, PredictedType, PendingUpdate]):
    """One way to hold the intensity. No method changes its input.

    One that may split a target's part into many pieces also has the attribute `splits_parts`.
    """

    @property
    def tolerance(self) -> float:
        """The posterior weight that gating may lose for each pair."""

    def initial(self, rng: Generator) -> IntensityType:
        """The intensity of the model's Gaussian initial targets."""

    def contents(self, intensity: IntensityType) -> tuple[Floats, Floats, Floats | None]:
        """For users to look at: weights (n,), states (n, d) and, unless they are points, covariances."""

    def predict(
        self, intensity: IntensityType, scan_model: ScanModel, rng: Generator
    ) -> tuple[PredictedType, Floats]:
        """The prediction, and the offspring law averaged over the intensity."""

    def explain(
        self, predicted: PredictedType, scan_model: ScanModel, observation: Observation, rng: Generator
    ) -> tuple[float, Floats, PendingUpdate]:
        """The mass that is missed, the log mass that explains each detection, and what `correct` needs."""

    def correct(
        self, pending: PendingUpdate, missed: float, origins: Floats
    ) -> tuple[IntensityType, Outcome]:
        """The reduced posterior, whose missed part has mass `missed`, and detection z's part origins[z]."""
