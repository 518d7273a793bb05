"""cphd track - in a pipe."""

import io
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

from comparisons import simulate
from cphd import Model
from cphd.running.loop import observe
from cphd_cli import main
from gm_cphd import GaussianCPHD


@pytest.fixture
def film(dividing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = dividing.replace({"time.end": 12})
    model.to_toml("model.toml")
    return simulate(model, rng=0).detections.query("time != 5")


@pytest.fixture
def piped(monkeypatch, capsysbinary):
    def run(text, arguments="track - --model model.toml --lag 2", status=0):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        with pytest.raises(SystemExit) as stop:
            main(arguments.split())
        out, err = (printed.decode() for printed in capsysbinary.readouterr())
        assert stop.value.code == status, err
        return out, err

    return run


def test_a_pipe_gives_the_rows_of_live_csv(film, piped, tmp_path):
    film.to_csv("film.csv", index=False)
    piped("", "track film.csv --model model.toml --lag 2 --uncertainty")
    text = "\ufeff" + film.rename(columns={"time": "Frame"})[["y", "Frame", "x"]].to_csv(
        sep=";", decimal=",", index=False, lineterminator="\r\n"
    )
    out, _ = piped(text, "track - --model model.toml --lag 2 --uncertainty")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), pd.read_csv("out/live.csv"))
    assert out.startswith("time,id,parent,x,y,std_x,std_y\n")


@pytest.mark.parametrize("line_end", ["\r", "\r\r\n"])
def test_other_line_ends_give_the_same_rows(film, piped, line_end):
    text = film.to_csv(index=False, lineterminator="\n")
    assert piped(text.replace("\n", line_end))[0] == piped(text)[0]


def test_dates_come_back_as_they_were_written(dividing, film, piped):
    dividing.replace({"time": {"step": 60}}).to_toml("model.toml")
    stamps = pd.Timestamp("2026-03-01") + pd.to_timedelta(film["time"], unit="min")
    out, _ = piped(film.assign(time=stamps).to_csv(index=False))
    assert pd.read_csv(io.StringIO(out))["time"].unique()[[0, -1]].tolist() == [
        "2026-03-01 00:01:00",
        "2026-03-01 00:12:00",
    ]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("9,oops,1", "x is 'oops'"),
        ("time,x,y", "time is 'time'"),
        ("s,m,m", "time is 's'"),
        ("link lost", "time is 'link lost'"),
        ('9,"1,1', "never closed"),
        ("8.3,1,1", "not a whole number of steps"),
        ("9.5,1,1", "not a whole number of steps"),
    ],
)
def test_a_bad_row_is_named_after_what_was_taken_in_is_reported(film, piped, row, message):
    early = film.query("time <= 8")
    out, err = piped(f"{early.to_csv(index=False)}{row}\n", status=2)
    assert f"standard input, row {len(early) + 2}" in err and message in err
    assert pd.read_csv(io.StringIO(out))["time"].max() == 8


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("", "--lag 1", "a whole --model"),
        ("", "--model model.toml", "needs --lag"),
        ("", "--model model.toml --lag 0", "is empty"),
        ("a,b,c\n1,2,3\n", "--model model.toml --lag 0", "there is no column time"),
        ("PAR1 and more", "--model model.toml --lag 0", "Give it by its name"),
    ],
)
def test_what_a_pipe_lacks_is_named(film, piped, text, arguments, message):
    assert message in piped(text, f"track - {arguments}", status=2)[1]


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
@pytest.mark.parametrize("ending", ["SIGINT", pytest.param("SIGTERM", marks=pytest.mark.slow), "closed"])
def test_rows_come_while_the_pipe_is_open_and_it_ends_quietly(film, ending):
    command = [sys.executable, "-m", "cphd_cli", "track", "-", "--model", "model.toml", "--lag", "1"]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        # The last scan is still open, and its last row is cut short.
        process.stdin.write(film.query("time <= 3").to_csv(index=False) + "4,1")
        process.stdin.flush()
        assert [process.stdout.readline().split(",")[0] for _ in range(2)] == ["time", "1"]
        if ending == "closed":
            process.stdout.close()
        else:
            process.send_signal(getattr(signal, ending))
            assert process.stdout.read().splitlines()[-1].startswith("3,")
        process.stdin.close()
        assert "Error" not in process.stderr.read()
        assert process.wait() == {"SIGINT": 130, "SIGTERM": 143, "closed": 0}[ending]


@pytest.mark.filterwarnings("default")
def test_a_warning_that_every_scan_raises_is_shown_once(dividing, film, piped):
    dividing.replace({"cardinality.max_targets": 2}).to_toml("model.toml")
    _, err = piped(film.to_csv(index=False))
    assert err.count("reached cardinality.max_targets") == 1


@pytest.mark.parametrize("where", [0, 1], ids=["between scans", "within a scan"])
def test_late_rows_are_counted_and_left_out(film, piped, where):
    late = film.query("time == 3")
    others = film.query("time != 3")
    cut = (others["time"] < 7).sum() + where
    expected, _ = piped(others.to_csv(index=False))
    out, err = piped(pd.concat([others[:cut], late, others[cut:]]).to_csv(index=False))
    assert out == expected
    assert f"row {cut + 2}: the time 3 comes too late" in err
    assert f"left out {len(late)} late rows in all" in err


def test_a_row_that_is_stamped_far_ahead_waits_for_its_turn(film, piped):
    stray = film[:1].assign(time=11)
    cut = (film["time"] < 4).sum()
    expected, _ = piped(pd.concat([film, stray]).sort_values("time").to_csv(index=False))
    out, err = piped(pd.concat([film[:cut], stray, film[cut:]]).to_csv(index=False))
    assert out == expected and "warning" not in err


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("blank", ["", "\n"])
def test_a_wild_stamp_within_a_scan_costs_only_its_row(dividing, film, piped, blank):
    dividing.replace({"time": None}).to_toml("model.toml")
    lines = film.to_csv(index=False).splitlines(keepends=True)
    out, err = piped("".join([*lines[:40], f"900000,1,1\n{blank}", *lines[40:]]))
    assert out == piped("".join(lines))[0]
    assert "row 41: the time 900000 is far ahead" in err


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_a_long_pause_is_crossed_in_few_steps_and_gives_the_files_tracks(dividing, film, piped, monkeypatch):
    dividing.replace({"time": None, "birth": [{"kind": "uniform", "rate": 0.5}]}).to_toml("model.toml")
    steps = []
    monkeypatch.setattr("cphd.running.stream.observe", lambda *given: steps.append(1) or observe(*given))
    film = film.query("time <= 8")
    after = film["time"] > 4
    out, err = piped(film.assign(time=film["time"] + 500_000 * after).to_csv(index=False))
    assert len(steps) < 1000 and "after 500,001 empty scans" in err

    film.assign(time=film["time"] + 900 * after).to_csv("film.csv", index=False)
    expected = GaussianCPHD(Model.from_toml("model.toml")).run("film.csv").live(2)
    expected.loc[expected["time"] > 500, "time"] += 500_000 - 900
    assert expected["time"].max() == 500_008
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, check_dtype=False)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is always full")
def test_a_full_disk_is_named(film):
    command = [sys.executable, "-m", "cphd_cli", "track", "-", "--model", "model.toml", "--lag", "1"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            command, input=film.to_csv(index=False), stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith("cphd: error: cannot write the output: No space")
