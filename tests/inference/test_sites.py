"""Several sites against linear algebra, separate fits and a reference posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.checks.refits import Refit
from bayesdemog.engines.nuts.approximation import Approximation
from bayesdemog.engines.nuts.joint import JointApproximation
from bayesdemog.progress import Clock
from tests.engines.test_gradients import assert_gradient
from tests.support import altered, assert_posterior, problem_of, two_classes
from tests.verification.cases import agreement, reference

SD, ERROR, BETWEEN, RHO, DRIFT, YEARS = 0.2, 0.1, 0.08, 0.6, 0.1, 8


class Normal:
    """With its scales fixed the random walk is normal. Its variables: the counts, each last ln N, and the common s."""

    def __init__(self, census, phi):
        logs = np.log(census.set_index(["site", "year"])["count"])
        spreads = logs.groupby("site").std()
        site = np.concatenate([census["site"], spreads.index])
        year = np.concatenate([census["year"] - 2000, [YEARS - 1] * len(spreads)])
        self.mean = np.append(logs.groupby("site").mean()[site], 0)
        broad, same = 1 + 2 * spreads.fillna(spreads.max())[site].to_numpy(), site[:, None] == site
        steps = 1.0 * (np.arange(YEARS) < year[:, None])
        noise = steps @ phi ** np.abs(np.subtract.outer(range(YEARS), range(YEARS))) @ steps.T
        covariance = same * np.outer(broad, broad) + np.outer(year, year) * (DRIFT**2 + BETWEEN**2 * same)
        covariance += SD**2 * noise * (RHO + (1 - RHO) * same) + ERROR**2 * np.diag(np.arange(len(site)) < len(logs))
        self.covariance = np.block([[covariance, DRIFT**2 * year[:, None]], [DRIFT**2 * year, DRIFT**2]])
        self.counts = logs.to_numpy()

    def given(self, seen, at):
        slopes = np.linalg.solve(self.covariance[np.ix_(seen, seen)], self.covariance[seen, at])
        mean = self.mean[at] + slopes @ (self.counts[seen] - self.mean[seen])
        return mean, np.sqrt(self.covariance[at, at] - slopes @ self.covariance[seen, at])

    def left_out(self, at):
        return stats.norm.logpdf(self.counts[at], *self.given(np.delete(np.arange(len(self.counts)), at), at))


@pytest.fixture(scope="module", params=[0, 0.5], ids=["white", "autocorrelated"])
def walks(request):
    """One site starts late, one stops early, and one has a single count."""
    noise = {"sd": SD, "synchrony": RHO, "autocorrelation": request.param, "sigma2_d": 0}
    model = bd.ReproductiveValueModel(
        dynamics={"s": {"mean": 0, "sd": DRIFT}, **noise},
        observation={"sd": ERROR},
        sites={"by": "site", "pooled": {"s": BETWEEN}},
    )
    census = model.simulate(YEARS, seed=3, sites=list("ABCD"))["census"]
    census = census.query(
        "site == 'A' or (site == 'B' and year > 2002) or (site == 'C' and year < 2005) or year == 2003"
    )
    return model.fit(census, seed=1, progress=False), Normal(census, request.param)


def test_the_posterior_and_the_scores_are_those_of_linear_algebra(walks):
    fit, exact = walks
    seen, last = np.arange(len(exact.counts)), 2000 + YEARS - 1
    assert fit.diagnostics.ok
    for at, row in enumerate([*(f"ln_V[{last}]@{site}" for site in fit.sites), "s"], len(seen)):
        assert_posterior(fit.summary().loc[row], *exact.given(seen, at))
    scores = fit.loo(refit=False).pointwise
    errors = scores["elpd"] - np.delete([exact.left_out(at) for at in seen], [0, 13])  # the first year starts a walk
    assert scores.index.names == ["site", "year"] and np.abs(errors[scores["pareto_k"] < 0.7]).max() < 0.15


@pytest.mark.parametrize("walks", [0], indirect=True)
def test_a_refit_scores_one_site_and_year_exactly(walks):
    fit, exact = walks
    seen = fit._posterior.problem.joint.parts[1].space.seen.copy()
    seen[5] = False
    refit = Refit(fit._posterior.problem, np.random.default_rng(1), 1, Clock(100), {1: seen})
    score, problem = refit.score(5, None, 1)
    assert not problem and score == pytest.approx(exact.left_out(YEARS + 2), abs=0.15)


def density_by_values(approximation, values):
    """Of the parameters themselves, which does not depend on the sampler's coordinates."""
    position = approximation.coordinates.positions(values, 1)[0]
    return approximation.climb(position, np.arange(0), lambda: False)


@pytest.mark.parametrize("sites", [1, 3])
@pytest.mark.parametrize(
    "model",
    [
        two_classes(environment={"year": {"rates": ["f"]}}),
        bd.AutoregressiveModel({"age_at_maturity": 2}, observation={"error": "poisson"}),
        bd.ReproductiveValueModel(dynamics={"sigma2_d": {"mean": 0.5, "sd": 0.2}, "autocorrelation": {}}),
    ],
    ids=lambda model: model.kind,
)
def test_sites_that_share_nothing_have_the_density_of_separate_fits(model, sites):
    free = [parameter for parameter in model._definition.parameters if parameter.prior]
    noise = {"environment": {"year": {"rates": ["f"], "synchrony": 0}}} if model.kind == "structured" else {}
    noise = noise or {"dynamics": model.to_dict().get("dynamics", {}) | {"synchrony": 0}}
    together = altered(model, sites={"by": "site", "own": [parameter.name for parameter in free]}, **noise)
    census, rng = together.simulate(10, seed=1, sites=sites)["census"], np.random.default_rng(1)
    values, apart = {}, 0
    for site, rows in census.groupby("site"):
        own = {x.name: np.array([x.prior.quantile(rng.uniform(0.4, 0.6))]) for x in free}
        apart += density_by_values(Approximation(problem_of(model, census=rows.drop(columns="site")).only.space), own)
        values |= {f"{name}@{site}": x for name, x in own.items()}
    joint = JointApproximation(problem_of(together, census=census).joint)
    assert density_by_values(joint, values) == pytest.approx(apart, abs=1e-6)


def test_the_joint_proposal_has_the_gradient_of_its_density():
    model = two_classes(
        rates={"s_young": {"mean": 0.6, "sd": 0.05}, "s_adult": {"mean": 0.75, "sd": 0.05}, "f": {}, "p": {}},
        environment={"winter": {"rates": ["s_adult"]}, "spring": {"rates": ["f"]}},
        observation={"counted": ["adult"], "error": "negative-binomial"},
        recaptures={"rings": {"marked_as": "adult", "detection": "p"}},
        sites={"by": "site", "pooled": ["f", "environment_sd[spring]"], "own": ["p"]},
    )
    tables, rng = model.simulate(8, seed=2, sites=3), np.random.default_rng(1)
    common = tables["survival"].query("site == 'site1'").drop(columns="site")
    problem = problem_of(
        model, census=tables["census"], rings=tables["rings"].query("site != 'site2'"), survival=common
    )
    approximation, position, _, _ = JointApproximation(problem.joint).started([], rng, lambda: False, lambda _: None)
    assert_gradient(approximation.density(), position + rng.normal(0, 0.05, len(position)), rng)


@pytest.mark.statistics
def test_the_penguin_agrees_with_its_exact_posterior(real_fit, shared):
    assert agreement(real_fit("penguin"), reference(shared / "cases" / "penguin"), 0.15)["met"]


@pytest.mark.parametrize("kind", ["structured", "reproductive_value"])
def test_simulated_sites_have_the_stated_synchrony(kind):
    """Demographic chance is never common, so with as much of it the correlation is half the synchrony."""
    sites = {"by": "site"}
    if kind == "structured":
        cycle = bd.LifeCycle({"adult": {"fecundity": "f"}})
        noise = {"year": {"rates": ["f"], "sd": 0.01, "autocorrelation": 0, "synchrony": 0.8}}
        model = bd.StructuredModel(cycle, rates={"f": 1}, environment=noise, initial={"counts": [10_000]}, sites=sites)
    else:
        model = bd.ReproductiveValueModel(dynamics={"s": 0, "sd": 0.01, "sigma2_d": 0.1, "synchrony": 0.8}, sites=sites)
    truth = model.simulate(500, seed=1, sites=4, first_year=0, marked=0)["truth"]
    steps = np.log(truth.pivot(index="year", columns="site", values="animals")).diff()
    assert pd.Series(steps.corr().to_numpy()[np.triu_indices(4, 1)]).mean() == pytest.approx(0.4, abs=0.1)
