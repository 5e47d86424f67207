"""A monitoring scheme of many routes and observers, beside JAGS."""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from bayesdemog.inference.convergence import convergence
from tests.benchmarks.hard_models import scheme
from tests.benchmarks.measure import Cost, hardware, measure
from tests.verification.page import Section, markdown, need

ROUTES, SEED, MOST_SECONDS, MOST_MEGABYTES = 200, 1, 300, 2000
CHAINS, BURN_IN, ITERATIONS = 2, 500, 2000
ROWS = {  # ours, by the names in scheme.bug
    "s": "s",
    "site_sd": "site_sd[s]",
    "sigma2_d": "sigma2_d",
    "noise_sd": "noise_sd",
    "synchrony": "synchrony[noise]",
    "observation_sd": "observation_sd",
    "effect": "effect[census:wind]",
    "group_sd": "group_sd[census:observer]",
}


def _fit() -> None:
    model, tables = scheme(ROUTES, SEED)
    fit = model.fit(**tables, seed=SEED, progress=False)
    rows = fit.summary([row.partition("[")[0] for row in ROWS.values()]).loc[list(ROWS.values())]
    print(json.dumps({"ok": fit.diagnostics.ok, "rows": rows[["mean", "sd", "ess_bulk"]].to_dict("list")}))


def _dump(path: Path, values: dict) -> None:
    path.write_text("".join(f'"{k}" <- c({", ".join(map(repr, np.ravel(x).tolist()))})\n' for k, x in values.items()))


def _chain(folder: Path, chain: int) -> tuple[Cost, np.ndarray]:
    start = dict.fromkeys(ROWS, 0.1 * chain) | {"s": 0, "effect": 0, ".RNG.seed": chain}
    _dump(first := folder / f"start{chain}.R", start)
    first.write_text(first.read_text() + '".RNG.name" <- "base::Mersenne-Twister"\n')
    steps = [f'model in "{Path(__file__).with_suffix(".bug")}"', f'data in "{folder}/data.R"', "compile"]
    steps += [f'parameters in "{first}"', "initialize", f"update {BURN_IN}", *(f"monitor {name}" for name in ROWS)]
    steps += [f"update {ITERATIONS}", f'coda *, stem("{folder}/{chain}")', "exit"]
    (script := folder / f"chain{chain}.cmd").write_text("\n".join(steps) + "\n")
    cost = measure(need("jags", "jags"), script)
    return cost, np.loadtxt(folder / f"{chain}chain1.txt")[:, 1].reshape(len(ROWS), -1).T


def _jags() -> tuple[list[Cost], np.ndarray]:
    census = scheme(ROUTES, SEED)[1]["census"].assign(y=lambda x: np.log(x["count"]))
    by_route, wind = census.groupby("route")["y"], census["wind"]
    data = {key: pd.factorize(census[key], sort=True)[0] + 1 for key in ("route", "year", "observer")}
    data |= {"y": census["y"], "wind": (wind - wind.mean()) / wind.std(ddof=0)}
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(CHAINS) as pool:
        _dump(Path(scratch) / "data.R", data | {"centre": by_route.mean(), "width": 1 + 2 * by_route.std()})
        costs, draws = zip(*pool.map(lambda chain: _chain(Path(scratch), chain + 1), range(CHAINS)), strict=True)
    return list(costs), np.array(draws)


def run() -> Section:
    (costs, draws), cost = _jags(), measure(sys.executable, "-m", __name__)
    found, mixing = json.loads(cost.output), convergence(draws)
    ours = pd.DataFrame(found["rows"], list(ROWS.values()))
    table = pd.DataFrame({
        "parameter": ours.index,
        "mean (sd)": [f"{mean:.4f} ({sd:.4f})" for mean, sd in zip(ours["mean"], ours["sd"], strict=True)],
        "ESS": ours["ess_bulk"].round().astype(int),
        "JAGS's mean": [f"{mean:.4f}" for mean in draws.mean(axis=(0, 1))],
        "its ESS": mixing["ess_bulk"].round().astype(int),
        "its R-hat": mixing["r_hat"].round(2),
    })  # fmt: skip
    ratio = ours["ess_bulk"].min() / cost.cpu / (mixing["ess_bulk"].min() / sum(x.cpu for x in costs))
    text = (
        f"Measured on {hardware()}. {ROUTES} simulated routes over 30 years have {2 * ROUTES} observers, and an effect "
        f"of wind. A process that loads the package and calls `model.fit` {'passes' if found['ok'] else 'fails'} in "
        f"{cost.wall:.0f} s by the clock, with {cost.megabytes:,.0f} MB. JAGS takes {max(x.wall for x in costs):.0f} s "
        f"for {CHAINS} chains of {BURN_IN:,} and {ITERATIONS:,} iterations. By the lowest bulk ESS below for each CPU "
        f"second, we are {ratio:.0f} times as fast; that is rough where JAGS's ESS is small."
    )
    met = found["ok"] and cost.wall <= MOST_SECONDS and cost.megabytes <= MOST_MEGABYTES
    return Section("A monitoring scheme", f"{text}\n\n{markdown(table)}", met)


if __name__ == "__main__":
    _fit()
