import numpy as np
import pandas as pd
import pytest

from comparisons import compare, ospa, score, simulate
from cphd import InputError, TrackingWarning
from gm_cphd import GaussianCPHD


@pytest.fixture(scope="module")
def model(small_model):
    return small_model.replace({"time.end": 40, "motion.survival_probability": 1, "spawn.probability": 0.04})


@pytest.fixture(scope="module")
def drawn(model):
    return simulate(model, rng=2)


def test_with_truth_the_scores_are_those_of_score(model, drawn):
    truth = drawn.truth.drop(columns=["vx", "vy"]).sample(frac=1, random_state=0)
    study = compare(model, detections=drawn.detections, truth=truth, cutoff=30, runs=3, jobs=1)
    expected = score(GaussianCPHD(model).run(drawn.detections).estimates, truth, cutoff=30)
    mixture, particles = study.summary.itertuples()
    assert mixture.ospa_position == pytest.approx(expected["ospa_position"])
    assert np.isnan(mixture.ospa_velocity)
    assert mixture.ospa_position_se == 0 < particles.ospa_position_se
    daughters = drawn.truth.dropna().query("time > 1")["id"].nunique()
    assert study.confirmation["daughters"].tolist() == [daughters] * 2


def test_without_truth_likelihood_finds_the_right_model(model, drawn):
    models = {"wrong": model.replace({"clutter.rate": 30}), "right": model}
    study = compare(model, detections=drawn.detections, backends="gm", models=models, runs=1, jobs=1)
    advice = study.recommend().iloc[0]
    assert (advice.most_accurate, advice.clear_winner) == ("gm right", True)
    assert study.summary["ospa_position"].isna().all()
    assert study.phases.empty

    pairs = list(zip(*(GaussianCPHD(m).run(drawn.detections).history for m in models.values()), strict=True))
    agreement = study.agreement.iloc[0]
    distances = [ospa(a.states[:, :2], b.states[:, :2], cutoff=100) for a, b in pairs]
    assert agreement.ospa_position == pytest.approx(np.mean(distances))
    assert agreement.same_count == pytest.approx(
        np.mean([a.updated.mode == b.updated.mode for a, b in pairs])
    )


def test_dates_keep_their_form(model, drawn):
    dates = pd.Timestamp("2024-05-01") + pd.to_timedelta(drawn.detections["time"], unit="s")
    detections = drawn.detections.assign(time=dates.dt.strftime("%Y-%m-%dT%H:%M:%S"))
    study = compare(model.replace({"time": {}}), detections=detections, backends="gm", runs=1, jobs=1)
    assert pd.Timestamp(study.per_scan["time"][0]) == dates[0]
    assert not pd.api.types.is_numeric_dtype(study.per_scan["time"])


def test_truth_beyond_the_scans_is_left_out_aloud(model, drawn):
    truth = pd.concat([drawn.truth, drawn.truth.head(1).assign(time=99)])
    with pytest.warns(TrackingWarning, match="at time 99"):
        compare(model, detections=drawn.detections, truth=truth, backends="gm", runs=1, jobs=1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda truth: truth.drop(columns="y"), "no column y"),
        (lambda truth: truth.assign(time=truth["time"] + 1000), "no row at the time of a scan"),
        (lambda truth: pd.concat([truth, truth.head(1)]), "twice|repeat"),
    ],
)
def test_unusable_truth_is_refused(model, drawn, spoil, message):
    with pytest.raises(InputError, match=message):
        compare(model, detections=drawn.detections, truth=spoil(drawn.truth))


def test_a_recording_has_no_world_to_sweep(model, drawn):
    with pytest.raises(InputError, match="recording cannot change"):
        compare(model, detections=drawn.detections, sweep="world.clutter.rate=1,2")


def test_an_input_is_never_overwritten(model, drawn, tmp_path):
    drawn.detections.to_csv(tmp_path / "per_scan.csv")
    with pytest.raises(InputError, match="overwrite"):
        compare(model, detections=tmp_path / "per_scan.csv", out=tmp_path)
