"""Models of several sites against their exact posteriors."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.verification import sites_exact_regulated as exact
from tests.verification.cases import agreement, reference
from tests.verification.page import ROOT, Section, case_folder, markdown
from tests.verification.parallel import rows_of

LIMIT = 0.15
SCHEMES = {
    "regulated, two lags": exact.Scheme("ABCDEFGH", 2, pools_growth=False, autocorrelated=False, default_priors=False),
    "regulated, default priors": exact.Scheme("ABCDEF", 1, pools_growth=True, autocorrelated=True, default_priors=True),
}
SETTINGS = {"seed": 1, "cores": 1, "progress": False}


def _with_log_sizes(fit: bd.Fit) -> Any:
    """Stands for the fit, with the means and sds of ln N in its summary's rows of N."""
    summary, draws = fit.summary().copy(), fit._posterior.rows
    for name in summary.index[summary.index.str.startswith("N[")]:
        summary.loc[name, ["mean", "sd"]] = np.log(draws[name]).mean(), np.log(draws[name]).std()
    return SimpleNamespace(summary=lambda: summary, diagnostics=fit.diagnostics)


def _row(case: str) -> dict:
    if scheme := SCHEMES.get(case):
        fit = bd.AutoregressiveModel(**scheme.sections()).fit(scheme.counts().reset_index(), **SETTINGS)
        return {"case": case} | agreement(_with_log_sizes(fit), exact.posterior(scheme), LIMIT)
    folder, own = case_folder(case), ROOT / "tests" / "verification" / "references" / f"{case}.csv"
    posterior = pd.read_csv(own, index_col="parameter") if own.exists() else reference(folder)
    return {"case": case} | agreement(bd.load_model(folder / "model.toml").fit(**SETTINGS), posterior, LIMIT)


def run() -> Section:
    table = rows_of(_row, ["penguin", "colonies", *SCHEMES])
    text = (
        "Fits on default settings against programs that share no code with ours. `penguin` is real, with pooled "
        "drifts, and `colonies` a simulated life cycle with pooled fecundity, whose reference "
        "`tests/verification/sites_exact_colonies.py` samples with whole animals (lowest ESS 275). The regulated "
        "schemes are simulated autoregressions of 20 years with a pooled `mu_D`, where one site starts late, one "
        "stops early and one has a single count: eight sites with their own growth, and six with pooled growth and "
        "autocorrelated noise. `tests/verification/sites_exact_regulated.py` solves them by linear algebra and "
        "Metropolis, and their sizes are compared on the log scale. All four estimate the synchrony. Errors are the "
        "largest over the parameters and last sizes that the reference has."
    )
    return Section("Several sites", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
