"""How often `fit.regulation()` claims regulation that is not there, and finds that which is."""

import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.checks.regulation import LEVEL, SUGGESTIVE, p_value_of, rough_regulation
from bayesdemog.progress import Clock
from tests.verification import exact_autoregression as exact
from tests.verification.detection import ERROR, autoregression, two_stages
from tests.verification.page import Section, markdown
from tests.verification.parallel import rows_of

YEARS, MOST_FALSE, LARGEST_GAP, LARGEST_ROUGH_GAP = 25, 0.05, 0.25, 0.15
SAMPLER = {"cores": 1, "progress": False}
BLOCK = 20  # series in one task


class Design(NamedTuple):
    name: str
    years: int
    error: float  # over the noise sd
    series: int
    strength: float = 0
    is_known: bool = False  # the size of the counting error
    lags: int = 1
    gaps: tuple[int, ...] = ()  # the years of each decade that have no count
    start: float = 0  # how far below its equilibrium ln N begins


DESIGNS = (
    *(Design("one lag", years, error, 200) for years in (20, 50) for error in (0, 1, 2, 3)),
    Design("three lags", 30, 2, 120, lags=3),
    Design("3 years in 10 uncounted", 30, 2, 120, gaps=(2, 6, 7)),
    *(Design("structured", YEARS, error, 80) for error in (1, 3)),
    Design("`mu_D` 0.8", YEARS, 1, 60, strength=0.8),
    Design("`mu_D` 0.8, error known", YEARS, 1, 60, strength=0.8, is_known=True),
    Design("`mu_D` 0.3, a recovery", YEARS, 1, 60, strength=0.3, start=1),
)
NOISE = 0.1
FITTED = (("autoregressive", 0, 6), ("autoregressive", 0.8, 6), ("structured", 0, 4), ("structured", 2, 4))


def _two_stages(strength: float, seed: int, error: float = 0.1) -> tuple[bd.StructuredModel, pd.DataFrame]:
    density = {"rates": ["f"], "classes": ["age2"]}
    truth = two_stages(
        rates={"s_young": 0.6, "s_adult": 0.7, "f": 0.44},
        environment={"year": {"rates": ["f"], "sd": 0.6, "autocorrelation": 0}},
        density=density | {"strength": strength, "reference": 2000},
        initial={"counts": [1000, 2000]},
        observation=ERROR | {"counted": ["age2"], "sd": error},
    )
    return two_stages(density=density), truth.simulate(YEARS, seed=seed, marked=0)["census"]


def _fitted(task: tuple[str, float, int]) -> dict:
    kind, strength, number = task
    rng, gap = np.random.default_rng([126, int(10 * strength), number]), np.nan
    seed = int(rng.integers(2**31))
    if kind == "structured":
        model, census = _two_stages(strength, seed)
    else:
        log_counts = exact.series(strength, 0.2, 0.1, YEARS, rng)
        model, census = (
            autoregression(dynamics={"sigma2_d": 0}),
            pd.DataFrame({"year": 2000 + np.arange(YEARS), "count": np.exp(log_counts)}),
        )
    fit = model.fit(census, seed=seed, **SAMPLER)
    start = time.process_time()
    found, rough = fit.regulation(cores=1), np.nan
    seconds = time.process_time() - start
    with suppress(bd.InputError):
        rough = rough_regulation(fit._posterior)["probability"]
    if kind == "autoregressive":
        prior = exact.default_quantile(YEARS, exact.HIGHEST)
        gap = abs(np.log(found["bayes_factor"]) - exact.log_bayes_factor(log_counts, None, prior, 40))
    return found | {"model": kind, "strength": strength, "gap": gap, "rough": rough, "seconds": seconds}


def _is_claimed(design: Design, rng: np.random.Generator) -> bool:
    """A claim needs a high probability too. Where quadrature cannot give that, it is taken to be high."""
    seed, error = int(rng.integers(2**31)), design.error * NOISE
    if design.name == "structured":
        model, census = _two_stages(0, seed, error)
    else:
        log_counts = exact.series(design.strength, NOISE, error, design.years, rng)
        log_counts -= design.start * (1 - design.strength) ** np.arange(design.years)
        is_plain = design.lags == 1 and not design.gaps
        if is_plain and exact.summary(log_counts, error if design.is_known else None)[0] <= SUGGESTIVE:
            return False
        census = pd.DataFrame({"year": 2000 + np.arange(design.years), "count": np.rint(np.exp(log_counts))})
        census = census[~np.isin(census.index % 10, design.gaps)]
        model = autoregression(design.lags, observation={"sd": error} if design.is_known else {})
    return bool(
        p_value_of(model._definition.screened(model._definition.sources.read(census=census)), seed, Clock(60)) <= LEVEL
    )


def _block(task: tuple[int, int]) -> dict:
    rng = np.random.default_rng([2026, *task])
    return {"design": task[0], "claims": sum(_is_claimed(DESIGNS[task[0]], rng) for _ in range(BLOCK))}


def _is_rare(claims: int, series: int) -> bool:
    return claims / series <= MOST_FALSE + 2 * np.sqrt(MOST_FALSE * (1 - MOST_FALSE) / series)


def run() -> Section:
    tasks = [(k, block) for k, design in enumerate(DESIGNS) for block in range(design.series // BLOCK)]
    table = pd.DataFrame(DESIGNS).assign(claims=rows_of(_block, tasks).groupby("design")["claims"].sum())
    null = table.query("strength == 0")
    claims, series = null["claims"].sum(), null["series"].sum()
    met = _is_rare(claims, series) and all(map(_is_rare, null["claims"], null["series"]))
    table["called regulated"] = (table["claims"] / table["series"]).map("{:.1%}".format)
    shown = table.rename(columns={"name": "design", "error": "error over noise"}).iloc[:, [0, 1, 2, 3, -1]]
    fits = rows_of(_fitted, [(kind, strength, i) for kind, strength, size in FITTED for i in range(size)])
    rough = (fits["rough"] - fits["probability"]).abs()
    text = (
        f"The claims of `fit.regulation()` and of the report, on default priors. The series have noise of sd {NOISE} "
        "and no trend, and the counting error is estimated unless it is marked as known. All but the last three "
        f"designs are unregulated, and {claims / series:.1%} of those {series:,} series are called regulated. "
        "The structured "
        "population has two classes, about 2,000 counted adults, and noise of sd 0.6 in fecundity. With one lag and no "
        "gaps the probability is from quadrature; elsewhere every small p-value counts as a claim, which is an upper "
        f"bound.\n\n{markdown(shown)}\n\n"
        f"In {len(fits)} whole fits, of which {fits['ok'].sum()} passed the test's diagnostics, the report's rough "
        f"probability is within {rough.max():.2f} of the test's. In the autoregression, ln Bayes factor is within "
        f"{fits['gap'].max():.2f} of that from quadrature. A test takes a median of {fits['seconds'].median():.0f} CPU "
        "seconds."
    )
    agrees = fits["gap"].max() <= LARGEST_GAP and rough.max() <= LARGEST_ROUGH_GAP
    return Section("The test of regulation", text, bool(met and agrees))
