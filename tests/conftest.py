import gc
import os
import sys
from functools import cache

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from filelock import FileLock

import bayesdemog as bd
from bayesdemog.cli import main
from tests.support import CASES, ROOT
from tests.verification.page import OUTSIDE_DATA

gc.set_threshold(50_000)  # Numba and PyMC leave millions of objects for each search to go through


def pytest_collection_finish():
    gc.freeze()  # the libraries are loaded, and their objects need never be searched again


@pytest.fixture(scope="session")
def shared():
    """Other people's data, which the project cannot ship; see data/README.md."""
    if not (OUTSIDE_DATA / "data").is_dir():
        stop = pytest.fail if os.environ.get("BAYESDEMOG_REQUIRE_OUTSIDE_DATA") else pytest.skip
        stop("the outside data are absent; set BAYESDEMOG_OUTSIDE_DATA to their folder")
    return OUTSIDE_DATA


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """`once(name, make)` is a folder that `make` has filled, in whichever test process came first."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def folder(name, make):
        with FileLock(root / f"{name}.lock"):
            if not (root / f"{name}.done").exists():
                make(root / f"shared_{name}")
                (root / f"{name}.done").touch()
        return root / f"shared_{name}"

    return folder


@pytest.fixture(scope="session")
def fitted(once):
    """A model file's default fit."""

    @cache
    def fit(path, data=None):
        def make(folder):
            bd.load_model(path, data=data).fit(seed=1, progress=False).save(folder / "fit.nc")

        return bd.load_fit(once(f"{path.parent.name}_{path.stem}", make))

    return fit


@pytest.fixture(scope="session")
def case_fit(fitted):
    return lambda name: fitted(CASES / name / "model.toml")


@pytest.fixture(scope="session")
def real_fit(fitted, shared):
    return lambda name: fitted(shared / "cases" / name / "model.toml")


@pytest.fixture(scope="session")
def whale_fit(fitted, shared):
    return fitted(ROOT / "models" / "killer_whale.toml", shared / "data")


@pytest.fixture(scope="session")
def sites_fit(once):
    def make(folder):
        sites = {"by": "site", "pooled": ["s"], "sums": {"north": ["site1", "site2"]}}
        truth = bd.ReproductiveValueModel(
            dynamics={"s": {"mean": -0.02, "sd": 0.1}, "sd": 0.15, "synchrony": 0.5},
            observation={"sd": 0.08},
            sites=sites | {"pooled": {"s": 0.05}},
        )
        census = truth.simulate(14, seed=1, sites=4)["census"]
        bd.ReproductiveValueModel(sites=sites).fit(census, seed=1, progress=False).save(folder / "fit.nc")

    return bd.load_fit(once("sites", make))


def started(folder, *options):
    assert main(["init", str(folder), *options]) == 0
    assert main(["fit", str(folder / "model.toml"), "--out", str(folder / "out"), "--seed", "1"]) == 0


@pytest.fixture(scope="session")
def project(once):
    return once("project", started)


@pytest.fixture(scope="session")
def integrated(once):
    return once("integrated", lambda folder: started(folder, "--integrated"))


@pytest.fixture(autouse=True)
def no_figures_left_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def run(capsys):
    def command(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return command
