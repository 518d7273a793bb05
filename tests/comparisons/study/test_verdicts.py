"""What a study says beyond the mean OSPA: tracks, honesty, losses and the number of particles."""

import numpy as np
import pytest
from scipy import stats

from comparisons import compare, load_study, score, simulate
from comparisons.metrics.reliability import reliability
from cphd import InputError
from gm_cphd import GaussianCPHD


@pytest.fixture(scope="module")
def tracked(small_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracked")
    return compare(small_model, runs=5, tracks=True, lag=1, rank="ospa_tracks", jobs=1, out=folder), folder


def test_tracks_get_the_scores_of_the_score_command(tracked, small_model):
    for row in tracked[0].per_run.query("backend == 'gm'").itertuples():
        scene = simulate(small_model, rng=row.seed)
        result = GaussianCPHD(small_model).run(scene.scans)
        whole, live = (score(table, scene.truth) for table in (result.tracks(), result.live(1)))
        share = whole["scans"] / 12  # that command knows nothing of empty scans at the ends
        assert row.ospa_tracks == pytest.approx(whole["ospa_position"] * share)
        assert (row.edge_f1, row.edge_f1_live) == pytest.approx((whole["edge_f1"], live["edge_f1"]))
        assert row.division_f1 == pytest.approx(whole.get("division_f1", np.nan), nan_ok=True)


def test_the_named_score_ranks_and_is_stored(tracked):
    study, folder = tracked
    assert {"ospa_tracks", "edge_f1", "division_f1", "ospa_live", "coverage", "lost_share"} <= set(
        study.summary
    )
    assert "tracks' OSPA" in load_study(folder).recommend()["text"][0]
    best = study.summary.sort_values(["edge_f1", "cpu_seconds"], ascending=[False, True])["edge_f1"].iloc[0]
    assert f"edge F1 {best:#.4g}" in study.recommend(rank="edge_f1")["text"][0]
    for name in ("tracks", "track_differences", "floor", "reliability"):
        assert all((folder / "tables" / f"{name}.{suffix}").exists() for suffix in ("csv", "md", "tex"))
    assert (folder / "figures" / "intensities.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": "edge_f1"}, "run with --tracks"),
        ({"rank": "ospa_live", "tracks": True}, "run with --lag"),
        ({"rank": "best"}, "Choose among"),
        ({"lag": -1}, "--lag is -1"),
        ({"find_particles": True, "backends": "gm"}, "needs the smc backend"),
    ],
)
def test_options_that_do_not_fit_are_refused(small_model, options, message):
    with pytest.raises(InputError, match=message):
        compare(small_model, **options)


def test_coverage_exposes_a_filter_given_half_the_true_noise(small_model):
    world = small_model.replace(
        {"spawn": None, "time.end": 40, "motion.survival_probability": 1, "clutter.rate": 0.1}
    )
    models = {"right": world, "sure": world.replace({"sensor.noise_std": 2.5, "motion.noise_std": 0.5})}
    study = compare(world, models=models, backends="gm", runs=30, jobs=1)
    right, sure = study.summary[["coverage", "coverage_se"]].to_numpy()
    assert right[0] == pytest.approx(0.95, abs=4 * right[1])
    # With the same gains, its squared errors are four times what it states; it also refuses some detections.
    assert sure[0] < stats.chi2.cdf(stats.chi2.ppf(0.95, 2) / 4, 2) + 4 * sure[1] < 0.8
    alone = compare(world, models=[models["sure"]], backends="gm", runs=5, jobs=1).recommend()["text"][0]
    assert "is overconfident" in alone and "is overconfident" not in study.recommend()["text"][0]


def test_a_target_is_lost_if_it_was_had_and_never_found_again():
    truth = [np.array([[0.0], [100], [200], [300]])] * 30
    # Always found; lost after 12 scans; found again at the end; and never had.
    found = [truth[0][[True, scan < 12, scan < 5 or scan > 25, scan == 0]] + 1 for scan in range(30)]
    spreads = np.ones((sum(map(len, found)), 1, 1))
    scores = reliability(found, spreads, truth, [np.arange(1, 5)] * 30, cutoff=10)
    assert scores == pytest.approx({"coverage": 1, "lost_share": 1 / 3})


def test_runs_with_no_target_are_counted_and_named(small_model):
    model = small_model.replace({"initial.0.existence": 0.5})
    study = compare(model, backends="gm", runs=8, jobs=1)
    empty = sum(simulate(model, rng=seed).truth.empty for seed in study.per_run["seed"])
    assert 0 < empty == study.summary["empty_runs"][0] < 8
    assert f"{empty} of 8 runs had no target" in study.recommend()["text"][0]


def test_intervals_widen_with_the_number_of_rivals(made_up_study):
    noise = np.array([1, -1] * 5)
    lead = 1.1 * stats.t.ppf(0.975, 9) * noise.std(ddof=1) / np.sqrt(10)
    pair = {"best": (np.full(10, 5.0), 1), "near": (5 + lead + noise, 1)}
    crowd = pair | {f"far {k}": (np.full(10, 50.0 + k), 1) for k in range(5)}
    assert [made_up_study(filters).recommend()["clear_winner"][0] for filters in (pair, crowd)] == [
        True,
        False,
    ]


def test_one_flag_finds_the_number_of_particles(small_model):
    study = compare(small_model, find_particles=True, runs=5, jobs=1)
    table, mixture = study.particles, study.summary.query("backend == 'gm'")["ospa_position"].item()
    assert table["particles"].tolist() == [50, 100, 200, 400, 800]
    np.testing.assert_allclose(table["against_mixture"], table["ospa_position"] - mixture, atol=1e-9)
    text = study.recommend()["text"][0]
    assert "the mixture (" in text and "More st" in text and "At equal CPU time" in text


def test_the_ladder_is_read_as_a_person_would(made_up_study):
    noise = np.array([0.1, -0.1] * 5)
    rungs = {100: (30, 0.5), 400: (20, 2), 1600: (15, 8), 6400: (14.9, 32)}
    filters = {"m": (20 + 0 * noise, 1)} | {
        n: (score + noise * n**0.1, ms) for n, (score, ms) in rungs.items()
    }
    text = made_up_study(filters).recommend()["text"][0]
    assert "400 particles match the mixture" in text and "More stop helping measurably at 1,600" in text
    assert "At equal CPU time the mixture is better: 100 particles" in text
    assert text.startswith("Use SMC-CPHD, m (") and "on the Gaussian mixture is measurably worse" in text
