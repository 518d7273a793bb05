"""The Gaussian-mixture CPHD filter with spawning, as users meet it."""

import numpy as np

from cphd import Filter, InputError, Model
from cphd.models.compiled import CompiledModel
from cphd.models.settings import Form
from cphd.numerics.gaussians import Mixture
from gm_cphd.mixture import GaussianMixture
from gm_cphd.records import Reduction
from gm_cphd.steady import observe_steadily

_GATE_TOLERANCES = (1e-12, 1e-6)  # within these bounds, gates lose a tenth of what pruning does
_DEFAULT_SPLIT = 0.002
_MERGE_PIECES = 0.5  # of gm.merge: as neighbours in a split are 4.84 apart, merging cannot undo it


class GaussianCPHD(Filter):
    """The CPHD filter with spawning [1]_, with the intensity as a Gaussian mixture [2]_.

    It draws no random numbers. Its methods are those of `cphd.Filter`.

    Parameters
    ----------
    model : Model
        Its noises must be Gaussian. Its `gm` table has the numerical settings.
    form : {"auto", "linear", "extended", "unscented"}, optional
        How a component passes through the model's functions, in place of the model's ``gm.form``.

    Raises
    ------
    InputError
        If the model has noise that is not Gaussian, or is not linear while the form is.

    References
    ----------
    .. [1] D. S. Bryant, E. D. Delande, S. Gehly, J. Houssineau, D. E. Clark and B. A. Jones, "Spawning Models
       for the CPHD Filter", arXiv:1507.00033, 2015.
    .. [2] B.-T. Vo, B.-N. Vo and A. Cantoni, "Analytic Implementations of the Cardinalized Probability
       Hypothesis Density Filter", IEEE Transactions on Signal Processing 55, 3553-3567, 2007.

    Examples
    --------
    Two targets, in a list with the detections of each scan:

    >>> from gm_cphd import GaussianCPHD
    >>> import cphd
    >>> model = cphd.Model(
    ...     motion=cphd.RandomWalk(noise_std=1.0, survival_probability=0.99),
    ...     sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.95),
    ...     clutter=cphd.Clutter(rate=0.1, region={"x": (0, 100), "y": (0, 100)}),
    ...     initial=[cphd.UniformBirth(rate=2.0)],
    ... )
    >>> result = GaussianCPHD(model).run([[[10, 20], [80, 50]], [[11, 20], [79, 51]], [[12, 21], [78, 52]]])
    >>> result.tracks().groupby("id").size().tolist()
    [3, 3]
    """

    _table = "gm"
    _intensity = Mixture
    _shortcut = staticmethod(observe_steadily)

    def __init__(self, model: Model, *, form: Form | None = None) -> None:
        super().__init__(model, 0, form=form)  # the mixture draws nothing

    @staticmethod
    def _representation(compiled: CompiledModel) -> GaussianMixture:
        non_gaussian = compiled.non_gaussian_parts()
        if non_gaussian:
            raise InputError(
                f"{', '.join(non_gaussian)}: a Gaussian mixture cannot hold noise that is not Gaussian; "
                "run this model on particles (ParticleCPHD, or the smc backend)"
            )
        settings = compiled.model.gm
        nonlinear = compiled.nonlinear_parts()
        if settings.form == "linear" and nonlinear:
            raise InputError(
                f'{", ".join(nonlinear)}: not linear, but gm.form is "linear"; choose "extended" or '
                '"unscented", or run this model on particles (ParticleCPHD, or the smc backend)'
            )
        reduction = Reduction(
            settings.prune, settings.merge, settings.max_components or 0, _MERGE_PIECES * settings.merge
        )
        tolerance = float(np.clip(settings.prune / 10, *_GATE_TOLERANCES))
        return GaussianMixture(compiled, settings.form, reduction, tolerance, _split_limit(compiled))


def _split_limit(compiled: CompiledModel) -> float | None:
    """The nonlinearity that a component may carry, or None if none is ever to be split."""
    model = compiled.model
    detection_varies = any(not sensor.detection_probability.is_flat for sensor in compiled.sensors)
    if model.gm.split is False or not (
        compiled.nonlinear_parts() or compiled.has_varying_noise or detection_varies
    ):
        return None
    if model.gm.split is None and model.cardinality.estimates == "heaviest":
        return None  # that rule would report several pieces of one target
    return model.gm.split or _DEFAULT_SPLIT
