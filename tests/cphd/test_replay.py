"""The replay page, driven in a real browser."""

import shutil

import numpy as np
import pytest

from comparisons import simulate
from cphd.pictures import replay, write_replay
from gm_cphd import GaussianCPHD

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
TRACE = "name => document.getElementById('scene').data.find(trace => trace.name === name)"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not CHROMIUM:
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=QUIET)


@pytest.fixture
def opened(browser, tmp_path):
    context, problems = browser.new_context(offline=True), []

    def open_page(result):
        write_replay(result, tmp_path / "replay.html")
        page = context.new_page()
        page.on("pageerror", lambda error: problems.append(error))
        page.on(
            "request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request)
        )
        page.goto((tmp_path / "replay.html").as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield open_page
    context.close()
    assert problems == []


@pytest.fixture(scope="module")
def film(dividing):
    model = dividing.replace({"time.end": 30, "initial.0.rate": 5, "spawn.probability": 0.05})
    return GaussianCPHD(model).run(simulate(model, rng=0).scans)


def test_a_reader_can_slide_play_zoom_and_pick_a_family(opened, film):
    page, tracks = opened(film), film.tracks()
    page.locator("#time").fill("24")
    now = tracks.query("time == 25")
    assert page.inner_text("#clock") == f"time 25: {len(now)} tracks"
    heads, dots = (page.evaluate(TRACE, name) for name in ("tracks", "detections"))
    np.testing.assert_allclose(sorted(heads["x"]), sorted(now["x"]), atol=1e-3)
    np.testing.assert_allclose(dots["y"], film.detections.query("time == 25")["y"], atol=1e-3)

    daughter = next(row for row, text in enumerate(heads["hovertext"]) if "from" in text)
    box = page.locator("#scene .scatterlayer .trace").nth(-2).locator(".point").nth(daughter).bounding_box()
    middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(*middle)
    page.wait_for_selector("#scene .hovertext")
    page.mouse.click(*middle)
    page.wait_for_selector("#all:enabled")
    parents = tracks.groupby("id")["parent"].first().dropna().to_dict()

    def founder(track):
        return founder(parents[track]) if track in parents else track

    picked = int(heads["hovertext"][daughter].split()[1].rstrip(","))
    shown = page.evaluate("document.getElementById('tree').data.at(-1).text")
    assert {int(text) for text in shown} == {i for i in tracks["id"] if founder(i) == founder(picked)}

    span = "() => document.getElementById('scene').layout.xaxis.range"
    before = page.evaluate(span)
    page.mouse.wheel(0, -300)
    page.wait_for_function(f"({span})()[0] > {before[0]}")
    zoomed = page.evaluate(span)
    page.mouse.down()
    page.mouse.move(middle[0] + 80, middle[1], steps=4)
    page.mouse.up()
    page.wait_for_function(f"({span})()[0] < {zoomed[0]}")
    panned = page.evaluate(span)
    page.click("#play")
    page.wait_for_function("document.getElementById('clock').textContent.startsWith('time 30')")
    assert page.evaluate(span) == pytest.approx(panned) and page.inner_text("#notice") == ""


@pytest.mark.slow
def test_a_large_run_is_thinned_with_a_notice(opened, film, monkeypatch):
    monkeypatch.setattr(replay, "_MOST_ROWS", 40)
    monkeypatch.setattr(replay, "_MOST_AT_ONCE", 4)
    notice = opened(film).inner_text("#notice")
    assert (
        "one scan in" in notice
        and "one detection in" in notice
        and f"of {film.tracks()['id'].nunique()} tracks" in notice
    )


@pytest.mark.slow
def test_a_line_a_bearing_and_an_empty_run_have_pages(opened, plane):
    scene = simulate("bearings", rng=0)
    assert "bearing" in opened(GaussianCPHD(scene.model).run(scene.scans.points[:8])).inner_text("#readings")
    assert (
        opened(GaussianCPHD(plane.replace({"initial": None})).run([[]])).inner_text("#clock")
        == "time 1: 0 tracks"
    )
    line = {
        "motion": {"kind": "random_walk", "dimensions": 1, "noise_std": 1, "survival_probability": 0.99},
        "spawn": None,
        "birth": None,
        "clutter": {"rate": 0.1, "region": {"x": [0, 100]}},
        "initial": [{"kind": "uniform", "rate": 1}],
    }
    page = opened(GaussianCPHD(plane.replace(line)).run([[[50.0]], [[51.0]], [[52.0]]]))
    assert page.evaluate(TRACE, "detections")["y"] == [50]


def test_the_page_names_each_tracks_mode(opened):
    scene = simulate("launch", rng=0)
    result = GaussianCPHD(scene.model.replace({"time.end": None})).run(scene.scans.points[:12])
    page = opened(result)
    page.evaluate("show(11)")
    tracks = result.tracks()
    assert (
        page.evaluate(TRACE, "tracks")["text"]
        == tracks[tracks["time"] == tracks["time"].max()]["mode"].tolist()
    )
