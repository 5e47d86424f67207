"""Simulation-based calibration (Talts et al. 2018): truths drawn from the priors must rank uniformly."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayesdemog as bd
from bayesdemog.inference.variables import Variables
from verification.designs import DESIGNS, Design
from verification.page import WORK, Section, markdown
from verification.parallel import rows_of

HORIZON, FALSE_ALARM, MOST_FAILED = 20, 0.01, 0.05
QUASI_EXTINCT = 0.6  # of the design's size
# Two coverages and the ranks for each quantity and the last N, and one test of the risk for each design.
TESTS = sum(3 * (len(design.quantities) + 1) + 1 for design in DESIGNS.values())
LEVEL = FALSE_ALARM / TESTS


def simulate(name: str, replicate: int) -> dict[str, pd.DataFrame]:
    """The study's tables, with the truth running on for the forecast's horizon."""
    design, seed = DESIGNS[name], 1000 * list(DESIGNS).index(name) + replicate
    tables = design.model.simulate(design.years + HORIZON, seed=seed, first_year=1, marked=0, draw_parameters=True)
    tables["census"] = tables["census"][tables["census"]["year"] <= design.years]
    lost = np.random.default_rng([seed, 1]).random(len(tables["census"])) < design.missing
    return tables | {"census": tables["census"].assign(count=tables["census"]["count"].mask(lost))}


def _assess(task: tuple[str, int, Path]) -> dict:
    name, replicate, folder = task
    fit, tables, rng = bd.load_fit(folder), simulate(name, replicate), np.random.default_rng(replicate)
    problem, design = fit._problem, DESIGNS[name]
    drawn = {key: np.array([value]) for key, value in tables["parameters"].to_numpy()}
    truth = Variables.of(drawn | problem.theory(drawn), problem.coords).usual_rows()
    total, last = tables["truth"].groupby("year")["animals"].sum(), problem.years[-1]
    posterior = fit._variables.usual_rows()
    pairs = {key: (posterior[key], truth[key][0]) for key in design.quantities} | {
        "last N": (posterior[f"N[{last}]"], total[last])
    }
    # Ties, which whole numbers have, are broken at random.
    ranks = {key: np.mean(x < true) + rng.random() * np.mean(x == true) for key, (x, true) in pairs.items()}
    threshold = QUASI_EXTINCT * design.size
    risk = np.mean(fit.trajectories(HORIZON, replicates=2000).sum("class").min("years_ahead").values <= threshold)
    fell = total.loc[last : last + HORIZON].min() <= threshold
    return ranks | {"risk": risk, "fell": fell, "ok": fit.diagnostics.ok, "latent": fit.diagnostics.engine == "latent"}


def replicate_results(name: str) -> tuple[pd.DataFrame, int]:
    """A row for each replicate that could be fitted, and the number of populations that died out."""
    studies = [simulate(name, replicate) for replicate in range(DESIGNS[name].replicates)]
    census = pd.concat(study["census"].assign(study=i) for i, study in enumerate(studies))
    fits = bd.fit_many(DESIGNS[name].model, census, by="study", out=WORK / name).drop_duplicates("population")
    tasks = [(name, int(row.population), WORK / name / row.folder) for row in fits.itertuples() if not row.error]
    died = sum(not study["truth"].groupby("year")["animals"].sum()[DESIGNS[name].years] for study in studies)
    return rows_of(_assess, tasks), died


def _judge(name: str, design: Design) -> tuple[dict, list[dict]]:
    results, died = replicate_results(name)
    size, rows = len(results), []
    for quantity in (*design.quantities, "last N"):
        ranks = results[quantity]
        histogram = np.histogram(ranks, 10, (0, 1))[0]
        row = {"design": name, "quantity": f"`{quantity}`", "met": stats.chisquare(histogram).pvalue >= LEVEL}
        for nominal in (0.5, 0.95):
            inside = int((abs(ranks - 0.5) <= nominal / 2).sum())
            lower, upper = stats.binom.interval(1 - LEVEL, size, nominal)
            row |= {f"{nominal:.0%}": f"{inside / size:.3f}", "met": row["met"] and lower <= inside <= upper}
        rows.append(row | {"ranks by tenths": " ".join(map(str, histogram))})
    risk, failed = results["risk"], design.replicates - int(results["ok"].sum())
    z = (results["fell"].sum() - risk.sum()) / np.sqrt((risk * (1 - risk)).sum())
    thirds = results.groupby(pd.cut(risk, [0, 1 / 3, 2 / 3, 1], include_lowest=True), observed=True)[
        ["risk", "fell"]
    ].sum()
    overview = {
        "design": name,
        "study": f"{design.description}; {design.years} years",
        "replicates": design.replicates,
        "latent engine": int(results["latent"].sum()),
        "failed": failed,
        "died out": died,
        "falls expected / seen, by thirds of risk": ", ".join(f"{e:.0f}/{o:.0f}" for e, o in thirds.to_numpy()),
        "z": f"{z:.1f}",
        "met": failed < MOST_FAILED * design.replicates and abs(z) <= stats.norm.isf(LEVEL / 2),
    }
    return overview, rows


def run() -> Section:
    judged = [_judge(name, design) for name, design in DESIGNS.items()]
    overview, coverage = pd.DataFrame([o for o, _ in judged]), pd.DataFrame([row for _, rows in judged for row in rows])
    limits = [" to ".join(f"{x / 200:.3f}" for x in stats.binom.interval(1 - LEVEL, 200, p)) for p in (0.5, 0.95)]
    text = (
        f"Each design draws parameter sets from its priors (`verification/designs.py`), simulates them, and fits "
        f"with default settings. The limits give a {FALSE_ALARM:.0%} chance of any false alarm among all {TESTS} "
        "tests: coverage "
        f"{limits[0]} for 50% intervals and {limits[1]} for 95% ones (with 200 replicates), a χ² test of the "
        "ranks, and |z| ≤ "
        f"{stats.norm.isf(LEVEL / 2):.1f} for the number of populations that fall to {QUASI_EXTINCT:.0%} of the "
        "design's size within "
        f"{HORIZON} more years. Fewer than {MOST_FAILED:.0%} of fits may fail. Fits that fail their diagnostics "
        "and populations that "
        "die out stay in the coverage; a fit that could not be made at all counts as failed."
    )
    tables = [
        markdown(table.assign(met=table.pop("met").map({True: "yes", False: "NO"})))
        for table in (overview.copy(), coverage.copy())
    ]
    return Section("Calibration", "\n\n".join([text, *tables]), bool(overview["met"].all() and coverage["met"].all()))
