"""Print the CPU seconds of each phase of a fit on one core, in a process of its own."""

import gc
import sys
import time
from importlib import import_module


def ended(phase: str) -> None:
    print(f"{phase}\t{time.process_time()}")


if __name__ == "__main__":
    gc.set_threshold(1_000_000)  # as the command does
    bd, _, _, first_use = (
        import_module(f"bayesdemog{name}") for name in ("", ".models", ".output.report", ".inference.first_use")
    )
    first_use.load_kernels(1)
    ended("loading libraries and kernels")
    fit = bd.load_model(sys.argv[1]).fit(seed=1, cores=1, progress=False)
    ended("reading, sampling, weighing and diagnosing")
    risk = fit.extinction(cores=1)
    ended("the forecast and its band")
    bd.write_report(fit, f"{sys.argv[2]}/report.html", extinction=risk)
    ended("the report")
    fit.save(f"{sys.argv[2]}/fit.nc")
    ended("saving")
