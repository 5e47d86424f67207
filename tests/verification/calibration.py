"""Simulation-based calibration (Talts et al. 2018): truths drawn from the priors must rank uniformly."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayesdemog as bd
from bayesdemog.problem.variables import labelled, usual_rows
from tests.verification.designs import ALL_DESIGNS, DESIGNS, Design
from tests.verification.page import WORK, Section, markdown
from tests.verification.parallel import rows_of

HORIZON, FALSE_ALARM, MOST_FAILED = 20, 0.01, 0.05
QUASI_EXTINCT = 0.6  # of the design's size


def _observed(design: Design) -> list[str]:
    declared = [name for name, evidence in design.model._definition.study.evidence.items() if evidence.section]
    return ["census", *declared, *design.model.to_dict().get("data", ())]


def simulate(name: str, replicate: int) -> dict[str, pd.DataFrame]:
    """The study's tables, with the truth running on for the forecast's horizon."""
    design, seed = ALL_DESIGNS[name], 1000 * list(ALL_DESIGNS).index(name) + replicate
    tables = design.model.simulate(
        design.years + HORIZON, seed=seed, first_year=1, marked=design.marked, draw_parameters=True
    )
    for key in _observed(design):
        later = [str(year) for year in range(design.years + 1, design.years + HORIZON + 1)]
        table, evidence = tables[key], design.model._definition.study.evidence.get(key)
        last = design.years - bool(evidence and evidence.within_step)  # such a row reaches into the next year
        tables[key] = table[table["year"] <= last] if "year" in table else table.drop(columns=later)
    lost = np.random.default_rng([seed, 1]).random(len(tables["census"])) < design.missing
    return tables | {"census": tables["census"].assign(count=tables["census"]["count"].mask(lost))}


def _assess(task: tuple[str, int, Path]) -> dict:
    name, replicate, folder = task
    fit, tables, rng = bd.load_fit(folder), simulate(name, replicate), np.random.default_rng(replicate)
    problem, design = fit._posterior.problem, ALL_DESIGNS[name]
    drawn = {key: np.array([value]) for key, value in tables["parameters"].to_numpy()}
    truth = usual_rows(labelled(drawn | problem.theory(drawn), problem.coords))
    total, last = tables["truth"].groupby("year")["animals"].sum(), problem.years[-1]
    posterior = fit._posterior.rows
    pairs = {key: (posterior[key], truth[key][0]) for key in design.quantities} | {
        "last N": (posterior[f"N[{last}]"], total[last])
    }
    # Ties, which whole numbers have, are broken at random.
    ranks = {key: np.mean(x < true) + rng.random() * np.mean(x == true) for key, (x, true) in pairs.items()}
    threshold = QUASI_EXTINCT * design.size
    risk = np.mean(fit.trajectories(HORIZON, replicates=2000).sum("class").min("years_ahead").values <= threshold)
    fell = total.loc[last : last + HORIZON].min() <= threshold
    return ranks | {"risk": risk, "fell": fell, "ok": fit.diagnostics.ok}


def replicate_results(name: str) -> tuple[pd.DataFrame, int]:
    """A row for each replicate that could be fitted, and the number of populations that died out."""
    studies = [simulate(name, replicate) for replicate in range(ALL_DESIGNS[name].replicates)]
    tables = {
        key: pd.concat(study[key].assign(study=i) for i, study in enumerate(studies))
        for key in _observed(ALL_DESIGNS[name])
    }
    fits = bd.fit_many(ALL_DESIGNS[name].model, **tables, by="study", out=WORK / name).drop_duplicates("population")
    tasks = [(name, int(row.population), WORK / name / row.folder) for row in fits.itertuples() if not row.error]
    died = sum(not study["truth"].groupby("year")["animals"].sum()[ALL_DESIGNS[name].years] for study in studies)
    return rows_of(_assess, tasks), died


def _judge(name: str, design: Design, level: float) -> tuple[dict, list[dict]]:
    results, died = replicate_results(name)
    size, rows = len(results), []
    for quantity in (*design.quantities, "last N"):
        ranks = results[quantity]
        histogram = np.histogram(ranks, 10, (0, 1))[0]
        row = {"design": name, "quantity": f"`{quantity}`", "met": stats.chisquare(histogram).pvalue >= level}
        for nominal in (0.5, 0.95):
            inside = int((abs(ranks - 0.5) <= nominal / 2).sum())
            lower, upper = stats.binom.interval(1 - level, size, nominal)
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
        "failed": failed,
        "died out": died,
        "falls expected / seen, by thirds of risk": ", ".join(f"{e:.0f}/{o:.0f}" for e, o in thirds.to_numpy()),
        "z": f"{z:.1f}",
        "met": failed < MOST_FAILED * design.replicates and abs(z) <= stats.norm.isf(level / 2),
    }
    return overview, rows


def calibration(title: str, designs: dict[str, Design], method: str) -> Section:
    # Two coverages and the ranks for each quantity and the last N, and one test of the risk for each design.
    tests = sum(3 * (len(design.quantities) + 1) + 1 for design in designs.values())
    judged = [_judge(name, design, FALSE_ALARM / tests) for name, design in designs.items()]
    overview, coverage = pd.DataFrame([o for o, _ in judged]), pd.DataFrame([row for _, rows in judged for row in rows])
    astray = [
        *overview.loc[~overview["met"], "design"],
        *(f"{row.quantity} in {row.design}" for row in coverage[~coverage["met"]].itertuples()),
    ]
    finding = f"Of {tests} tests of coverage, ranks and risk, with a {FALSE_ALARM:.0%} chance of any false alarm, " + (
        f"these show a fault: {', '.join(astray)}." if astray else "none shows a fault."
    )
    tables = [markdown(table.drop(columns="met")) for table in (overview, coverage)]
    return Section(title, "\n\n".join([f"{method} {finding}", *tables]), not astray)


def run() -> Section:
    method = (
        "Each design draws parameter sets from its priors (`tests/verification/designs.py`), simulates them, and fits "
        "with default settings. The truth should fall in 50% and 95% intervals that often, and rank uniformly among "
        f"the draws. *Falls* are populations that reach {QUASI_EXTINCT:.0%} of the design's size within {HORIZON} "
        "more years. Fits that fail their diagnostics and populations that die out stay in the coverage; a fit that "
        "could not be made at all counts as failed."
    )
    return calibration("Calibration", DESIGNS, method)
