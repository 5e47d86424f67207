"""Run a command, and print its seconds by the clock, CPU seconds and peak memory on a last line.

A process inherits the peak memory of its parent, so the parent has to be as small as this one.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    status = subprocess.call(sys.argv[1:])
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"\n{time.perf_counter() - start} {usage.ru_utime + usage.ru_stime} {megabytes}")
    sys.exit(status)
