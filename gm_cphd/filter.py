"""The mixture filter as users meet it."""

import numpy as np

from cphd import Filter, InputError, Model
from cphd.models.compiled import CompiledModel
from cphd.models.settings import Form
from cphd.numerics.gaussians import Mixture
from gm_cphd.mixture import GaussianMixture
from gm_cphd.records import Reduction
from gm_cphd.steady import observe_steadily

_GATE_TOLERANCES = (1e-12, 1e-6)  # within these bounds, gates lose a tenth of what pruning does


class GaussianCPHD(Filter):
    """The CPHD filter with spawning on a Gaussian mixture. `form` overrides the model's gm.form."""

    _table = "gm"
    _intensity = Mixture
    _shortcut = staticmethod(observe_steadily)

    def __init__(self, model: Model, *, form: Form | None = None) -> None:
        super().__init__(model, 0, form=form)  # the mixture draws nothing

    @staticmethod
    def _representation(compiled: CompiledModel) -> GaussianMixture:
        if parts := compiled.non_gaussian_parts():
            raise InputError(
                f"{', '.join(parts)}: a Gaussian mixture cannot hold noise that is not Gaussian; "
                "run this model on particles (ParticleCPHD, or the smc backend)"
            )
        if compiled.model.gm.form == "linear" and (parts := compiled.nonlinear_parts()):
            raise InputError(
                f'{", ".join(parts)}: not linear, but gm.form is "linear"; choose "extended" or "unscented", '
                "or run this model on particles (ParticleCPHD, or the smc backend)"
            )
        settings = compiled.model.gm
        reduction = Reduction(settings.prune, settings.merge, settings.max_components or 0)
        tolerance = float(np.clip(settings.prune / 10, *_GATE_TOLERANCES))
        return GaussianMixture(compiled, settings.form, reduction, tolerance)
