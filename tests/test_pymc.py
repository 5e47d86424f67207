import numpy as np
import pytest

import bayesdemog as bd
from tests.support import CASES, one_class


def test_the_pymc_model_samples_the_same_posterior_and_can_be_extended(case_fit):
    import pymc as pm

    with bd.load_model(CASES / "hundreds" / "model.toml").to_pymc() as model:
        nodes = {node.name for node in model.deterministics}
        pm.Deterministic("doubling_time", np.log(2) / model["r"])
        trace = pm.sample(500, tune=300, chains=2, random_seed=1, progressbar=False)
    assert nodes >= {"ln_V", "lambda", "r", "s", "tau", "sigma2_e", "sigma2_d", "long_run_variance", "stable_structure"}
    assert nodes >= {"reproductive_value", "generation_time", "sensitivity", "elasticity", "rate", "N"}
    ours = case_fit("hundreds").idata.posterior
    for name in ("rate", "autocorrelation", "observation_sd", "ln_V", "s"):
        over = ["chain", "draw"]
        assert (abs(trace.posterior[name].mean(over) - ours[name].mean(over)) / ours[name].std(over)).max() < 0.25
        assert abs(trace.posterior[name].std(over) / ours[name].std(over) - 1).max() < 0.2
    assert np.isfinite(trace.posterior["doubling_time"]).all()


@pytest.mark.parametrize("engine", ["marginal", "latent"])
def test_its_gradient_is_that_of_its_density(engine):
    truth = one_class(
        {"mean": 0.8, "sd": 0.05},
        {},
        environment={"e": {"rates": ["f"]}},
        density={"rates": ["f"], "strength": {"mean": 1, "sd": 0.2}, "reference": 500},
    )
    model = truth.to_pymc(truth.simulate(8, seed=1)["census"], engine=engine)
    assert {"D", "gamma", "K"} <= {node.name for node in model.deterministics}
    function = model.logp_dlogp_function(ravel_inputs=True, mode="FAST_COMPILE")
    function.set_extra_values({})
    rng = np.random.default_rng(1)
    point = np.concatenate([np.ravel(x) for x in model.initial_point().values()])
    point, direction = point + rng.normal(0, 0.1, len(point)), rng.normal(size=len(point))
    difference = (function(point + 1e-6 * direction)[0] - function(point - 1e-6 * direction)[0]) / 2e-6
    assert function(point)[1] @ direction == pytest.approx(difference, rel=1e-4)
