"""LOO beside the fit that it scores, on real censuses."""

import time

import bayesdemog as bd
from benchmarks.measure import Figure, cpu_seconds, figures_section
from verification.page import Section, outside_cases


def _figures(case: str) -> list[Figure]:
    model, name = bd.load_model(outside_cases() / case / "model.toml"), case.replace("_", " ")
    model.fit(seed=1, draws=10, progress=False)  # loads the kernels
    start = time.process_time()
    fit = model.fit(seed=1, progress=False)
    seconds = time.process_time() - start
    return [
        Figure(f"{name}: the fit", seconds, "s"),
        Figure("LOO without refits, over the fit", cpu_seconds(lambda: fit.loo(refit=False)) / seconds, "×", 1),
        Figure(f"LOO with refits (years refitted: {fit.loo().n_refitted})", cpu_seconds(fit.loo), "s"),
    ]


def run() -> Section:
    figures = [figure for case in ("grey_heron", "horseshoe_bat") for figure in _figures(case)]
    method = "Times are CPU seconds. The fit includes the pointwise log-likelihood, so LOO only has to weight it."
    return figures_section("Leave-one-out", method, figures)
