"""Quick commands, long series, many classes, many runs and many populations."""

import resource
import tempfile
import time
import timeit
from pathlib import Path

import pandas as pd

import bayesdemog as bd
from bayesdemog.engines.linearised import log_density
from bayesdemog.engines.marginal import Marginal
from benchmarks.measure import bayesdemog, hardware
from verification.page import CASES, Section, markdown


def _ages(classes: int, fecundity: float, size: float) -> bd.StructuredModel:
    cycle = bd.LifeCycle.leslie(["s"] * classes, [0] + ["f"] * (classes - 1))
    return bd.StructuredModel(
        cycle,
        rates={"s": {"mean": 0.9, "sd": 0.02}, "f": {"mean": fecundity, "sd": 0.02}},
        environment={"year": {"rates": ["s", "f"], "sd": {"lower": 0.1, "upper": 0.3}}},
        observation={"sd": {"lower": 0.05, "upper": 0.2}},
        initial={
            "median": [size * 0.9**age * (1 if age < classes - 1 else 10) for age in range(classes)],
            "log_sd": 0.3,
        },
    )


def _gradient_seconds(years: int) -> float:
    model = _ages(3, 0.112, 1e5)
    engine = Marginal(model._problem(model._read(census=model.simulate(years, seed=1)["census"])).space)
    engine.find_mode()
    return min(
        timeit.repeat(lambda: log_density(engine.system, engine.reference, engine.starts[0]), number=300, repeat=7)
    )


def _batch_overhead(scratch: Path) -> float:
    model = _ages(2, 0.112, 1000)
    censuses = [model.simulate(15, seed=i)["census"] for i in range(100)]
    model.fit(censuses[0], seed=1, draws=10, progress=False)
    start = time.process_time()
    for census in censuses[:5]:
        model.fit(census, seed=1, cores=1, progress=False)
    alone = (time.process_time() - start) / 5

    def cpu() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start = cpu()
    bd.fit_many(
        model,
        pd.concat(c.assign(site=i) for i, c in enumerate(censuses)),
        by="site",
        out=scratch / "batch",
        progress=False,
    )
    return (cpu() - start) / 100 / alone


def run() -> Section:
    rows, case = [], CASES / "hundreds"

    def note(what: str, value: float, unit: str, limit: float | None) -> None:
        target = "" if limit is None else f"≤ {limit:g}"
        rows.append(
            {
                "what": what,
                "measured": f"{value:,.{2 if value < 10 else 0}f} {unit}",
                "target": target,
                "met": limit is None or value <= limit,
            }
        )

    for arguments in (["--help"], ["check", case / "census.csv"], ["analyse", case / "model.toml"]):
        note(f"`{arguments[0]}`, best of three", min(bayesdemog(*arguments).wall for _ in range(3)), "s", 1.2)
    note("a gradient with 300 years, over one with 30", _gradient_seconds(300) / _gradient_seconds(30), "×", 12)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        _ages(10, 0.112, 50).save(scratch / "ten.toml")
        cost = bayesdemog(
            "extinction", scratch / "ten.toml", "--replicates", 100_000, "--seed", 1, "--out", scratch / "risk.csv"
        )
        note("`extinction`: 100,000 runs of 100 years with 10 classes, and the band's runs", cost.wall, "s", 10)
        note("its memory", cost.megabytes, "MB", 500)
        large = _ages(30, 0.112, 1e5)
        large.simulate(100, seed=1)["census"].to_csv(scratch / "census.csv", index=False)
        (scratch / "large.toml").write_text(large.to_toml() + '\n[data]\ncensus = "census.csv"\n')
        cost = bayesdemog("fit", scratch / "large.toml", "--out", scratch / "large", "--seed", 1, "--quiet")
        note("`fit` with 30 classes and 100 years, every cell counted", cost.wall, "s", None)
        note("its memory", cost.megabytes, "MB", 2000)
        note(
            "CPU time of a population in a batch of 100, over that of `model.fit` alone",
            _batch_overhead(scratch),
            "×",
            1.5,
        )
    table = pd.DataFrame(rows)
    text = f"Measured on {hardware()}, with a warm cache and simulated data. Times are by the clock."
    return Section("Scaling", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
