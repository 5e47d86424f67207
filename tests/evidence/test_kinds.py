"""Error families, formulas that span years, and a new kind of data from end to end."""

import tomllib

import numpy as np
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.compiler import tape
from bayesdemog.evidence import families, registry
from bayesdemog.models.model_file import model_from_spec
from tests.evidence.toy_kind import Tags
from tests.support import QUICK, altered, assert_posterior, one_class

LOG_40 = ex.constant(np.log(40))
FAMILIES = [
    (families.Poisson(LOG_40, ex.constant(0.5)), stats.poisson(20)),
    (families.NegativeBinomial.of(LOG_40, ex.constant(0.5), ex.ZERO), stats.nbinom(4, 1 / 11)),
    (families.Binomial(ex.logit(0.3), ex.constant(60)), stats.binom(60, 0.3)),
    (families.Lognormal.of(LOG_40, ex.constant(0.3), ex.constant(0.16)), stats.lognorm(0.5, scale=40)),
    (families.Detection(LOG_40, ex.constant(0.6)), stats.binom(40, 0.6)),
]


@pytest.mark.parametrize(("family", "exact"), FAMILIES, ids=lambda x: type(x).__name__)
def test_a_familys_density_draw_moments_and_twin_are_one_distribution(family, exact):
    import pymc as pm

    count, by_animals = ex.constant(22), isinstance(family, families.Detection)
    density = family.of_whole_animals(count, ex.constant(40), True) if by_animals else family.log_density(count)
    truth = exact.logpmf(22) if family.whole else exact.logpdf(22)
    assert density.payload - family.scores_logarithm * np.log(22) == pytest.approx(truth, rel=1e-6)
    assert [x.payload for x in family.moments()] == pytest.approx(exact.stats(), rel=1e-6)
    drawn = family.draw(lambda x: np.full(40_000, x.payload), np.random.default_rng(1))
    assert (drawn.mean(), drawn.var()) == pytest.approx(exact.stats(), rel=0.04)
    if twin := family.twin():
        distribution = getattr(pm, twin[0]).dist(**{key: np.float64(x.payload) for key, x in twin[1].items()})
        assert pm.logp(distribution, 22.0).eval(mode="FAST_COMPILE") == pytest.approx(truth, rel=1e-6)


def test_the_chance_of_never_being_seen_again_is_the_same_in_numpy_the_tape_and_pytensor():
    import pytensor.tensor as pt

    from bayesdemog.pymc_form.tensors import translate

    survival, p, years = ex.symbol("survival"), 0.6, 5
    # χ[t] = 1 - φ[t] + φ[t] (1 - p) χ[t + 1], with χ = 1 in the last year
    last = 1 - ex.next_year(1)
    never = ex.carried_back(last + (1 - last) * (1 - survival), survival * (1 - p))
    phi, weights = np.linspace(0.5, 0.9, years), np.arange(1.0, years + 1)
    known = {ex.EVERY_YEAR.payload: np.ones(years)}
    seen_again = [sum(phi[t:j].prod() * (1 - p) ** (j - t - 1) * p for j in range(t + 1, years)) for t in range(years)]
    np.testing.assert_allclose(ex.evaluate(never, known | {"survival": phi}), 1 - np.array(seen_again))
    output = never + ex.next_year(never)
    recorded, rows = tape.record([output], {survival: tape.STATES}, known, years)
    values, adjoints = recorded.values[:, :years], recorded.adjoints[:, :years]
    values[rows[survival]], adjoints[rows[output]] = phi, weights
    tape.run(recorded, tape.STATES, tape.STATES)
    tape.run_back(recorded, tape.STATES, tape.STATES)
    x = pt.dvector()
    (tensor,) = translate([output], known | {"survival": x})
    for ours, theirs in (
        (values[rows[output]], tensor),
        (adjoints[rows[survival]], pt.grad(tensor @ weights, x)),
    ):
        np.testing.assert_allclose(ours, theirs.eval({x: phi}, mode="FAST_COMPILE"))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "KINDS", [*registry.KINDS, Tags])


def tagged(detection, **sections):
    rates = {"s": {"dist": "Uniform", "lower": 0, "upper": 1}, "f": {"mean": 0.2, "sd": 0.1}, "p": detection}
    tags = {"collars": {"survival": "s", "detection": "p"}}
    return bd.StructuredModel(one_class().life_cycle, rates=rates, tags=tags, **sections)


@pytest.mark.long
def test_a_new_kind_goes_from_model_file_to_saved_fit(tmp_path, run):
    model = tagged(
        0.5, observation={"sd": 30}, initial={"median": [1e6]}, data={"census": "census.csv", "collars": "collars.csv"}
    )
    assert "[tags.collars]" in model.to_toml() and model_from_spec(tomllib.loads(model.to_toml())) == model
    (tmp_path / "model.toml").write_text(model.to_toml())
    tables = tagged(0.5, initial={"median": [1e6]}).simulate(8, seed=1, marked=200)
    for name in ("census", "collars"):
        tables[name].to_csv(tmp_path / f"{name}.csv", index=False)
    assert "6 tagged cohorts, 2000 to 2005" in run("check", tmp_path / "model.toml").out
    run("fit", tmp_path / "model.toml", "--out", tmp_path / "out", "--seed", 1, "--horizon", 2)
    fit = bd.load_fit(tmp_path / "out")
    # The census says nothing here, so the posterior of s is that of a binomial in s²/2.
    grid, found = np.linspace(0.001, 0.999, 999), tables["collars"]["found"].sum()
    density = stats.binom.pmf(found, 1200, grid**2 / 2)
    mean = np.average(grid, weights=density)
    assert_posterior(fit.summary().loc["rate[s]"], mean, np.sqrt(np.average((grid - mean) ** 2, weights=density)))
    left_out = [stats.binom.pmf(found - x, 1000, grid**2 / 2) for x in tables["collars"]["found"]]
    exact = [
        np.log(np.average(stats.binom.pmf(x, 200, grid**2 / 2), weights=w))
        for x, w in zip(tables["collars"]["found"], left_out, strict=True)
    ]
    scores = fit.loo().tables
    assert scores.pointwise["elpd"].tolist() == pytest.approx(exact, abs=0.1) and "a cohort" in repr(scores)
    assert fit.predictive(table="collars").eval("lower <= count <= upper").mean() > 0.8
    assert "looked for two years later" in bd.methods(fit)
    with pytest.raises(bd.InputError, match='declares "collars", but has no such table'):
        model.fit(tables["census"], collars=False)


@pytest.mark.long
def test_a_fit_and_pymc_agree_on_a_likelihood_that_spans_years():
    environment = {"e": {"rates": ["s"], "sd": {"mean": 0.5, "sd": 0.1}}}
    sections = {
        "environment": environment,
        "initial": {"median": [20_000]},
        "observation": {"error": "negative-binomial", "sd": 0.3},
    }
    truth = altered(tagged(0.5, **sections), rates={"s": 0.8, "f": 0.2, "p": 0.7})
    tables = {
        name: table for name, table in truth.simulate(9, seed=1, marked=150).items() if name in ("census", "collars")
    }
    model = tagged({"mean": 0.7, "sd": 0.05}, **sections)
    names = ["rate", "environment"]
    exact, other = (
        model.fit(**tables, **QUICK | {"draws": 1500}, engine=engine).summary(names) for engine in ("auto", "pymc")
    )
    assert exact["sd"].filter(like="environment").min() < 0.8  # the tags tell good years from bad
    assert ((other["mean"] - exact["mean"]).abs() / exact["sd"]).max() < 0.2
    assert (other["sd"] / exact["sd"] - 1).abs().max() < 0.15
