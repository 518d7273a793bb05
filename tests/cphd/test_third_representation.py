"""A further representation, with settings of its own, needs no edit to the package."""

from typing import Annotated

import numpy as np
import pytest
from pydantic import Field

from cphd import Filter, InputError, Model
from cphd.models.part import Part
from cphd.models.settings import settings_tables
from cphd.numerics.gaussians import Mixture
from gm_cphd.mixture import GaussianMixture
from gm_cphd.records import Reduction

POINTS = np.array([[100.0, 500], [400, 300], [800, 100]])


class FewSettings(Part):
    components: Annotated[int, Field(ge=1)] = 4


@pytest.fixture
def few(monkeypatch):
    """A filter whose intensity has only a few Gaussians. Its table is forgotten after the test."""
    monkeypatch.setattr("cphd.models.settings._TABLES", dict(settings_tables()))

    class FewCPHD(Filter):
        _table = "few"
        _settings = FewSettings
        _intensity = Mixture

        def __init__(self, model, components=None):
            super().__init__(model, 0, components=components)

        @staticmethod
        def _representation(compiled):
            reduction = Reduction(1e-5, 4.0, compiled.model._settings_of("few").components, merge_pieces=2.0)
            return GaussianMixture(compiled, "auto", reduction, 1e-6)

    return FewCPHD


def components_after_a_scan(tracker, time=1):
    tracker.step(time, POINTS)
    return len(tracker.intensity().weights)


def test_its_settings_come_from_the_model_file_the_filter_or_their_defaults(few, plane, tmp_path):
    plane.replace({"few.components": 2}).to_toml(tmp_path / "model.toml")
    model = Model.from_toml(tmp_path / "model.toml")
    assert model.describe()["few"] == {"components": 2}
    assert components_after_a_scan(few(model)) == 2
    assert components_after_a_scan(few(model, components=1)) == 1
    assert components_after_a_scan(few(plane)) > 2


def test_its_settings_are_checked_and_stored(few, plane, tmp_path):
    for changes, message in [
        ({"few.components": 0}, r"few\.components: must be greater"),
        ({"few.component": 1}, r"few\.component: unknown key; did you mean 'components'"),
        ({"few": 3}, "few: must be a table"),
        ({"feww.components": 1}, "feww: unknown key; did you mean 'few'"),
    ]:
        with pytest.raises(InputError, match=message):
            plane.replace(changes)
    tracker = few(plane, components=1)
    tracker.step(1, POINTS)
    tracker.save(tmp_path / "filter.npz")
    assert components_after_a_scan(few.load(tmp_path / "filter.npz", plane), time=2) == 1
