"""The PyMC form of a model against the default fit."""

import bayesdemog as bd
from tests.verification.page import CASES, OUTSIDE_DATA, Section, markdown, outside_cases
from tests.verification.parallel import rows_of

LIMIT = 0.15
FOLDERS = {"hundreds": CASES, "stages": CASES, "grey_heron": OUTSIDE_DATA / "cases"}


def _row(case: str) -> dict:
    model = bd.load_model(FOLDERS[case] / case / "model.toml")
    fast, pymc = (model.fit(seed=1, engine=engine, cores=1, progress=False) for engine in ("auto", "pymc"))
    ours, theirs = fast.summary(), pymc.summary()
    gap = ((ours["mean"] - theirs["mean"]).abs() / theirs["sd"])[ours["sd"] > 1e-9]
    yearly = gap.index.str.startswith(("N[", "ln_V["))
    return {
        "case": case,
        "parameters and derived quantities": f"{gap[~yearly].max():.2f} (`{gap[~yearly].idxmax()}`)",
        "yearly numbers": f"{gap[yearly].max():.2f} (`{gap[yearly].idxmax()}`)",
        "met": fast.diagnostics.ok and pymc.diagnostics.ok and gap.max() <= LIMIT,
    }


def run() -> Section:
    outside_cases()
    table = rows_of(_row, list(reversed(FOLDERS)))
    text = (
        "The largest gap between the posterior means of a default fit and of `--engine pymc`, in posterior sds, over "
        "every row of the summary. The heron's counts are real. Monte Carlo error alone is about 0.04 sd a row."
    )
    return Section("PyMC", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
