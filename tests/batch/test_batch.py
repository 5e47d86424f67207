import os
import signal

import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.batch.jobs import folder_name
from bayesdemog.batch.workers import WorkerLost, in_processes
from bayesdemog.cli import main

MODEL = bd.ReproductiveValueModel(observation={"error": "exact"})
SHORT = {"by": "site", "draws": 50, "chains": 1, "progress": False}


@pytest.fixture(scope="module")
def sites():
    truth = bd.ReproductiveValueModel(dynamics={"sd": 0.1})
    return pd.concat(
        [truth.simulate(10, seed=i)["census"].assign(site=name) for i, name in enumerate(["north", "../up", "=bad"])],
        ignore_index=True,
    )


@pytest.fixture(scope="module")
def first_run(sites, tmp_path_factory):
    out = tmp_path_factory.mktemp("batch") / "out"
    return out, bd.fit_many(
        MODEL, sites.assign(count=sites["count"].mask(sites.index == 25, -1)), out=out, workers=2, **SHORT
    )


def good(table):
    return table.query("population != '=bad'").reset_index(drop=True)


def test_a_bad_population_loses_nothing_else(first_run):
    out, table = first_run
    assert "row 26" in table.query("population == '=bad'")["error"].item() and (good(table)["error"] == "").all()
    assert [path.name for path in out.parent.iterdir()] == ["out"] and "'=bad" in (out / "summary.csv").read_text(
        "utf-8"
    )
    assert bd.load_fit(out / "north").summary().loc["s", "mean"] == pytest.approx(
        table.query("population == 'north' and parameter == 's'")["mean"].item()
    )


@pytest.mark.long
def test_a_cluster_gives_the_same_results_in_another_order(first_run, sites, tmp_path):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        table = bd.fit_many(MODEL, sites.iloc[19::-1], out=tmp_path, cluster=cluster.scheduler_address, **SHORT)
    by = ["population", "parameter"]
    assert table.set_index(by)["mean"].sort_index().equals(good(first_run[1]).set_index(by)["mean"].sort_index())


@pytest.mark.long
def test_a_rerun_fits_only_what_changed(first_run, sites):
    out, _ = first_run
    before = {name: (out / folder_name(name) / "fit.nc").stat().st_mtime_ns for name in ("north", "../up")}
    table = bd.fit_many(
        MODEL, sites.assign(count=sites["count"].mask(sites.index == 12, 900)), out=out, workers=1, **SHORT
    )
    assert [(out / folder_name(name) / "fit.nc").stat().st_mtime_ns == time for name, time in before.items()] == [
        True,
        False,
    ]
    assert (table["error"] == "").all()


def fragile(task):
    if task == "killed":
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))  # Windows has only the second
    return 1 / task


@pytest.mark.long
def test_a_killed_worker_takes_only_its_own_task():
    results = dict(in_processes(fragile, [1, "killed", 0, 2, 4], 2))
    assert isinstance(results.pop("killed"), WorkerLost) and isinstance(results.pop(0), ZeroDivisionError)
    assert results == {1: 1, 2: 0.5, 4: 0.25}


@pytest.mark.long
def test_many_models_over_one_census(sites, tmp_path, capsys):
    sites.query("site == 'north'").to_csv(tmp_path / "census.csv", index=False)
    MODEL.save(tmp_path / "white.toml")
    bd.ReproductiveValueModel(dynamics={"autocorrelation": 0.5}, observation={"error": "exact"}).save(
        tmp_path / "red.toml"
    )
    models = [str(tmp_path / name) for name in ("white.toml", "red.toml")]
    assert (
        main(
            [
                "batch",
                *models,
                "--census",
                str(tmp_path / "census.csv"),
                "--out",
                str(tmp_path / "out"),
                "--workers",
                "1",
            ]
        )
        == 0
    )
    assert pd.read_csv(tmp_path / "out" / "summary.csv")["model"].unique().tolist() == ["white", "red"]
    assert "2 of 2" in capsys.readouterr().out
