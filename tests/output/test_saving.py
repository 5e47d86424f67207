"""A damaged fit is refused, and one that cannot be written is kept."""

import errno
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bayesdemog as bd
from tests.support import series


@pytest.fixture
def saved(stored, tmp_path):
    stored.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_changed_bit_or_a_lost_block_is_refused(saved):
    whole, rng = saved.read_bytes(), np.random.default_rng(1)
    heap = whole.index(b"GCOL") + 600  # zeros here send HDF5 into an endless loop
    changes = [(at, bytes([whole[at] ^ 1])) for at in rng.integers(len(whole) - 100, size=50)]
    for at, new in [*changes, (heap, bytes(512))]:
        saved.write_bytes(whole[:at] + new + whole[at + len(new) :])
        with pytest.raises(bd.InputError, match="damaged"):
            bd.load_fit(saved)


def test_additions_and_copies_by_xarray_still_open(stored, saved, tmp_path):
    xr.Dataset({"mass": ("animal", [1, 2])}).to_netcdf(saved, mode="a", group="mine", engine="h5netcdf")
    stored.idata.to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    assert repr(bd.load_fit(saved)) == repr(bd.load_fit(tmp_path / "copy.nc")) == repr(stored)


@pytest.mark.long
def test_a_sparse_matrix_takes_little_room_and_comes_back_whole(stored, tmp_path):
    posterior, before, after = stored.idata["posterior"], tmp_path / "before.nc", tmp_path / "after.nc"
    stored.save(before)
    matrices = np.random.default_rng(1).random((posterior.sizes["chain"], posterior.sizes["draw"], 1, 1)) * np.eye(60)
    posterior["sparse"] = xr.DataArray(matrices, dims=("chain", "draw", "row", "column"))
    stored.save(after)
    assert after.stat().st_size - before.stat().st_size < matrices.nbytes / 10
    np.testing.assert_array_equal(bd.load_fit(after).idata["posterior"]["sparse"], matrices)


@pytest.fixture
def full(tmp_path, monkeypatch):
    """The folders whose disk is full. The temporary folder is in `tmp_path`."""
    folders, write = [], Path.write_bytes

    def write_bytes(path, content):
        if any(folder in path.absolute().parents for folder in folders):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    (tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    return folders


def kept(message):
    return Path(re.search(r"No space left on device. The fit is kept in (.*);", str(message))[1])


def test_a_save_that_fails_goes_to_the_temporary_folder(stored, full, tmp_path):
    full.append(tmp_path / "out")
    with pytest.raises(bd.InputError) as error:
        stored.save(tmp_path / "out" / "fit.nc")
    assert kept(error.value).parent == tmp_path / "temp" and repr(bd.load_fit(kept(error.value))) == repr(stored)
    assert not list((tmp_path / "out").iterdir())
    full.append(Path(tmp_path.anchor))
    with pytest.raises(bd.InputError, match="could not be kept"):
        stored.save(tmp_path / "out" / "fit.nc")


@pytest.mark.parametrize("command", ["fit", "batch"])
def test_a_command_keeps_the_fit_that_it_cannot_write(command, full, run, tmp_path, monkeypatch):
    monkeypatch.setattr("bayesdemog.output.report.report_text", lambda *_: "the report")
    monkeypatch.setattr("bayesdemog.batch.runner.in_processes", lambda work, jobs, _: ((j, work(j)) for j in jobs))
    series([300, 340, 310, 280, 330, 290]).assign(site="a").to_csv("counts.csv", index=False)
    bd.ReproductiveValueModel(data={"census": "counts.csv"}).save("model.toml")
    full.append(tmp_path / "out")
    options = ["--by", "site"] if command == "batch" else ["--horizon", 2]
    said = run(command, "model.toml", "--out", "out", "--draws", 20, "--chains", 1, *options, status=2).err
    assert len(bd.load_fit(kept(said)).yearly()) and (kept(said) / "report.html").exists() == (command == "fit")
    assert len(list((tmp_path / "temp").iterdir())) == 1
