"""Individual records."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from tests.support import QUICK, altered, assert_posterior, one_class, shipped, two_classes

CONJUGATE = one_class(
    {"dist": "Beta", "alpha": 2, "beta": 2},
    {"dist": "Beta", "alpha": 1, "beta": 3},
    "bernoulli",
    observation={"error": "exact"},
)


@pytest.fixture(scope="module")
def herd():
    return one_class(offspring="bernoulli", initial={"counts": [30]}).simulate(12, seed=1, individuals=True)


@pytest.mark.statistics
def test_complete_records_give_the_conjugate_posterior_with_or_without_their_census(herd):
    records = herd["individuals"]
    alone, beside = (
        CONJUGATE.fit(census, individuals=records, seed=1, progress=False) for census in (None, herd["census"])
    )
    for name, column, (a, b) in (("s", "survived", (2, 2)), ("f", "offspring", (1, 3))):
        exact = stats.beta(a + records[column].sum(), b + len(records) - records[column].sum())
        assert_posterior(alone.summary().loc[f"rate[{name}]"], exact.mean(), exact.std())
    pd.testing.assert_frame_equal(alone.summary(), beside.summary())
    assert alone.summary(["N"])["mean"].tolist() == herd["truth"]["animals"].tolist()


def test_young_of_both_sexes_are_halved(herd):
    model = one_class({"mean": 0.8, "sd": 0.1}, {"dist": "Gamma", "alpha": 1, "beta": 1})
    table = pd.DataFrame({"year": [2000, 2001, 2002], "mothers": 1000, "calves": [800, 790, 810]})
    source = {"path": table, "columns": {"offspring": "calves"}, "female_share": 0.25}
    row = model.fit(herd["census"], fecundity=source, **QUICK).summary().loc["rate[f]"]
    assert (row["mean"], row["sd"]) == pytest.approx((0.2, 0.25 * 2400**0.5 / 3000), rel=0.1)


def test_demographic_variance_follows_the_records_not_the_poisson():
    rng, rows, alive, born = np.random.default_rng(1), [], np.arange(400), 400
    for year in range(2000, 2015):
        survived = rng.random(len(alive)) < 0.7
        young = rng.poisson(survived * 0.3 / 0.7 * rng.gamma(0.5, 2, len(alive)))  # clumped, and only survivors breed
        rows.append(pd.DataFrame({"id": alive, "year": year, "survived": survived, "offspring": young}))
        alive, born = np.append(alive[survived], born + np.arange(young.sum())), born + young.sum()
    fit = one_class({}, {}).fit(individuals=pd.concat(rows), **QUICK)
    truth = 0.21 + (0.3 + 3 * 0.09 / 0.7 - 0.09) + 2 * 0.3 * 0.3  # Var J + Var B + 2 cov, App. C
    row = fit.summary().loc["sigma2_d"]
    assert row["lower"] < truth < row["upper"] and row["lower"] > 1.3 * 0.51
    step = fit.trajectories(1, replicates=20_000).sum("class").values
    assert np.var(step[:, 1]) / step[0, 0] == pytest.approx(truth, rel=0.2)
    assert fit.summary().loc["rate[f]", "sd"] == pytest.approx(np.sqrt((truth - 0.39) / len(pd.concat(rows))), rel=0.15)


@pytest.mark.statistics
def test_empirical_tau_is_the_papers_covariance():
    model = shipped("engen2013_three_classes")
    noise = {"noise": {"rates": ["f"], "sd": 0.35, "autocorrelation": 0.8}}
    model = altered(model, rates={"f": 0.55}, environment=noise, initial={"counts": [150, 100, 300]})
    records = model.simulate(60, seed=3, individuals=True)["individuals"]
    fit, value = model.fit(individuals=records, **QUICK), model.analyse()["reproductive_value"]
    entered = records["class"].map({"age1": "age2", "age2": "age3", "age3": "age3"})
    records["W"] = records["survived"] * entered.map(value) + records["offspring"] * value["age1"]
    np.testing.assert_allclose(fit.individual_values()["median"], records["W"], atol=1e-9)
    groups = records.groupby(["year", "class"])["W"]
    mean, n = groups.mean().unstack(), groups.size().unstack()
    share, summary = n.div(n @ pd.Series(value), axis=0), fit.summary()
    for name in value:
        row = summary.loc[f"tau_empirical_by_class[{name}]"]
        assert abs(row["mean"] - mean[name].cov(share[name])) < 0.15 * row["sd"]
    assert (
        abs(summary.loc["tau_empirical", "mean"] - summary.loc["tau", "mean"]) < 3 * summary.loc["tau_empirical", "sd"]
    )


def test_ages_stand_for_classes_and_a_sample_joins_a_census():
    model = two_classes(initial={"median": [60, 140]})
    tables = model.simulate(8, seed=1, individuals=True)
    sample = tables["individuals"].query("id % 3 == 0")
    aged = sample.assign(age=np.where(sample["class"] == "young", 1, 2 + sample["id"] % 5)).drop(columns="class")
    by_class, by_age = (model.fit(tables["census"], individuals=rows, **QUICK) for rows in (sample, aged))
    pd.testing.assert_frame_equal(by_class.summary(), by_age.summary())
    assert "a sample beside the census" in by_age.diagnostics.notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: pd.concat([r, r.iloc[:1]]), "already has a row"),
        (lambda r: r.assign(survived=0), "in an earlier year"),
        (lambda r: r.assign(offspring=2), "more offspring here"),
        (lambda r: r.iloc[::2], "look like a sample"),
    ],
)
def test_bad_records(herd, change, message):
    with pytest.raises(bd.InputError, match=message):
        CONJUGATE.fit(individuals=change(herd["individuals"]))


def test_killer_whales(whale_fit, shared):
    summary, counts = whale_fit.summary(), pd.read_csv(shared / "data/killer_whale_srkw/female_counts.csv")
    assert whale_fit.diagnostics.ok
    assert whale_fit.summary(["N"])["median"].tolist() == counts.groupby("year")["count"].sum().tolist()
    assert summary.loc["reproductive_value[old]", "mean"] == 0
    assert summary.loc["tau_empirical_by_class[calf]", "sd"] == 0  # every known female calf survived
    assert summary.loc["rate[f]", "lower"] < 58 / 1377 < summary.loc["rate[f]", "upper"] < 127 / 1377
    assert 0.976 < summary.loc["rate[s_adult]", "median"] < 0.990  # the maintainer's interval at age 20


@pytest.fixture(scope="module")
def aged():
    records = two_classes(initial={"counts": [60, 140]}).simulate(10, seed=2, individuals=True)["individuals"]
    first = records.groupby("id").transform("first")
    return records.assign(age=records["year"] - first["year"] + np.where(first["class"] == "young", 1, 4))


def as_read(records, **options):
    model = two_classes()
    return model._definition.screened(model._definition.sources.read(individuals={"path": records, **options})).only


@pytest.mark.parametrize("death_lag", [None, 0, 1])
def test_survival_is_inferred_and_the_last_year_censored(aged, death_lag):
    published = aged.drop(columns=["survived", "class"])
    if death_lag is not None:
        published["death_year"] = aged["id"].map(aged[aged["survived"] == 0].set_index("id")["year"] + death_lag)
    problem, last = as_read(published), aged["year"] == aged["year"].max()
    np.testing.assert_array_equal(problem.data.tables["individuals"]["survived"], aged["survived"].mask(last))
    assert problem.years[-1] == aged["year"].max() and "censored" in problem.notes[0]


def test_animals_of_unknown_age_are_counted_and_inform_rates_once_their_class_is_certain(aged):
    founders = aged["id"] < 100
    published = aged.drop(columns="class").assign(age=aged["age"].mask(founders))
    fit = two_classes().fit(individuals=published, **QUICK)
    assert fit.summary(["N"])["mean"].tolist()[:-1] == aged.groupby("year").size().tolist()
    assert "100 records of 100 animals are of unknown age" in " ".join(fit.diagnostics.notes)
    certain = aged[~(founders & (aged["year"] == 2000)) & (aged["class"] == "adult")]
    row = fit.summary().loc["rate[s_adult]"]
    assert row["mean"] == pytest.approx(certain["survived"].mean(), abs=0.3 * row["sd"])
    assert "observation_sd" not in fit.summary().index and "which is left out" in repr(fit)


def test_records_said_to_be_everyone_must_hold_every_class(aged):
    with pytest.raises(bd.InputError, match=r'no record is of "young".*whole_population = false'):
        as_read(aged[aged["class"] == "adult"], whole_population=True)
