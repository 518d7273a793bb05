import pickle

import numpy as np
import pytest

from cphd.disk.spill import Spill, let_go


@pytest.fixture
def arrays(monkeypatch):
    monkeypatch.setattr("cphd.disk.spill._IN_MEMORY", 1000)
    rng = np.random.default_rng(0)
    return [rng.random((size, 2, 3)).mT for size in (5, 0, 40, 1, 0, 300, 7, 2000, 3)]


def test_arrays_come_back_whole_from_their_files(arrays):
    with Spill() as spill:
        kept = [spill.keep([array]) for array in arrays]
        joined = spill.keep(kept)
    assert kept[0] is arrays[0]
    assert not any(np.shares_memory(*pair) for pair in zip(kept[2:], arrays[2:], strict=True))
    kept[2][0], arrays[2][0] = 7.0, 7.0
    let_go(kept)
    for array, back in zip(arrays, pickle.loads(pickle.dumps(kept)), strict=True):
        np.testing.assert_array_equal(back, array)
    np.testing.assert_array_equal(joined[6:], np.concatenate(arrays)[6:])


def test_with_nowhere_to_write_they_stay_in_memory(arrays, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with Spill() as spill:
        assert all(spill.keep([array]) is array for array in arrays)
