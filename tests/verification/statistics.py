"""The tests that are marked `statistics`, which are too long for CI."""

import subprocess
import sys

from tests.verification.page import ROOT, Section


def run() -> Section:
    command = [sys.executable, "-m", "pytest", "-q", "-n", "auto", "--dist", "worksteal", "-m", "statistics"]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
    print(done.stdout if done.returncode else "", end="")
    text = f"The tests that `pytest -m statistics` selects: {done.stdout.splitlines()[-1].split(' in ')[0]}."
    return Section("Long statistical tests", text, not done.returncode)
