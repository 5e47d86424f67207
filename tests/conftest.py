import os
from functools import cache

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

import bayesdemog as bd
from bayesdemog.cli import main
from tests.support import CASES, ROOT
from verification.page import OUTSIDE_DATA


@pytest.fixture(scope="session")
def shared():
    """Other people's data, which the project cannot ship; see data/README.md."""
    if not (OUTSIDE_DATA / "data").is_dir():
        stop = pytest.fail if os.environ.get("BAYESDEMOG_REQUIRE_OUTSIDE_DATA") else pytest.skip
        stop("the outside data are absent; set BAYESDEMOG_OUTSIDE_DATA to their folder")
    return OUTSIDE_DATA


@pytest.fixture(scope="session")
def case_fit():
    return cache(lambda name: bd.load_model(CASES / name / "model.toml").fit(seed=1, progress=False))


@pytest.fixture(scope="session")
def real_fit(shared):
    return cache(lambda name: bd.load_model(shared / "cases" / name / "model.toml").fit(seed=1, progress=False))


@pytest.fixture(scope="session")
def whale_fit(shared):
    return bd.load_model(ROOT / "models" / "killer_whale.toml", data=shared / "data").fit(seed=1, progress=False)


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    assert main(["init", str(folder)]) == 0
    assert main(["fit", str(folder / "model.toml"), "--out", str(folder / "out"), "--seed", "1"]) == 0
    return folder
