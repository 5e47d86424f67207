"""Default priors, and what a fit admits about itself."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.checks import refits
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.gaussian.smoothing import settle
from bayesdemog.engines.nuts.approximation import Approximation
from bayesdemog.engines.policy import Policy
from bayesdemog.inference.settings import Settings
from tests.results.test_stored import stored
from tests.support import QUICK, altered, assert_posterior, dynamics_of, one_class, series, two_classes
from tests.verification.defaults import study

WALK = series([300, 340, 310, 280, 330, 290, 250, 270, 240, 260, 220, 230, 200])


def test_the_default_prior_on_mu_d_gives_the_posterior_that_quadrature_does():
    model = bd.AutoregressiveModel(
        {"age_at_maturity": 1}, dynamics={"growth": 0, "sd": 0.1}, observation={"error": "exact"}
    )
    x, grid = np.log(WALK["count"].to_numpy()), np.linspace(-0.6, 1.9, 2501)
    weights = stats.norm.pdf(np.diff(x), -grid[:, None] * (x[:-1] - x.mean()), 0.1).prod(axis=1) / np.hypot(
        grid, 1 / 13
    )
    mean = np.average(grid, weights=weights)
    row = model.fit(WALK, seed=1, progress=False).summary().loc["mu_D"]
    assert_posterior(row, mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights)))


def test_a_saved_fit_keeps_the_priors_that_were_the_defaults():
    fit = stored("_index")
    assert "Cauchy(alpha=0, beta=0.2)" in repr(fit.model) and "Cauchy" in bd.methods(fit)
    assert np.quantile(fit.idata["prior"]["mu_D"], 0.02) < -1
    assert stored("_adult_records").model.to_dict().get("initial") is None


@pytest.mark.parametrize("size", [100, 10_000])
def test_the_first_years_total_is_as_uncertain_for_many_classes_as_for_one(size):
    cycle = bd.LifeCycle.leslie(["s"] * 12, [0] + ["f"] * 11)
    model = bd.StructuredModel(cycle, rates={"s": {"lower": 0.5, "upper": 0.95}, "f": 0.3})
    problem = model._definition.dynamics(model._definition.sources.read(census=series([size] * 5)))
    rng = np.random.default_rng(1)
    start = problem.prior_projection(problem.draw_parameters(rng, 4000), rng)
    total = np.log(np.maximum(start.counts.sum(axis=1), 1))
    assert total.std() == pytest.approx(1, abs=0.06) and np.median(total) == pytest.approx(np.log(size), abs=0.25)
    # Long lives put more animals in the last class.
    assert stats.spearmanr(start.draws["rate[s]"], start.counts[:, -1] / (start.counts.sum(axis=1) + 1))[0] > 0.6
    former = altered(model, initial={"log_sd": 0.5})
    assert former._definition.dynamics(problem.data).first_year.shared == ()


@pytest.mark.parametrize("survival", [0.5, 0.02])
def test_the_first_years_classes_have_their_stable_shares_however_few_reach_the_last(survival):
    cycle = bd.LifeCycle.leslie(["s_young"] * 5 + ["s_adult"], [0] * 5 + ["f"])
    rates = {"s_young": survival, "s_adult": 0.6, "f": 1}
    model = bd.StructuredModel(cycle, rates=rates, observation={"counted": [cycle.classes[-1]]})
    prior = dynamics_of(model, census=series([1000] * 5)).first_year
    medians = np.exp([ex.evaluate(mean, {f"rate[{name}]": x for name, x in rates.items()}) for mean in prior.means])
    # A steady 1,000 adults lose 400 a year, which the survivors of the class below make good.
    assert np.log(medians[:-1]) == pytest.approx(np.log(400 / survival ** np.arange(5, 0, -1)), abs=0.1)


def test_exact_totals_of_whole_animals_match_the_forward_algorithm():
    totals, grid, most = [6, 7, 5, 6, 8, 7, 7, 5], np.linspace(0.01, 0.99, 50), np.arange(10)
    first = [np.diff(stats.lognorm.cdf(np.arange(11) - 0.5, 0.5, scale=median)) for median in (2, 4)]
    evidence = []
    for s in grid:
        belief = np.array([first[0][y] * first[1][totals[0] - y] for y in range(totals[0] + 1)])
        for before, after in pairwise(totals):
            step = [
                stats.poisson.pmf(most[: after + 1], 0.4 * (before - y))
                * np.convolve(stats.binom.pmf(most, y, 0.6), stats.binom.pmf(most, before - y, s))[after::-1]
                for y in range(before + 1)
            ]
            belief = belief @ np.array(step)
        evidence.append(belief.sum())
    mean = np.average(grid, weights=evidence)
    model = two_classes(
        rates={"s_young": 0.6, "s_adult": {"dist": "Uniform", "lower": 0, "upper": 1}, "f": 0.4},
        environment=None,
        observation={"error": "exact"},
        initial={"median": [2, 4], "log_sd": 0.5},
    )
    fit = model.fit(series(totals), seed=1, progress=False)
    assert fit.diagnostics.ok and (fit.idata["posterior"]["N"] == totals).all()
    assert_posterior(
        fit.summary().loc["rate[s_adult]"], mean, np.sqrt(np.average((grid - mean) ** 2, weights=evidence))
    )


@pytest.mark.statistics
def test_exact_totals_of_many_animals_are_met_in_every_draw():
    census = two_classes(
        initial={"counts": [3000, 7000]}, observation={"error": "exact", "counted": ["young", "adult"]}
    ).simulate(15, seed=1)["census"]
    fit = two_classes(observation={"error": "exact"}).fit(census, seed=1, progress=False)
    posterior = fit.idata["posterior"]
    assert fit.diagnostics.ok and (posterior["N"] == census["count"].to_numpy()).all()
    np.testing.assert_allclose(posterior["n"].sum("class"), posterior["N"], rtol=1e-12)


def test_a_large_model_has_half_the_draws_and_warm_up_unless_they_are_set(monkeypatch):
    monkeypatch.setattr("bayesdemog.inference.pipeline.POLICY", Policy(states_in_full=1))
    model, counts = bd.ReproductiveValueModel(), series([300, 340, 310, 280, 330, 290, 250, 270, 240, 260])
    default, chosen = (model.fit(counts, seed=1, progress=False, **x) for x in ({}, {"draws": 600, "tune": 300}))
    assert [(fit._run["draws"], fit._run["tune"]) for fit in (default, chosen)] == [(500, 150), (600, 300)]
    assert default.diagnostics.approximation["independence_moves"] and "independence Metropolis" in bd.methods(default)


@pytest.mark.long
def test_a_second_mode_is_reported():
    # Counts in every second year show the square of the coefficient, 1 - mu_D, and not its sign.
    known = {"growth": 0, "sd": 0.1}
    model = bd.AutoregressiveModel(
        {"age_at_maturity": 1},
        dynamics=known | {"mu_D": {"dist": "Uniform", "lower": -0.2, "upper": 2}},
        observation={"error": "exact"},
    )
    census = altered(model, dynamics=known | {"mu_D": 0.1}).simulate(201, seed=1)["census"]
    assert model.fit(census, seed=1, progress=False).diagnostics.ok
    found = model.fit(census.iloc[::2], seed=1, progress=False).diagnostics
    assert not found.ok and "second mode" in repr(found)


@pytest.mark.statistics
def test_every_draw_of_a_two_stage_fit_has_its_own_reproductive_values():
    truth = two_classes(initial={"median": [300, 700]})
    model = bd.ReproductiveValueModel(truth.life_cycle, rates=truth.to_dict()["rates"])
    fit = model.fit(truth.simulate(12, seed=1)["census"], **QUICK)
    assert len(np.unique(fit.idata["posterior"]["sigma2_d"])) > 500
    assert "reproductive_value[adult]" in fit.summary().attrs["mostly_prior"]


@pytest.mark.long
def test_refits_that_fail_their_diagnostics_are_flagged(monkeypatch):
    fits = {
        name: bd.ReproductiveValueModel(dynamics={"s": s}).fit(WALK, seed=1, progress=False)
        for name, s in (("a", {}), ("b", 0))
    }
    assert fits["a"].lfo(1, min_years=11)["n_failed_refits"].tolist() == [0]
    monkeypatch.setattr(refits, "_SETTINGS", Settings(draws=30, tune=100, chains=2, may_lengthen=False))
    table = bd.compare(fits, ahead=2)
    assert table["n_failed_refits"].tolist() == [2, 2] and "Do not rely" in table.attrs["verdict"]


def test_what_follows_from_a_vague_parameter_is_marked_with_it():
    model = bd.AutoregressiveModel(
        {"age_at_maturity": 1}, dynamics={"mu_D": {"mean": 0.5, "sd": 0.3}}, observation={"error": "exact"}
    )
    census = altered(model, dynamics={"mu_D": 0.6, "growth": 0, "sd": 0.2}).simulate(150, seed=1)["census"]
    marked = model.fit(census, **QUICK).summary().attrs["mostly_prior"]
    assert {"adult_survival", "generation_time", "D"} <= set(marked) and not {"mu_D", "sigma2_e", "K"} & set(marked)


def test_a_scenarios_difference_has_the_spread_of_the_draws_and_not_of_the_runs():
    # One animal dies within a year with probability 1 - s, so the change in risk is -0.2 s.
    model = one_class({"dist": "Uniform", "lower": 0.45, "upper": 0.55}, 1e-9, initial={"counts": [1]})
    change = model.scenarios({"safer": bd.Scenario(multiply={"s": 1.2})}, 0, 1, seed=1).loc["safer"]
    assert change[["difference_lower", "difference_upper"]].tolist() == pytest.approx([-0.1095, -0.0905], abs=0.015)
    wide = altered(model, rates={"s": {"dist": "Uniform", "lower": 0.05, "upper": 0.8}, "f": 1e-9})
    change = wide.scenarios({"safer": bd.Scenario(multiply={"s": 1.2})}, 0, 1, seed=1).loc["safer"]
    assert change[["difference_lower", "difference_upper"]].tolist() == pytest.approx([-0.156, -0.014], abs=0.015)


def test_records_that_vary_more_than_the_factors_allow_get_a_warning():
    environment = {"e": {"rates": ["s_adult"], "sd": 0.8, "autocorrelation": 0}}
    records = two_classes(environment=environment, initial={"counts": [90, 180]}).simulate(15, seed=1, individuals=True)
    said = [
        " ".join(two_classes(**sections).fit(individuals=records["individuals"], **QUICK).diagnostics.warnings)
        for sections in ({}, {"environment": environment})
    ]
    assert (
        "cannot hold the variation between years in the survival of adult" in said[0] and "cannot hold" not in said[1]
    )


def vague_totals(fecundity):
    cycle = bd.LifeCycle.leslie(["s_young", "s_adult", "s_adult"], fecundity)
    model = bd.StructuredModel(cycle, environment={"year": {"rates": ["s_young", fecundity[-1]]}})
    return model, series(np.rint(5000 * np.exp(np.random.default_rng(1).normal(0, 0.08, 15).cumsum())))


@pytest.mark.parametrize("fecundity", [[0, "f", "f"], ["f1", "f2", "f3"]])
def test_straightening_the_ridge_changes_no_prior(fecundity):
    model, census = vague_totals(fecundity)
    space = dynamics_of(model, census=census).space
    straight, plain = Coordinates(space), Coordinates(replace(space, ridge=None))
    assert len(space.ridge.fecundities) == len(set(fecundity) - {0})
    for position in straight.start + np.random.default_rng(1).normal(0, 0.5, (3, len(straight.start))):
        nearby = position + 1e-6 * np.vstack([np.zeros(len(position)), np.eye(len(position))])
        mapped = plain.positions(straight.draws(nearby), len(nearby))
        stretch = np.linalg.slogdet((mapped[1:] - mapped[0]) / 1e-6)[1]
        ours, theirs = (c.evaluate([c.log_prior], x)[0, 0] for c, x in ((straight, nearby), (plain, mapped)))
        assert ours == pytest.approx(theirs + stretch, abs=1e-4)
        assert straight.positions(straight.draws(nearby), len(nearby)) == pytest.approx(nearby, abs=1e-8)


@pytest.mark.statistics
def test_totals_alone_can_be_fitted_on_default_priors():
    model, census = vague_totals([0, "f", "f"])
    fit = model.fit(census, seed=1, progress=False)
    assert fit.diagnostics.ok and {"rate[s_young]", "rate[s_adult]"} <= set(fit.summary().attrs["mostly_prior"])
    assert fit.summary().loc["s", "median"] == pytest.approx(np.diff(np.log(census["count"])).mean(), abs=0.015)


@pytest.mark.parametrize("model", [bd.ReproductiveValueModel(), bd.AutoregressiveModel({"age_at_maturity": 1})])
@pytest.mark.statistics
def test_a_smooth_series_passes_its_diagnostics(model):
    assert model.fit(series(np.rint(300 * 1.04 ** np.arange(25))), seed=1, progress=False).diagnostics.ok


def test_the_proposal_holds_at_survivals_that_the_warm_up_never_saw():
    """Where it does not, the sampler meets a wall, and the interval of adult survival is cut short."""
    model, census, *_ = study(138)  # eight ages, totals only
    approximation, rng = Approximation(dynamics_of(model, census=census).space), np.random.default_rng(1)
    start = approximation.coordinates.start
    adult = [parameter.name for parameter in approximation.space.free].index("rate[s_adult]")
    approximation.climb(mode := start.copy(), np.arange(len(start)), lambda: False)
    near = mode + rng.normal(0, 0.4, (200, len(start)))
    near[:, adult] = rng.normal(1, 0.4, 200)
    trajectories = approximation.trajectories(near)
    at_rest = [settle(approximation.system, *draw)[1] for draw in zip(near, trajectories, strict=True)]
    approximation.follow({"position": near, "mean": trajectories, "converged": np.array(at_rest)[:, None]})
    far = near[:30].copy()
    far[:, adult] = -1.5
    settled = approximation.coordinates.log_priors(far) + [
        settle(approximation.system, *draw)[0] for draw in zip(far, approximation.trajectories(far), strict=True)
    ]
    assert np.median(np.abs([approximation.density()(x)[0] for x in far] - settled)) < 10
