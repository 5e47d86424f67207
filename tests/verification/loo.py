"""LOO against refitting with each year left out."""

import numpy as np
from scipy import special, stats

import bayesdemog as bd
from bayesdemog.engines.joint_space import JointSpace
from bayesdemog.evidence.families import Lognormal
from bayesdemog.expression import Array
from bayesdemog.inference.settings import Settings
from bayesdemog.inference.weighted_run import WeightedRun
from bayesdemog.progress import Clock, showing
from tests.verification.designs import DESIGNS
from tests.verification.page import Section, markdown
from tests.verification.parallel import rows_of

YEARS, LIMIT, YEARS_LIMIT = 30, 1.0, 0.2
TRIALS = ("small", "gappy", "records", "autoregressive", "random_walk")


def brute_force(fit: bd.Fit, years: list[int], settings: Settings) -> Array:
    """By year and draw: SciPy's log density of its counts, at the states drawn by a fit without it."""
    problem, scores = fit._posterior.dynamics, []
    for t in np.array(years) - problem.years[0]:
        seen, rng = problem.space.seen.copy(), np.random.default_rng(t)
        seen[t, problem.space.side_terms :] = False
        with showing(False):
            run = WeightedRun(JointSpace.of(problem.space.seeing(seen)), settings, Clock(np.inf), rng, {})
            run.warm_up()
            run.extend(settings.draws)
        sampled = run.chains()
        if problem.scale == "records":  # the exact likelihood of the year's records, at each drawn environment
            cells = [term.log_density() for term in problem.space.terms if term.seen[t]]
            scores.append(sum(problem.space.at(cells, sampled.draws, sampled.states))[:, t])
            continue
        drawn = problem.quantities(sampled, rng)
        n, sd, density = drawn["n"][:, t] if "n" in drawn else drawn["N"][:, [t]], sampled.draws["observation_sd"], 0.0
        for counts in (counts for counts in problem.counts if counts.seen[t]):
            mean, count = n[:, list(counts.classes)].sum(axis=1), counts.observed[t]
            if isinstance(counts.family, Lognormal):
                density += stats.norm.logpdf(np.log(count), np.log(mean), sd)
            else:
                density += stats.nbinom.logpmf(count, sd**-2, 1 / (1 + mean * sd**2))
        scores.append(density)
    return np.array(scores)


def _row(name: str) -> dict:
    model = DESIGNS["gappy" if name == "records" else name].model
    simulated = model.simulate(YEARS, seed=1, individuals=name == "records")
    tables = {key: simulated[key] for key in ["individuals" if name == "records" else "census"]}
    fit = model.fit(**tables, seed=1, cores=1, progress=False)
    loo = fit.loo(cores=1)
    densities = brute_force(fit, list(loo.pointwise.index), Settings(draws=1000, tune=200, chains=2))
    exact = special.logsumexp(densities, axis=1, b=1 / densities.shape[1])
    errors, gaps = np.linalg.norm(special.softmax(densities, axis=1), axis=1), np.abs(loo.pointwise["elpd"] - exact)
    return {
        "design": name,
        "LOO": f"{loo.elpd:.2f}",
        "refitted": loo.n_refitted,
        "brute force": f"{exact.sum():.2f}",
        "worst year": f"{gaps.max():.2f} ± {errors[gaps.argmax()]:.2f}",
        "met": abs(loo.elpd - exact.sum()) <= LIMIT and (gaps - 2 * errors).max() <= YEARS_LIMIT,
    }


def run() -> Section:
    table = rows_of(_row, TRIALS)
    text = (
        f"The total elpd on {YEARS} simulated years of a calibration design's model (every count, no rate tables), "
        f"beside "
        "that from refitting without each year in turn and averaging the density of its data over the drawn states. "
        "The worst year's difference has the Monte Carlo error of that average."
    )
    return Section("Leave-one-out", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
