import datetime
import itertools

import numpy as np
import pytest

pytest.importorskip("stonesoup")

from stonesoup.dataassociator.tracktotrack import TrackToTruth
from stonesoup.measures import Euclidean
from stonesoup.metricgenerator.manager import MultiManager
from stonesoup.metricgenerator.ospametric import GOSPAMetric, OSPAMetric
from stonesoup.metricgenerator.tracktotruthmetrics import SIAPMetrics
from stonesoup.models.measurement import nonlinear
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.reader.generic import CSVDetectionReader, CSVGroundTruthReader
from stonesoup.tracker import Tracker
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.state import State

import cphd
from comparisons import load_scenario, score, simulate
from cphd import InputError
from cphd.stonesoup import CPHDTracker
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

BACKENDS = [GaussianCPHD, lambda model: ParticleCPHD(model, rng=1, particles=500)]


@pytest.fixture(scope="module")
def scene():
    paper = load_scenario("paper")
    return simulate(paper.with_model(paper.model.replace({"time.end": 22, "clutter.rate": 10})), rng=0)


@pytest.mark.parametrize("backend", BACKENDS, ids=["gm", "smc"])
def test_stone_soup_reads_and_scores_what_our_own_run_gives(backend, scene, tmp_path):
    scene.detections.to_csv(tmp_path / "detections.csv", index=False)
    scene.truth.to_csv(tmp_path / "truth.csv", index=False)
    reader = CSVDetectionReader(tmp_path / "detections.csv", ("x", "y"), "time", timestamp=True)
    truth = CSVGroundTruthReader(
        tmp_path / "truth.csv", ("x", "y"), "time", path_id_field="id", timestamp=True
    )
    tracker = CPHDTracker(backend(scene.model), reader)
    tracks = {track for _, current in tracker for track in current}
    result = backend(scene.model).run(tmp_path / "detections.csv")

    assert isinstance(tracker, Tracker)
    states = {(s.timestamp.second, int(t.id)): s.state_vector.ravel().tolist() for t in tracks for s in t}
    ours = result.estimates.set_index(["time", "id"])[["x", "y", "vx", "vy"]]
    assert states == dict(zip(ours.index, ours.to_numpy().tolist(), strict=True))
    last = result.history[-1]
    parents = {int(track.id): int(track.metadata["parent"] or 0) for track in tracker.tracks}
    assert parents == dict(zip(last.ids, last.parents, strict=True))
    assert any(parents.values())
    spreads = {int(track.id): track.covar for track in tracker.tracks}
    np.testing.assert_array_equal([spreads[target] for target in last.ids], last.covariances)

    # Order 1, because Stone Soup's OSPA assigns by distance, not by its power.
    settings = {"p": 1, "c": 100, "measure": Euclidean((0, 1))}
    manager = MultiManager([OSPAMetric(**settings), GOSPAMetric(**settings)])
    manager.add_data({"tracks": tracks, "groundtruth_paths": {path for _, paths in truth for path in paths}})
    metrics = {title: m.value for group in manager.generate_metrics().values() for title, m in group.items()}
    expected = score(result.estimates, scene.truth, order=1)
    assert sum(m.value for m in metrics["OSPA distances"]) / 22 == pytest.approx(expected["ospa_position"])
    assert sum(m.value["distance"] for m in metrics["GOSPA Metrics"]) / 22 == pytest.approx(expected["gospa"])


def test_scans_by_hand_count_from_the_epoch_and_an_error_leaves_the_tracker_usable(scene):
    epoch, second = datetime.datetime(2024, 3, 14, 10), datetime.timedelta(seconds=1)
    tracker, twin = CPHDTracker(GaussianCPHD(scene.model), epoch=epoch), GaussianCPHD(scene.model)
    tracker.update_tracker(epoch + second, set())
    with pytest.raises(InputError, match="does not come after"):
        tracker.update_tracker(epoch, set())
    with pytest.raises(InputError, match="a row of x, y"):
        tracker.update_tracker(epoch + 2 * second, {Detection([1, 2, 3])})
    with pytest.raises(InputError, match="no detector"):
        next(tracker)
    _, tracks = tracker.update_tracker(epoch + 3 * second, {Detection([-564, -376])})
    expected = twin.step(3, [[-564, -376]]).states.tolist()
    assert sorted(track.state_vector.ravel().tolist() for track in tracks) == sorted(expected) != []


def test_siap_metrics_take_tracks_whose_ids_return():
    paper, epoch = load_scenario("paper"), datetime.datetime(1970, 1, 1)
    scene = simulate(paper.with_model(paper.model.replace({"time.end": 45})), rng=0)
    tracker, tracks, paths = CPHDTracker(GaussianCPHD(scene.model)), set(), {}
    for k, points in enumerate(scene.scans.points):
        time = epoch + datetime.timedelta(seconds=k + 1)
        tracks |= tracker.update_tracker(time, map(Detection, points))[1]
        for target, state in zip(scene.truth_ids[k], scene.truth_states[k], strict=True):
            paths.setdefault(target, GroundTruthPath()).append(GroundTruthState(state, timestamp=time))
    assert len({track.id for track in tracks}) < len(tracks)
    assert {(b.timestamp - a.timestamp).seconds for t in tracks for a, b in itertools.pairwise(t)} == {1}
    siap = SIAPMetrics(position_measure=Euclidean((0, 1)), velocity_measure=Euclidean((2, 3)))
    manager = MultiManager([siap], associator=TrackToTruth(association_threshold=50))
    manager.add_data({"tracks": tracks, "groundtruth_paths": set(paths.values())})
    (metrics,) = manager.generate_metrics().values()
    assert 0.7 < metrics["SIAP Completeness"].value <= 1


def test_a_lag_gives_the_live_tracks_of_every_scan(scene, tmp_path):
    scene.detections.to_csv(tmp_path / "detections.csv", index=False)
    reader = CSVDetectionReader(tmp_path / "detections.csv", ("x", "y"), "time", timestamp=True)
    yielded = [
        (time, set(current)) for time, current in CPHDTracker(GaussianCPHD(scene.model), reader, lag=3)
    ]
    assert [time for time, _ in yielded] == [time for time, _ in reader]
    states = {
        (s.timestamp.second, int(t.id)): s.state_vector[0, 0] for _, ts in yielded for t in ts for s in t
    }
    ours = GaussianCPHD(scene.model).run(scene.detections).live(3).set_index(["time", "id"])["x"]
    assert states == pytest.approx(ours.to_dict())

    by_hand = CPHDTracker(GaussianCPHD(scene.model), lag=3)
    assert [by_hand.update_tracker(*scan) for scan in reader][-1][0].second == 19
    assert {track.timestamp.second for track in by_hand.flush()} == {22}


def one_target(sensor, dimensions=2):
    start = [3000, 4000, 900][:dimensions] + [20, -10, 3][:dimensions]
    return cphd.Model(
        motion=cphd.ConstantVelocity(dimensions=dimensions, noise_std=0.1, survival_probability=1),
        sensor={"detection_probability": 1, "noise_std": 1, **sensor},
        initial=cphd.GaussianBirth(existence=1, mean=start, std=[30] * dimensions + [3] * dimensions),
    )


def first_state(model, detection):
    _, (track,) = CPHDTracker(GaussianCPHD(model)).update_tracker(
        datetime.datetime(1970, 1, 1, 0, 0, 1), {detection}
    )
    return track.state


@pytest.mark.parametrize("keys", [{}, {"bearing_from": "east", "angle_unit": "degrees"}])
@pytest.mark.parametrize("has_pose_columns", [False, True])
def test_its_radars_are_put_into_our_columns_with_their_own_noise(keys, has_pose_columns):
    truth = State([3030, 21, 3980, -9, 910, 2])
    place = {"position": [100, -50, 7]}
    if has_pose_columns:
        place = {
            "pose_columns": {name: f"own_{name}" for name in ("x", "y", "z", "heading")},
            "velocity": [0, 0, 0],
        }
    theirs = nonlinear.CartesianToElevationBearingRangeRate(
        ndim_state=6,
        mapping=(0, 2, 4),
        velocity_mapping=(1, 3, 5),
        noise_covar=np.diag([1e-4, 2e-4, 0.5, 0.1]) ** 2,
        translation_offset=StateVector([100, -50, 7]),
        rotation_offset=StateVector([0, 0, 0.7]),
    )
    model = one_target({"kind": "range_azimuth_elevation", "range_rate": True, **place, **keys}, dimensions=3)
    state = first_state(model, Detection(theirs.function(truth), measurement_model=theirs))
    assert state.state_vector.ravel()[:3].tolist() == pytest.approx([3030, 3980, 910], abs=0.5)
    assert np.trace(state.covar[:3, :3]) == pytest.approx(0.5**2 + 0.51**2 + 1.0**2, rel=0.15)


def test_a_linear_models_order_and_correlated_noise_are_taken():
    noise = np.array([[4, 3], [3, 9.0]])  # of y and then x
    detection = Detection([3985, 3025], measurement_model=LinearGaussian(4, (2, 0), noise))
    ours = GaussianCPHD(
        one_target({"kind": "position", "noise_std": None, "noise_covariance": noise[::-1, ::-1]})
    )
    expected = ours.step(1, [[3025, 3985]])
    state = first_state(one_target({"kind": "position"}), detection)
    np.testing.assert_allclose(state.state_vector.ravel(), expected.states[0])
    swapped = first_state(one_target({"kind": "position", "columns": ["y", "x"]}), detection)
    np.testing.assert_allclose(swapped.state_vector, state.state_vector)
    np.testing.assert_allclose(state.covar, expected.covariances[0], atol=1e-9)


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ({"kind": "position"}, r"gives \(bearing, range\), but sensor has \(x, y\)"),
        ({"kind": "bearing"}, r"but sensor has \(bearing\)"),
        ({"kind": "range_bearing", "position": [5, 0]}, "puts the sensor's x at 0, but sensor at 5"),
    ],
)
def test_a_measurement_model_that_does_not_fit_is_refused(sensor, message):
    theirs = nonlinear.CartesianToBearingRange(ndim_state=4, mapping=(0, 2), noise_covar=np.eye(2))
    with pytest.raises(InputError, match=message):
        first_state(one_target(sensor), Detection([0.9, 5000], measurement_model=theirs))


def test_with_a_lag_states_keep_the_detections_own_stamps_and_no_time_comes_twice(scene):
    epoch = datetime.datetime(2024, 3, 14, 10)
    model = scene.model.replace({"time": None})
    stamps = [epoch + datetime.timedelta(seconds=scan + 0.07 * (scan % 3)) for scan in range(1, 11)]
    tracker = CPHDTracker(GaussianCPHD(model), lag=3)
    returned = []
    found = set()
    for stamp, points in zip(stamps, scene.scans.points, strict=False):
        time, tracks = tracker.update_tracker(stamp, {Detection(point, timestamp=stamp) for point in points})
        returned.append(time)
        found |= tracks
    found |= tracker.flush()
    assert returned[3:] == stamps[:-3] and sorted(set(returned)) == returned
    assert {state.timestamp for track in found for state in track} == set(stamps)
