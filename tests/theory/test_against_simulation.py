"""Each derived quantity beside long simulation of the population that it describes."""

import itertools

import numpy as np
import pytest

import bayesdemog as bd
from tests.support import one_class

S_YOUNG, S_ADULT = 0.6, 0.8
CENSUSES = ["pre-breeding", "post-breeding"]
ARRIVALS = {"closed": None, "per capita": {"per_capita": 0.08}, "set number": {"number": 8000}}


def late_breeder(census, arrivals, f, size=1e5, **sections):
    """It first breeds at three, and immigrants come as adults."""
    names = ["young", "older", "adult"] if census == "pre-breeding" else ["newborn", "young", "older", "adult"]
    classes = {name: {"survival": "s_young", "to": after} for name, after in itertools.pairwise(names)}
    classes["adult"] = {"survival": "s_adult", "to": "adult", "fecundity": "f"}
    return bd.StructuredModel(
        {"census": census, "classes": classes},
        rates={"s_young": S_YOUNG, "s_adult": S_ADULT, "f": f if census == "pre-breeding" else f / S_YOUNG},
        immigration=ARRIVALS[arrivals] and {"adult": ARRIVALS[arrivals]},
        initial={"counts": [round(size / len(names))] * len(names)},
        **sections,
    )


def mean_age_of_local_mothers(census, arrivals, f):
    """From the expected numbers of each age, with the immigrants kept apart."""
    first = 1 if census == "pre-breeding" else 0
    ages, arriving = np.arange(first, 120), ARRIVALS[arrivals] or {}
    local, foreign = np.ones(len(ages)), 0.0
    for _ in range(400):
        new = arriving.get("number", 0) + arriving.get("per_capita", 0) * (local.sum() + foreign)
        before = local[ages >= 3].sum() + foreign
        local, foreign = np.roll(local * np.where(ages < 3, S_YOUNG, S_ADULT), 1), foreign * S_ADULT
        local[0] = f * before if first else f / S_YOUNG * (local[ages >= 3].sum() + foreign)
        foreign += new
    return np.average(ages[ages >= 3], weights=local[ages >= 3])


@pytest.mark.parametrize("f", [0.25, 0.9])
@pytest.mark.parametrize("arrivals", ARRIVALS)
@pytest.mark.parametrize("census", CENSUSES)
def test_generation_time_is_the_mean_age_of_mothers(census, arrivals, f):
    found = late_breeder(census, arrivals, f).analyse()["generation_time"]
    assert found == pytest.approx(mean_age_of_local_mothers(census, arrivals, f), rel=1e-3)


@pytest.mark.parametrize("arrivals", ["closed", "per capita"])
@pytest.mark.parametrize("census", CENSUSES)
def test_growth_and_its_variances(census, arrivals):
    noise = {"e": {"rates": ["f", "s_adult"], "sd": 0.2, "autocorrelation": 0.4}}
    model = late_breeder(census, arrivals, 0.5, 1e9, environment=noise)
    found, n = model.analyse(), model.trajectories(130, replicates=1500, seed=1).values[:, 30:]
    log_value = np.log(n @ list(found["reproductive_value"].values()))
    change = log_value[:, -1] - log_value[:, 0]
    assert change.mean() / 100 == pytest.approx(found["s"], abs=6e-4)
    assert change.var() / 100 == pytest.approx(found["long_run_variance"], rel=0.15)
    assert np.diff(log_value).var() == pytest.approx(found["sigma2_e"], rel=0.05)
    shares = (n / n.sum(axis=2, keepdims=True)).mean(axis=(0, 1))
    assert shares == pytest.approx(list(found["stable_structure"].values()), abs=0.005)

    calm = late_breeder(census, arrivals, 0.5, 2000)
    found, n = calm.analyse(), calm.trajectories(25, replicates=1500, seed=1).values[:, 15:]
    steps = np.diff(np.log(n @ list(found["reproductive_value"].values())))
    assert np.mean((steps - found["r"]) ** 2 * n[:, :-1].sum(axis=2)) == pytest.approx(found["sigma2_d"], rel=0.05)


@pytest.mark.parametrize("crowding", [None, ["adult"]])
@pytest.mark.parametrize("arrivals", ARRIVALS)
@pytest.mark.parametrize("census", CENSUSES)
def test_the_equilibrium_and_the_return_to_it(census, arrivals, crowding):
    density = {"rates": ["f"], "reference": 1e5, "strength": 0.15} | ({"classes": crowding} if crowding else {})
    model = late_breeder(census, arrivals, {"closed": 0.6}.get(arrivals, 0.3), density=density)
    found, n = model.analyse(), model.trajectories(500, replicates=100, seed=1).mean("run").values
    total = n.sum(axis=1)
    assert found["stable_equilibrium"] == 1 and total[400:].mean() == pytest.approx(found["K_total"], rel=0.01)
    assert (n[400:, -1] if crowding else total[400:]).mean() == pytest.approx(found["K"], rel=0.01)
    assert found["D"] == pytest.approx(found["D_by_rate"]["f"] + found.get("D_immigration", 0))

    start = {"counts": np.rint(1.05 * n[-1]).tolist()}
    nudged = bd.StructuredModel(**{k: v for k, v in model.to_dict().items() if k != "model"} | {"initial": start})
    excess = nudged.trajectories(15, replicates=1500, seed=1).mean("run").sum("class").values - found["K_total"]
    assert 1 - (excess[15] / excess[5]) ** 0.1 == pytest.approx(found["gamma"], rel=0.15)


@pytest.mark.parametrize("immigration", [{"number": 30}, {"per_capita": 0.5}])
def test_one_open_population_has_one_generation_time(immigration):
    assert one_class(0.4, 0.1, immigration={"adult": immigration}).analyse()["generation_time"] == pytest.approx(
        1 / 0.6
    )


def test_a_population_that_lives_on_immigrants_has_the_mean_age_of_its_animals():
    cycle = {"classes": {"adult": {"survival": 0.75, "to": "adult"}}}
    model = bd.StructuredModel(cycle, immigration={"adult": {"number": 10}})
    assert model.analyse()["generation_time"] == pytest.approx(4)


def test_immigrants_alone_can_hold_an_equilibrium():
    """N[t+1] = (0.4 + 0.1 exp(-0.2 (N/60 - 1))) N + 30 is at rest at 60, with slope 0.48."""
    density = {"rates": ["f"], "form": "ricker", "reference": 60, "strength": 0.2}
    found = one_class(0.4, 0.1, immigration={"adult": {"number": 30}}, density=density).analyse()
    names = ("K", "K_total", "gamma", "D", "D_immigration", "D_at_reference", "stable_equilibrium")
    assert [found[name] for name in names] == pytest.approx([60, 60, 0.52, 0.52 / 0.6, 0.5 / 0.6, 0.02 / 0.6, 1])


def test_the_autoregressions_equilibrium_and_return_are_those_of_a_long_series():
    dynamics = {"mu_D": 0.3, "growth": 0.15, "reference": 1000, "sd": 0.1}
    model = bd.AutoregressiveModel(
        {"age_at_maturity": 1, "adult_survival": 0.7}, dynamics=dynamics, observation={"error": "exact"}
    )
    x = np.log([model.simulate(500, seed=seed)["census"]["count"][30:] for seed in range(10)])
    found, (kept, _) = model.analyse(), np.polyfit(x[:, :-1].ravel(), x[:, 1:].ravel(), 1)
    assert np.exp(x.mean()) == pytest.approx(found["K"], rel=0.02)
    assert 1 - kept == pytest.approx(found["gamma"], abs=0.035)
    assert np.var(x[:, 1:] - kept * x[:, :-1]) == pytest.approx(found["sigma2_e"], rel=0.07)
