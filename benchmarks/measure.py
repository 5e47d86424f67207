"""Running a command in a process of its own, and what it cost."""

import os
import platform
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from bayesdemog.machine import cores_to_use


@dataclass
class Cost:
    wall: float
    cpu: float
    megabytes: float
    output: str


def measure(*command: object, **environment: str) -> Cost:
    start = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, env=os.environ | environment
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{output}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes, output)


def bayesdemog(*arguments: object, **environment: str) -> Cost:
    return measure(sys.executable, "-m", "bayesdemog", *arguments, **environment)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return (
        f"{cores_to_use(None)} cores of {names[0] if names else platform.machine()}, Python {platform.python_version()}"
    )
