"""Two simulated cases beside a Stan model, the fairer rival for large counts."""

import re
from pathlib import Path

import pandas as pd

from tests.benchmarks.measure import hardware, measure, sampling_rate
from tests.verification.page import CASES, Section, markdown, need

NAMES, LEAST_RATIO = ("hundreds", "ten_ages"), 20
PACKAGES = "r-cran-rstan r-cran-bh r-cran-rcppeigen libboost-dev"


def run() -> Section:
    output = measure(need("Rscript", PACKAGES), Path(__file__).with_name("stan.R"), *(CASES / x for x in NAMES)).output
    rows = []
    for case in NAMES:
        theirs = dict(re.findall(r"(\w+)=([\d.]+)", re.search(rf"^{case} (.*)", output, re.MULTILINE)[1]))
        (ess, rate), peer = sampling_rate(CASES / case), float(theirs["ess_per_cpu_second"])
        rows.append({
            "case": case, "Stan ESS/s (ESS)": f"{peer:.1f} ({theirs['min_ess']})",
            "sampling ESS/s (ESS)": f"{rate:.0f} ({ess:.0f})", "× Stan": round(rate / peer, 1),
        })  # fmt: skip
    text = (
        f"Measured on {hardware()}, as [beside JAGS](#beside-jags). `tests/benchmarks/leslie.stan` has continuous "
        "numbers, and its compilation is left out."
    )
    table = pd.DataFrame(rows)
    return Section("Beside Stan", f"{text}\n\n{markdown(table)}", bool(table["× Stan"].min() >= LEAST_RATIO))
