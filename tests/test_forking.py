"""Work in a copy of the process. The test runner has threads, which rule that out, so these start another."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
SCRIPT = """
import os, signal, time
from bayesdemog.forking import meanwhile
parent = os.getpid()
with meanwhile(lambda: {work}, {cores}) as result:
    print({use})
"""


def run(work, cores=2, use="result()"):
    script = SCRIPT.format(work=work, cores=cores, use=use)
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)


def test_a_second_core_does_the_work_and_one_core_does_it_alone():
    assert [run("os.getpid() == parent", cores).stdout for cores in (2, 1)] == ["False\n", "True\n"]


def test_a_result_may_be_larger_than_a_pipe():
    assert run("'x' * 10**7", use="len(result())").stdout == "10000000\n"


def test_work_whose_process_dies_is_done_again():
    assert run("os.getpid() == parent or os.kill(os.getpid(), signal.SIGKILL)").stdout == "True\n"


def test_an_error_is_raised_once_where_the_result_is_wanted():
    assert run("1 / 0").stderr.count("ZeroDivisionError") == 1


def test_work_that_is_not_wanted_is_stopped():
    assert run("time.sleep(1000)", use="'left'").stdout == "left\n"
