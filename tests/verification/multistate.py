"""The white stork and the cormorant beside their published results, and beside independent programs."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.verification.cormorant_mode import posterior_mode
from tests.verification.page import ROOT, Section, markdown, need, outside_cases

_STORK = {  # the book's name: that in stork.R, and ours
    "mean.s": ("typical_s", "rate[s]"),
    "mean.f": ("f", "rate[fidelity]"),
    "mean.r": ("r", "rate[r]"),
    "sigma": ("sigma", "environment_sd[survival]"),
    "s[1]": ("s[1]", "rate[s] in 1986"),
    "s[15]": ("s[15]", "rate[s] in 2000"),
    "p[1]": ("p[1]", "rate[p] in 1987"),
    "p[15]": ("p[15]", "rate[p] in 2001"),
}
_CORMORANT = {
    "phi[1,1,1]": "rate[s_chick_V] in 1991",
    "phi[2,1,1]": "rate[s_V] in 1991",
    "phi[1,3,13]": "rate[s_chick_S] in 2003",
    "phi[2,3,13]": "rate[s_S] in 2003",
    "mu.kappa[2]": "trend[starts_V]",
    "kappa[1,1]": "rate[starts_V] in 1991",
    "kappa[2,1]": "rate[starts_M] in 1991",
    "kappa[2,13]": "rate[starts_M] in 2003",
    "kappa[3,13]": "rate[starts_S] in 2003",
    "p[1,1]": "rate[p_V] in 1992",
    "p[2,1]": "rate[p_M] in 1992",
    "p[2,13]": "rate[p_M] in 2004",
    "p[3,13]": "rate[p_S] in 2004",
    **{f"mean.eta[{k},{k % 3 + 1}]": f"rate[leaves_{x}]" for k, x in enumerate("VMS", 1)},
    **{f"mean.nu[{k % 3 + 1},{k}]": f"rate[joins_{x}]" for k, x in enumerate("VMS", 1)},
    **{f"mean.rho[{k}]": f"rate[f_{x}]" for k, x in enumerate("VMS", 1)},
    **{f"sigma[{k}]": f"observation_sd[{x}]" for k, x in enumerate("VMS", 1)},
}


def _ours(fit: bd.Fit, names: list[str]) -> pd.DataFrame:
    yearly = fit.yearly()
    yearly.index = yearly["quantity"] + " in " + yearly["year"].astype(str)
    return pd.concat([fit.summary(), yearly]).loc[names]


def _number(x: float) -> str:
    return f"{x:.3f}" if x < 10 else f"{x:.0f}"


def _cells(rows: pd.DataFrame) -> list[str]:
    return [f"{_number(mean)} ({_number(sd)})" for mean, sd in zip(rows["mean"], rows["sd"], strict=True)]


def _jags(folder: Path, *options: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        files = [
            ROOT / "tests" / "verification" / "stork.R",
            folder / "live_dead_histories.csv",
            out := Path(scratch) / "out.csv",
        ]
        subprocess.run([need("Rscript", "jags r-cran-rjags"), *files, *options], check=True)
        return pd.read_csv(out, index_col=0).loc[[name for name, _ in _STORK.values()]]


def stork(fit: bd.Fit, folder: Path) -> tuple[pd.DataFrame, bool]:
    ours, published = _ours(fit, [x for _, x in _STORK.values()]), pd.read_csv(folder / "published.csv", index_col=0)
    slipped, mended, pooled = (_jags(folder, *x) for x in (("release", "free"), ("each", "free"), ("each", "pooled")))
    columns = {"published": published.loc[list(_STORK)], "JAGS, as the script": slipped, "JAGS, mended": mended}
    columns |= {"JAGS, our model": pooled, "bayesdemog": ours}
    table = pd.DataFrame({"book": list(_STORK), "here": ours.index} | {k: _cells(x) for k, x in columns.items()})
    gaps = np.abs(ours["mean"].to_numpy() - pooled["mean"]) / pooled["sd"]
    return table.assign(book="`" + table["book"] + "`", here="`" + table["here"] + "`"), bool(
        (gaps < 0.15 + 2 / np.sqrt(pooled["ess"])).all()
    )


def cormorant(fit: bd.Fit, folder: Path) -> pd.DataFrame:
    modes = {"mode, as the script": posterior_mode(folder, True), "mode, mended": posterior_mode(folder, False)}
    modes["and with three trends"] = posterior_mode(folder, False, own_slopes=True)
    return pd.DataFrame(
        {
            "book": [f"`{name}`" for name in _CORMORANT],
            "here": [f"`{name}`" for name in _CORMORANT.values()],
            "published": _cells(pd.read_csv(folder / "published.csv", index_col=0).loc[list(_CORMORANT)]),
            **{title: [_number(mode[name]) for name in _CORMORANT] for title, mode in modes.items()},
            "bayesdemog": _cells(_ours(fit, list(_CORMORANT.values()))),
        }
    )


def _fit(name: str, data: Path) -> bd.Fit:
    return bd.load_model(ROOT / "models" / f"{name}.toml", data=data).fit(seed=1, progress=False)


def run() -> Section:
    data = outside_cases().parent / "data"
    storks, cormorants = _fit("white_stork", data), _fit("cormorant", data)
    table, agrees = stork(storks, data / "white_stork")
    parts = [
        "Posterior means (sds) of `models/white_stork.toml` and `cormorant.toml` on default settings, beside those of "
        "Schaub and Kéry (2022). [The models' notes](../../models/README.md) explain the differences. "
        '"As the script" gives a missed bird the rates of its year of release, and "mended" those of each year. JAGS '
        "ran 20,000 iterations of `tests/verification/stork.R`.",
        markdown(table),
        "For the cormorant, `tests/verification/cormorant_mode.py` finds the posterior mode of the book's model in "
        "NumPy. The mode of an sd lies below its mean.",
        markdown(cormorant(cormorants, data / "cormorant")),
    ]
    met = agrees and storks.diagnostics.ok and cormorants.diagnostics.ok
    return Section("Storks and cormorants", "\n\n".join(parts), met)
