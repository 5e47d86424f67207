"""A fit ends, keeps what it has, and says how far it has come. The clocks here count looks, not seconds."""

import itertools
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog import progress
from bayesdemog.engines.nuts import sampler
from bayesdemog.inference import weighted_run
from tests.support import CASES, QUICK, series, two_classes, warmed_up

WALK, COUNTS = bd.ReproductiveValueModel(), series([300, 340, 310, 280, 330, 290, 250, 270, 240, 260, 220, 230, 200])


def tick(monkeypatch, module, seconds):
    ticks = itertools.count(step=seconds)
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: next(ticks)))


@pytest.mark.parametrize("engine", ["auto", "pymc"])
@pytest.mark.long
def test_a_fit_that_is_stopped_in_warm_up_is_written_and_names_the_remedy(engine, run, tmp_path):
    model = CASES / "hundreds" / "model.toml"
    run(
        "fit",
        model,
        "--out",
        tmp_path,
        "--seed",
        1,
        "--time-limit",
        0.001,
        "--engine",
        engine,
        "--horizon",
        2,
        status=3,
    )
    found = json.loads((tmp_path / "diagnostics.json").read_text("utf-8"))
    assert (
        not found["ok"] and "time limit of 0.001 s" in found["problems"][0] and "--time-limit" in found["problems"][0]
    )
    assert np.isfinite(bd.load_fit(tmp_path).summary().loc["lambda", "mean"]) and (tmp_path / "report.html").exists()


@pytest.mark.long
def test_a_fit_that_is_stopped_with_enough_draws_passes(monkeypatch):
    monkeypatch.setattr(progress.Clock, "has_run_out", property(lambda clock: clock.seconds < 0))
    draw = weighted_run.WeightedRun._draw

    def stopping(run, draws, advance):
        draw(run, min(draws, 1500), advance)
        run.clock.seconds = -1 if run.size > 1500 else run.clock.seconds

    monkeypatch.setattr(weighted_run.WeightedRun, "_draw", stopping)
    fit = WALK.fit(COUNTS, seed=1, draws=100_000, progress=False)
    assert fit.diagnostics.ok and fit.idata["posterior"].sizes["draw"] == 1750
    assert "time limit" in " ".join(fit.diagnostics.attempts)


@pytest.mark.long
def test_within_its_limit_a_fit_does_not_depend_on_the_clock(monkeypatch):
    model = two_classes()
    census = model.simulate(8, seed=1)["census"]
    usual = model.fit(census, **QUICK).summary()
    for module in (sampler, weighted_run):  # so every block seems slow, and is as short as can be
        tick(monkeypatch, module, 100)
    pd.testing.assert_frame_equal(model.fit(census, time_limit=5000, **QUICK).summary(), usual, check_exact=True)


def test_a_run_that_goes_on_keeps_its_draws():
    run = warmed_up(WALK._definition.dynamics(WALK._definition.sources.read(census=COUNTS)).space)
    run.extend(300)
    before = run.sample["position"]
    run.extend(400)
    assert run.size == 400 and np.array_equal(run.sample["position"][: len(before)], before)


def test_refits_share_the_limit_and_say_what_it_left_undone():
    fit = WALK.fit(COUNTS, **QUICK)
    table = fit.lfo([1], min_years=5, time_limit=0.001)
    assert table["n_failed_refits"].tolist() == [8] and table["elpd"].isna().all()
    assert "time limit" in table.attrs["pointwise"]["refit_problem"][-1]
    with pytest.raises(bd.InputError, match="--time-limit"):
        bd.compare({"a": fit, "b": fit}, ahead=1, time_limit=0.001)


@pytest.mark.parametrize("limit", [0, -1, np.nan, "soon"])
def test_a_limit_is_a_positive_number(limit):
    with pytest.raises(bd.InputError, match="time_limit"):
        WALK.fit(COUNTS, time_limit=limit)


def test_a_log_gets_plain_lines_with_the_time_left(monkeypatch, capsys):
    tick(monkeypatch, progress, 6)
    WALK.fit(COUNTS, **QUICK | {"progress": True}, time_limit=1e6)
    said = capsys.readouterr().err
    for what in ("Searching for the mode", "Warming up", "Sampling and weighing"):
        assert any(line.startswith(f"{what}: ") and line.endswith(" left.") for line in said.splitlines())
    assert "\r" not in said
    WALK.fit(COUNTS, **QUICK, time_limit=1e6)
    assert capsys.readouterr().err == ""
