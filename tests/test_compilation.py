"""The kernel cache, in a copy of the package."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

# A kernel in one file that calls a kernel in another.
PROBE = """
import numpy as np
from bayesdemog.engines import probe
print(probe.copied(np.ones(1))[0], sum(probe.copied.stats.cache_hits.values()))
"""
CALLER = """
import numpy as np
from bayesdemog.compiler.kernels import kernel
from bayesdemog.engines.gaussian.matrices import transpose

@kernel
def copied(source):
    stack = np.zeros((2, 1, 1))
    stack[1, 0, 0] = source[0]
    transpose(stack, 0, 1, 1)
    return stack[0, 0]
"""


@pytest.fixture
def installed(tmp_path):
    package = shutil.copytree(
        ROOT / "bayesdemog", tmp_path / "bayesdemog", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "engines" / "probe.py").write_text(CALLER)
    return package


def probe(package, **settings):
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | settings
    done = subprocess.run(
        [sys.executable, "-c", PROBE], cwd=package.parent, env=environment, capture_output=True, text=True
    )
    assert done.stderr == ""
    return done.stdout.split()


@pytest.mark.long
def test_an_upgrade_over_a_warm_cache_compiles_the_new_code(installed):
    assert [probe(installed), probe(installed)] == [["1.0", "0"], ["1.0", "1"]]
    called = installed / "engines" / "gaussian" / "matrices.py"
    called.write_text(
        called.read_text("utf-8").replace("= stack[matrix, i, j]\n\n", "= 2 * stack[matrix, i, j]\n\n"), "utf-8"
    )
    assert probe(installed) == ["2.0", "0"]
    assert len(list(installed.glob("__pycache__/bayesdemog-kernels-*"))) == 1


@pytest.mark.long
def test_a_run_with_a_cache_of_its_own_leaves_the_installed_one(installed, tmp_path):
    probe(installed)
    assert probe(installed, NUMBA_CACHE_DIR=str(tmp_path / "elsewhere")) == ["1.0", "0"]
    assert probe(installed) == ["1.0", "1"]


@pytest.mark.long
def test_an_untested_numba_is_given_no_private_options(installed):
    source = installed / "compiler" / "kernels.py"
    source.write_text(re.sub(r"_LAST_TESTED = .*", "_LAST_TESTED = (0, 0)", source.read_text("utf-8")), "utf-8")
    assert probe(installed) == ["1.0", "0"]


@pytest.mark.long
def test_with_nowhere_to_cache_it_compiles_and_goes_on(installed):
    for folder in [installed, *(path for path in installed.iterdir() if path.is_dir())]:
        (folder / "__pycache__").touch()  # a file in its place stops even the superuser
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(installed / "__pycache__" / "x"))
    assert probe(installed, **nowhere) == probe(installed, **nowhere) == ["1.0", "0"]
