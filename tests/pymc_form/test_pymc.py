"""The PyMC form of the models."""

import signal
import subprocess
import sys
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import ancestors
from scipy import stats

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.description.transition import Transition
from tests.support import CASES, altered, one_class, series, two_classes

SLOWLY = "FAST_COMPILE"  # runs in Python, which for a few calls is quicker than compiling
REGULATED = {"rates": ["f"], "strength": {"mean": 1, "sd": 0.2}, "reference": 500}
MODELS = {
    "stages": altered(bd.load_model(CASES / "stages" / "model.toml"), data=None),
    "regulated": two_classes(
        density=REGULATED, environment={"e": {"rates": ["f", "s_adult"]}}, initial={"median": [150, 350]}
    ),
    "detection": two_classes(observation={"error": "binomial", "detection": {"mean": 0.6, "sd": 0.1}}),
    "records": two_classes(initial={"median": [15, 35]}),
    "autoregressive": bd.AutoregressiveModel({"age_at_maturity": 2}, dynamics={"mu_D": {"mean": 0.3, "sd": 0.1}}),
    "walk": bd.ReproductiveValueModel(
        dynamics={"sigma2_d": {"mean": 0.5, "sd": 0.2}, "autocorrelation": {}}, observation={"error": "poisson"}
    ),
}


@cache
def built(name):
    wanted = ["individuals"] if name == "records" else ["census", "survival", "fecundity"]
    tables = MODELS[name].simulate(8, seed=2, individuals=name == "records")
    tables = {key: table for key, table in tables.items() if key in wanted}
    return MODELS[name].to_pymc(**tables), tables


def function_of(model, outputs):
    """From one vector of the sampler's values."""
    point = model.initial_point()
    outputs, vector = pm.pytensorf.join_nonshared_inputs(point, outputs, model.value_vars)
    return outputs, vector, np.concatenate([np.ravel(point[x.name]) for x in model.value_vars])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_density_and_gradient_are_those_of_the_plain_model(name):
    (model, tables), rng = built(name), np.random.default_rng(1)
    space = MODELS[name]._definition.dynamics(MODELS[name]._definition.sources.read(**tables)).space
    noise = model.replace_rvs_by_values([model["state_noise"]])[0]
    (density, noise), vector, start = function_of(model, [model.logp(), noise])
    theirs = pytensor.function([vector], [density, noise], mode=SLOWLY)
    gradient = pytensor.function([vector], pt.grad(density, vector), mode=SLOWLY)
    size, state = len(space.free), space.transition.state
    assert start[size:] == pytest.approx(0, abs=1e-6)

    def value(prior, u):
        """From PyMC's unconstrained scale."""
        if prior.bounds[1] == 1:
            return (1 + prior.stretched) * stats.logistic.cdf(u) - prior.stretched
        return np.exp(u) if prior.bounds[0] == 0 else u

    def ours(point):
        """A year at a time in NumPy, with the Jacobians of PyMC's transforms by differences."""
        known, total, noise = {p.name: p.median for p in space.parameters}, 0.0, theirs(point)[1]
        for p, u in zip(space.free, point, strict=False):
            known[p.name], stretch = value(p.prior, u), (value(p.prior, u + 1e-5) - value(p.prior, u - 1e-5)) / 2e-5
            total += ex.evaluate(p.prior.log_density(p.symbol), known) + np.log(stretch)
        moved = [(theirs(point + 1e-6 * unit)[1] - noise).ravel() / 1e-6 for unit in np.eye(len(point))[size:]]
        total += np.linalg.slogdet(moved)[1] - np.sum(noise**2) / 2
        step = Transition(space.initial_mean, space.initial_covariance)
        for t, shocks in enumerate(noise):
            now = ex.Evaluator(step.driven_by(list(map(ex.constant, shocks))))(known)
            known |= {x.payload: each for x, each in zip(state, now, strict=True)}
            known |= {key: 1.0 * column[t] for key, column in space.all_columns.items()}
            total += sum(ex.evaluate(term.log_density(), known) for term in space.terms if term.seen[t])
            step = space.transition
        return total

    points = start + rng.normal(0, 0.2, (3, len(start)))
    assert np.ptp([theirs(point)[0] - ours(point) for point in points]) < 1e-4
    for point, direction in zip(points, rng.normal(size=points.shape), strict=True):
        slope = (theirs(point + 1e-4 * direction)[0] - theirs(point - 1e-4 * direction)[0]) / 2e-4
        assert gradient(point) @ direction == pytest.approx(slope, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize(
    ("name", "nodes"),
    [
        (
            "regulated",
            ["ln_V", "tau", "sigma2_e", "sigma2_d", "D", "K", "lambda", "stable_structure", "reproductive_value"],
        ),
        ("records", ["ln_V", "sigma2_d"]),
        ("autoregressive", ["D", "sigma2_e", "N"]),
        ("walk", ["ln_V", "sigma2_e", "lambda"]),
    ],
)
@pytest.mark.long
def test_derived_nodes_have_their_gradients(name, nodes):
    model, rng = built(name)[0], np.random.default_rng(1)
    if name == "records":  # its bootstrap of offspring numbers is drawn anew at every point
        nodes = nodes[:1]
    sums = [
        (x * rng.uniform(size=x.type.shape if x.ndim else ())).sum()
        for x in model.replace_rvs_by_values([model[key] for key in nodes])
    ]
    sums, vector, point = function_of(model, sums)
    values = pytensor.function([vector], pt.stack(sums), mode=SLOWLY)
    gradients = pytensor.function([vector], pt.stack([pt.grad(x, vector) for x in sums]), mode=SLOWLY)
    point, direction = point + rng.normal(0, 0.1, len(point)) + 0.2, rng.normal(size=len(point))
    slopes = (values(point + 1e-4 * direction) - values(point - 1e-4 * direction)) / 2e-4
    assert np.abs(slopes).min() > 1e-6
    np.testing.assert_allclose(gradients(point) @ direction, slopes, rtol=2e-3)


@pytest.mark.long
def test_the_prior_predictive_has_not_seen_the_data():
    model = one_class(0.8, {"mean": 0.2, "sd": 0.01}, initial={"median": [1e4], "log_sd": 0.1}, observation={"sd": 0.1})
    with model.to_pymc(series([1e4, 5e3, 2500, 1200])):
        prior = pm.sample_prior_predictive(1000, random_seed=1, compile_kwargs={"mode": SLOWLY})
    last, counted = (
        prior["prior"]["ln_V"].sel(year=2003),
        np.log(prior["prior_predictive"]["census"].sel(census_cell=2003)),
    )
    assert (float(last.mean()), float(counted.mean())) == pytest.approx((np.log(1e4),) * 2, abs=0.02)
    assert (float(last.var()), float(counted.var())) == pytest.approx((0.011, 0.021), rel=0.15)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_every_data_set_is_observed_and_can_be_drawn(name):
    model, tables = built(name)
    assert {x.name for x in model.observed_RVs} >= set(tables) and not model.potentials
    prior = pm.sample_prior_predictive(20, model=model, random_seed=1, compile_kwargs={"mode": SLOWLY})
    for table in tables:
        assert prior["prior_predictive"][table].dims[2:] == (f"{table}_cell",)
    assert "state_noise" in pm.model_to_graphviz(model).source


@pytest.mark.statistics
def test_pm_sample_and_the_tools_that_follow_it(case_fit):
    with bd.load_model(CASES / "hundreds" / "model.toml").to_pymc() as model:
        trace = pm.sample(1000, tune=400, chains=2, random_seed=1, progressbar=False)
        some = trace.isel(draw=slice(50))
        replicates = pm.sample_posterior_predictive(some, random_seed=1, progressbar=False)["posterior_predictive"]
        pointwise = pm.compute_log_likelihood(some, progressbar=False)["log_likelihood"]
    ours, over = case_fit("hundreds").idata["posterior"], ["chain", "draw"]
    assert set(trace["posterior"].data_vars) >= {*ours.data_vars, "rate_s_adult", "state_noise"}
    for name in ("rate", "autocorrelation", "observation_sd", "ln_V", "s", "sigma2_d"):
        assert (abs(trace["posterior"][name].mean(over) - ours[name].mean(over)) / ours[name].std(over)).max() < 0.15
    counts, cell = trace["observed_data"]["census"], {"census_cell": "age2, 2005"}
    assert np.corrcoef(replicates["census"].mean(over), counts)[0, 1] > 0.9
    mean, sd = some["posterior"]["n"].sel({"year": 2005, "class": "age2"}), some["posterior"]["observation_sd"]
    exact = stats.nbinom.logpmf(counts.sel(cell), sd**-2, 1 / (1 + mean * sd**2))
    np.testing.assert_allclose(pointwise["census"].sel(cell), exact, rtol=1e-4)
    barren = pm.do(model, {"rate_f": 0.001})
    growth, size = pm.draw([barren["lambda"], barren["N"]], 50, random_seed=1, mode=SLOWLY)
    assert growth.max() < 1.01 and np.median(size[:, -1]) < 30


@pytest.mark.long
def test_an_extended_model_gives_a_whole_fit(tmp_path):
    model = bd.ReproductiveValueModel(dynamics={"s": {"mean": 0, "sd": 0.1}, "sd": 0.2}, observation={"error": "exact"})
    census = series([100, 120, 90, np.nan, 80])
    with model.to_pymc(census) as extended:
        bias = pm.Normal("bias", 0, 0.03)
        pm.Normal("elsewhere", extended["r"] + bias, 0.04, observed=0.12)
    model.fit(pymc_model=extended, seed=1, progress=False).save(tmp_path / "fit.nc")
    fit = bd.load_fit(tmp_path)
    # Normal throughout: the prior, four years of steps, and the other estimate of r = s + 0.02.
    precisions, means = np.array([100, 100, 400]), np.array([0, np.log(0.8) / 4, 0.1])
    row = fit.summary().loc["s"]
    assert (row["mean"], row["sd"]) == pytest.approx((precisions @ means / 600, 600**-0.5), rel=0.06)
    assert fit.diagnostics.ok and "bias" in fit.summary().index and '"elsewhere"' in bd.methods(fit)
    bd.write_report(fit, tmp_path / "report.html", extinction=fit.extinction(50, 10))
    assert fit.loo().n_refitted == 0
    for call in (
        lambda: fit.lfo(1, min_years=3),
        lambda: bd.ReproductiveValueModel().fit(pymc_model=extended),
        lambda: model.fit(census.iloc[:-2], pymc_model=extended),
        lambda: model.fit(pymc_model=pm.Model()),
    ):
        with pytest.raises(bd.InputError, match=r"PyMC model|pymc_model"):
            call()


@pytest.mark.skipif(sys.platform == "win32", reason="one process cannot send Ctrl-C to another alone")
@pytest.mark.long
def test_ctrl_c_ends_the_sampling_as_it_ends_any_command(tmp_path):
    series([300, 340, 310, 280, 330, 290]).to_csv(tmp_path / "counts.csv", index=False)
    bd.ReproductiveValueModel(data={"census": tmp_path / "counts.csv"}).save(tmp_path / "model.toml")
    # A shell has its background jobs ignore Ctrl-C.
    script = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from bayesdemog.cli import main; sys.exit(main())"
    )
    options = ["fit", tmp_path / "model.toml", "--out", tmp_path / "out", "--engine", "pymc", "--tune", "20000"]
    with subprocess.Popen([sys.executable, "-c", script, *options], stderr=subprocess.PIPE, text=True) as command:
        assert any(line.startswith("Sampling in PyMC") for line in command.stderr)
        command.send_signal(signal.SIGINT)
        assert command.stderr.read() == "bayesdemog: interrupted. No earlier result is damaged.\n"
    assert command.returncode == 130


@pytest.mark.parametrize("model", [two_classes(), bd.ReproductiveValueModel()])
def test_counting_error_has_no_edge_to_growth(model):
    graph = model.to_pymc(series([50, 60, 55, 70, 65]))
    for name in ("s", "lambda", "sigma2_e", "tau"):
        assert graph["observation_sd"] not in set(ancestors([graph[name]]))
