"""The kernels that are compiled ahead of a first fit, and the sharing of that work."""

import pytest
from filelock import FileLock

from bayesdemog.engines.gaussian.smoothing import predict
from bayesdemog.engines.nuts.chain import run_chain
from bayesdemog.engines.particles.likelihood import _estimate
from bayesdemog.inference import first_use
from tests.support import two_classes


def test_a_real_model_needs_no_other_kernels_than_the_stand_in():
    first_use.load_kernels(1)
    model = two_classes(initial={"median": [150, 350]}, sites={"by": "site", "pooled": ["f"]})
    model.fit(model.simulate(8, seed=1, sites=2)["census"], seed=1, draws=10, tune=10, progress=False)
    assert [len(kernel.signatures) for kernel in (run_chain, predict, _estimate)] == [1, 1, 1]


def test_a_job_that_another_process_has_is_left_to_it(tmp_path, monkeypatch):
    monkeypatch.setattr(first_use, "cache_folder", lambda: tmp_path)
    done = []

    def taken():
        done.append("taken")

    def free():
        done.append("free")

    with FileLock(tmp_path / "taken.lock"):
        first_use._share([taken, free], 0)
    assert done == ["free"]


@pytest.mark.long
def test_a_helper_runs_to_its_end_from_any_folder(tmp_path, monkeypatch):
    first_use.load_kernels(1)
    (tmp_path / "numpy.py").write_text("raise ImportError")
    monkeypatch.chdir(tmp_path)
    with first_use._helper() as helper:
        assert helper.wait() == 0
