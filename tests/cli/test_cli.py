import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.output import report
from tests.support import CASES, ROOT


def test_init_and_fit(project, run):
    out = project / "out"
    assert {path.name for path in out.iterdir()} == {
        "summary.csv",
        "yearly.csv",
        "extinction.csv",
        "diagnostics.json",
        "fit.nc",
        "report.html",
    }
    diagnostics = json.loads((out / "diagnostics.json").read_text("utf-8"))
    assert (
        diagnostics["ok"]
        and diagnostics["max_r_hat"] <= 1.01
        and diagnostics["min_ess"] >= 400
        and diagnostics["divergences"] == 0
    )
    pd.testing.assert_frame_equal(pd.read_csv(out / "summary.csv", index_col="parameter"), bd.load_fit(out).summary())
    assert "already exists" in run("init", project, status=2).err
    assert "already exists" in run("simulate", project / "model.toml", "--years", 5, "--out", project, status=2).err


@pytest.mark.long
def test_extinction_from_a_fit_repeats_its_forecast(project, run, tmp_path):
    run("extinction", project / "out", "--out", tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text("utf-8") == (project / "out" / "extinction.csv").read_text("utf-8")


def test_extinction_from_a_model_file(run):
    printed = run("extinction", ROOT / "models/heino_annual.toml", "--horizon", 5, "--replicates", 200, "--iucn")
    assert (
        printed.out.startswith("years_ahead,probability,")
        and len(printed.out.splitlines()) == 6
        and "Vulnerable" in printed.err
    )


@pytest.mark.long
def test_failed_diagnostics_exit_3_and_loo_and_compare_work(project, run, tmp_path):
    printed = run("fit", project / "model.toml", "--out", tmp_path / "short", "--draws", 60, "--seed", 1, status=3)
    assert (
        "DIAGNOSTICS FAILED" in printed.out
        and "Sampling" in printed.err
        and (tmp_path / "short" / "report.html").exists()
    )
    loo = json.loads(run("loo", project / "out", "--json").out)
    assert loo["n_points"] == 27 and loo["n_high_k"] == 0 and {"elpd", "se", "p", "n_refitted"} <= set(loo)
    assert "cannot tell" in run("compare", project / "out", project / "out" / "fit.nc").out


def test_simulate_writes_tables_that_check_reads_back(run, tmp_path):
    for _ in range(2):
        run("simulate", CASES / "few" / "model.toml", "--years", 6, "--out", tmp_path, "--seed", 1)
    assert run("check", tmp_path / "census.csv", "--csv").out == (tmp_path / "census.csv").read_text("utf-8")
    assert "18 counts from 2000 to 2005" in run("check", CASES / "few" / "model.toml", "--data", tmp_path).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.toml", "--out", "x"], "no such file"),
        (["fit", CASES / "few/model.toml", "--out", CASES / "few/census.csv"], "Cannot write"),
        (["extinction", CASES / "few/model.toml", "--horizon", 10**9], "at most 10,000"),
        (["loo", CASES / "few/census.csv"], "not a fit file"),
        (["check", CASES], "not a file"),
        (["check", CASES / "few/census.csv", "--column", "year"], "joined by ="),
        (["batch", CASES / "few/model.toml", "--out", "x"], "--by"),
    ],
)
def test_bad_input_exits_2_with_a_message(run, arguments, message):
    assert message in run(*arguments, status=2).err


def test_quick_commands_load_no_sampler():
    script = (
        "import sys; from bayesdemog.cli import main; "
        f"main(['analyse', {str(CASES / 'few/model.toml')!r}]); main(['check', {str(CASES / 'few/census.csv')!r}]); "
        "sys.exit(' '.join({'pymc', 'numba', 'nutpie', 'arviz', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == ""


def test_an_interrupted_forecast_leaves_the_fit(project, run, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(bd.Fit, "extinction", interrupt)
    run("fit", project / "model.toml", "--out", tmp_path, "--seed", 1, "--draws", 20, "--chains", 1, status=130)
    assert bd.load_fit(tmp_path).seed == 1 and (tmp_path / "summary.csv").exists()


@pytest.mark.parametrize("stage", ["forecast", "report", 1, 4, 7])
@pytest.mark.long
def test_an_interrupted_fit_leaves_the_run_before(stage, project, run, tmp_path, monkeypatch):
    out, moves, move = shutil.copytree(project / "out", tmp_path / "out"), [], Path.replace

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    def failing_move(source, target):
        if out in target.parents:
            moves.append(target)
        return interrupt() if len(moves) == stage else move(source, target)

    (out / "mine.txt").write_text("the user's own")
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(Path, "replace", failing_move)
    monkeypatch.setattr(report, "report_text", interrupt if stage == "report" else lambda *_: "")
    if stage == "forecast":
        monkeypatch.setattr(bd.Fit, "extinction", interrupt)
    options = ["--seed", 2, "--draws", 20, "--chains", 1, "--horizon", 2]
    said = run("fit", project / "model.toml", "--out", out, *options, status=130).err
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    if isinstance(stage, str):
        assert bd.load_fit(re.search(r"report, is in (.*)\.", said)[1]).seed == 2
