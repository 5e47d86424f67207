"""A batch's folders and workers, under the rules of Windows and macOS too."""

import hashlib
import os
import subprocess
import sys
import time
from pathlib import PureWindowsPath

import pytest
from filelock import FileLock, Timeout

from bayesdemog.batch.jobs import folder_name
from tests.support import ROOT

DEVICES = ["CON", "con", "Aux", "aux.", "(PRN)", "nul", "COM1", "com1", "lpt9"]
DEVICE_STEMS = {"con", "prn", "aux", "nul", *(f"{port}{i}" for port in ("com", "lpt") for i in range(10))}


def test_no_folder_is_a_windows_device_or_differs_from_another_only_in_case():
    names = [*DEVICES, "fit-com1", "North", "north", "north.", "north ", "a:b", "a?b", "é", "e\u0301", "x" * 300]
    folders = [folder_name(name) for name in names]
    assert len({folder.lower() for folder in folders}) == len(names)
    for folder in folders:
        assert folder.lower().partition(".")[0] not in DEVICE_STEMS and PureWindowsPath(folder).name == folder
        assert folder.isascii() and not set(folder) & set('<>:"|?* ') and not folder.endswith(".") and len(folder) <= 60


def test_other_folders_have_plain_names():
    assert [folder_name(name) for name in ("north", "com10", "console")] == ["north", "com10", "console"]
    assert folder_name("Aux Sable") == f"Aux-Sable.{hashlib.sha256(b'Aux Sable').hexdigest()[:8]}"


# The worker holds a lock for as long as it lives. As on Windows, its parent's id stays the same.
BATCH = """
import sys, time
from filelock import FileLock
from bayesdemog.batch import workers

def work(path):
    with FileLock(path):
        open(path + ".held", "w").close()
        time.sleep(100)

list(workers.in_processes(work, [sys.argv[1]], 1))
"""
SAME_PARENT = "import os\nif os.name != 'nt':\n    os.getppid = lambda parent=os.getppid(): parent\n"


@pytest.mark.long
def test_a_worker_leaves_when_its_batch_is_killed(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SAME_PARENT)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tmp_path, ROOT)))}
    lock = FileLock(tmp_path / "lock")
    with subprocess.Popen([sys.executable, "-c", BATCH, lock.lock_file], env=environment) as batch:
        while not (tmp_path / "lock.held").exists():
            assert batch.poll() is None
            time.sleep(0.05)
        with pytest.raises(Timeout):
            lock.acquire(timeout=0)
        batch.kill()
    with lock.acquire(timeout=60):
        assert lock.is_locked
