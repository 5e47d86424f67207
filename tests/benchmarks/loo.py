"""LOO beside the fit that it scores, on real censuses."""

import time

import bayesdemog as bd
from tests.benchmarks.measure import Figure, figures_section
from tests.verification.page import Section, outside_cases


def _figures(case: str) -> list[Figure]:
    model, name = bd.load_model(outside_cases() / case / "model.toml"), case.replace("_", " ")
    model.fit(seed=1, draws=10, progress=False)  # loads the kernels
    start = time.process_time()
    fit = model.fit(seed=1, progress=False)
    seconds = time.process_time() - start
    start = time.process_time()
    refitted = fit.loo().n_refitted  # timed once, since the fit keeps its scores
    share = (time.process_time() - start) / seconds
    return [
        Figure(f"{name}: the fit", seconds, "s"),
        Figure(f"LOO over the fit (years refitted: {refitted})", share, "×", 1),
    ]


def run() -> Section:
    figures = [figure for case in ("grey_heron", "horseshoe_bat") for figure in _figures(case)]
    method = "Times are CPU seconds."
    return figures_section("Leave-one-out", method, figures)
