"""What Windows and macOS do differently, as far as it can be imitated on any system."""

import errno
import io
import ntpath
import os
import sys
import tempfile
from pathlib import Path

import pytest

import bayesdemog as bd
from bayesdemog import files
from bayesdemog.cli import main
from bayesdemog.compiler import cache
from tests.support import series

RESULTS = {"fit.nc": b"new", "diagnostics.json": b"{}"}


@pytest.fixture
def refuse(monkeypatch):
    """`refuse(rule)` makes it fail to create any path for which `rule` gives an error number."""

    def install(rule):
        def guarded(create):
            def call(path, *arguments, **options):
                if number := rule(os.path.abspath(path)):
                    raise OSError(number, os.strerror(number), os.fspath(path))
                return create(path, *arguments, **options)

            return call

        for module, name in ((os, "open"), (os, "mkdir"), (io, "open")):
            monkeypatch.setattr(module, name, guarded(getattr(module, name)))

    return install


def too_long(path):
    return errno.ENOENT if len(path) > 259 else None


def folder_of_length(parent, length):
    return parent / ("x" * (length - len(str(parent)) - 1))


@pytest.fixture
def denied(refuse, tmp_path, monkeypatch):
    """A folder whose access list forbids new files. On Windows `tempfile` goes on to other names, almost for ever."""
    folder, tried = tmp_path / "denied", []
    folder.mkdir()

    def rule(path):
        if Path(path).parent == folder:
            tried.append(path)
            assert len(tried) < 5, "it goes on trying"
            return errno.EACCES

    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    monkeypatch.setattr(tempfile, "_os", Windows())
    refuse(rule)
    return folder


def test_a_denied_folder_is_refused_at_once(denied):
    with pytest.raises(bd.InputError, match="Permission denied"):
        files.ensure_folder(denied)


def test_a_denied_temporary_folder_is_named(denied, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(denied))
    with pytest.raises(bd.InputError, match="could not be kept in the temporary folder"):
        files.keep_elsewhere(RESULTS)


def test_a_folder_that_passes_the_check_has_room_for_the_results(refuse, tmp_path):
    refuse(too_long)
    passed = []
    for length in range(195, 230):
        out = folder_of_length(tmp_path, length)
        try:
            files.ensure_folder(out, ["north-shore"])
        except bd.InputError as error:
            assert "too long" in str(error)
        else:
            files.replace_together(out / "north-shore", RESULTS)
            passed.append(length)
    assert 200 in passed and 229 not in passed


def test_a_batch_whose_paths_would_be_too_long_stops_before_it_fits(refuse, tmp_path, monkeypatch):
    monkeypatch.setattr("bayesdemog.batch.runner.in_processes", lambda *_: pytest.fail("it began to fit"))
    refuse(too_long)
    counts = series([300, 340, 310, 280]).assign(site="n" * 50)
    with pytest.raises(bd.InputError, match="too long"):
        bd.fit_many(bd.ReproductiveValueModel(), counts, by="site", out=folder_of_length(tmp_path, 200))


def test_kernels_are_cached_elsewhere_when_the_package_lies_too_deep(refuse, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_PACKAGE", folder_of_length(tmp_path, 130))
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    assert cache.cache_folder.__wrapped__().parent.name == "__pycache__"
    refuse(lambda path: too_long(path.replace(str(tmp_path / "bayesdemog"), r"C:\Users\me\AppData\Local\bayesdemog")))
    assert cache.cache_folder.__wrapped__().parent == tmp_path


def test_every_kernel_fits_the_room_that_is_asked_for(project):
    folder = cache.cache_folder()
    longest = max(len(str(path.relative_to(folder))) for path in folder.rglob("*.nbc"))
    assert longest + len(".tmp.") + 16 <= cache.ROOM_FOR_KERNELS  # as Numba names it while writing


def test_results_are_written_though_the_old_ones_cannot_be_deleted(tmp_path, monkeypatch):
    def held_open(path, **_):
        raise PermissionError(errno.EACCES, "The file is being used by another process", path)

    files.replace_together(tmp_path, {"fit.nc": b"old"})
    monkeypatch.setattr(os, "unlink", held_open)
    files.replace_together(tmp_path, RESULTS)
    assert (tmp_path / "fit.nc").read_bytes() == b"new"


def test_a_model_saved_on_another_drive_keeps_its_data(tmp_path, monkeypatch):
    series([300, 340, 310, 280]).to_csv(tmp_path / "census.csv", index=False)
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as windows:
        windows.setattr(os.path, "relpath", lambda *_, real=ntpath.relpath: real(r"C:\data\census.csv", r"D:\models"))
        bd.ReproductiveValueModel(data={"census": "census.csv"}).save("elsewhere/model.toml")
    assert main(["check", "elsewhere/model.toml"]) == 0


@pytest.mark.parametrize("path", [r"C:\Users\me\census.csv", r"data\census.csv", r"data\new.csv"])
def test_backslashes_in_a_model_file_are_explained(path, tmp_path, run):
    (tmp_path / "model.toml").write_text(f'model = "reproductive_value"\n[data]\ncensus = "{path}"\n')
    assert "forward slashes" in run("check", tmp_path / "model.toml", status=2).err


def test_redirected_output_keeps_letters_that_the_code_page_lacks(tmp_path, monkeypatch):
    series([300, 340, 310, 280]).assign(**{"class": "łoś ♀"}).to_csv(tmp_path / "census.csv", index=False)
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["check", str(tmp_path / "census.csv"), "--csv"]) == 0
    assert "2000,łoś ♀,300" in sys.stdout.buffer.getvalue().decode()
