"""The Red List's generation length and mature animals."""

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog.description.maturity import mature_classes
from tests.support import QUICK, series


def model_of(classes, **keys):
    return bd.StructuredModel({"classes": classes, **keys}, initial={"counts": [100] * len(classes)})


@pytest.mark.parametrize("seed", range(6))
def test_it_is_the_mean_age_of_a_cohorts_parents_however_the_population_grows(seed):
    rng = np.random.default_rng(seed)
    survival, fecundity = rng.uniform(0.4, 0.9, 4), rng.uniform(0.05, 2) * rng.random(4) * [0, 1, 1, 1]
    model = bd.StructuredModel(bd.LifeCycle.leslie(survival.tolist(), fecundity.tolist()), initial={"counts": [9] * 4})
    ages = np.arange(1, 600)
    stage = np.minimum(ages - 1, 3)
    births = np.cumprod([1, *survival[stage[:-1]]]) * fecundity[stage]
    assert model._projection(0).generation_length == pytest.approx([np.average(ages, weights=births)])


RESTING = {
    "young": {"survival": 0.6, "to": "breeder"},
    "breeder": {"survival": 0.8, "to": {"breeder": 0.5, "resting": "rest"}, "fecundity": 0.6},
    "resting": {"survival": 0.8, "to": "breeder"},
}
SEXES = {
    "hind": {"survival": 0.9, "to": "hind", "fecundity": 0.2, "offspring_to": {"hind": 0.5, "stag": "rest"}},
    "stag": {"survival": 0.6, "to": "stag"},
}


def test_breeders_that_rest_are_mature_and_males_are_asked_about():
    assert mature_classes(model_of(RESTING)._definition.population) == ["breeder", "resting"]
    with pytest.raises(bd.InputError, match=r'mature = \["hind", "stag"\]'):
        mature_classes(model_of(SEXES)._definition.population)
    with pytest.raises(bd.InputError, match="mature"):
        model_of(SEXES, mature=["buck"])


def test_the_reduction_is_of_the_classes_declared_mature(tmp_path):
    model = model_of(SEXES, mature=["hind", "stag"])
    model.save(tmp_path / "model.toml")
    tables = model.simulate(16, seed=1)
    fit = bd.load_model(tmp_path / "model.toml").fit(tables["census"], **QUICK)
    table, size = fit.reduction(10 / 3), fit._posterior.draws["N"]
    assert table.attrs["classes"] == ["hind", "stag"]
    assert table.loc["past", "change"].iloc[0] == pytest.approx(np.median(size[:, -1] / size[:, -11]) - 1, abs=0.005)


def test_a_series_has_no_generation_length_of_its_own():
    with pytest.raises(bd.InputError, match="generation_time"):
        bd.ReproductiveValueModel().fit(series([50, 60, 40, 55, 45]), **QUICK).reduction()
