"""Criterion A's options, on a path that is known, and criterion E's generation time."""

import numpy as np
import pytest
from scipy.stats import norm

import bayesdemog as bd
from bayesdemog.output.red_list import RedList
from tests.output.conftest import PEAKED

CALM = bd.Scenario(set={"noise_sd": 1e-6})


def size(year):
    return PEAKED[year - 2000] if year <= 2015 else PEAKED[-1] * np.exp(-0.05 * (year - 2015))


def periods(fit, generation_time=3, **options):
    return fit.reduction(generation_time, scenario=CALM, **options).groupby("period").first()


@pytest.mark.parametrize("year", [2011, 2013, 2015, 2022, 2040])
def test_the_assessment_year_may_lie_within_the_data_or_after_them(peaked, year):
    found = periods(peaked, year=year)
    assert found["change"].tolist() == pytest.approx(
        [size(year) / size(year - 10) - 1, size(year + 10) / size(year) - 1], abs=1e-3
    )
    assert found[["start", "end"]].to_numpy().tolist() == [[year - 10, year], [year, year + 10]]


def test_medians_of_three_years_pass_over_one_bad_year(peaked):
    start, end = (np.median([size(year + k) for k in (-1, 0, 1)]) for year in (2003, 2013))
    assert start == size(2002)
    assert periods(peaked, year=2013, smooth=True).loc["past", "change"] == pytest.approx(end / start - 1, abs=1e-3)


def test_the_moving_window_is_the_worst_of_those_with_both_past_and_future(peaked):
    changes = {end: size(end) / size(end - 10) - 1 for end in range(2012, 2021)}
    worst = periods(peaked, year=2011, moving_window=True).loc["moving"]
    assert worst["end"] == min(changes, key=changes.get) == 2020
    assert worst["change"] == pytest.approx(changes[2020], abs=1e-3)
    earlier = periods(peaked, year=2009, moving_window=True).loc["moving"]
    assert earlier["end"] == 2018 and earlier["change"] == pytest.approx(size(2018) / size(2008) - 1, abs=1e-3)


def test_a_moving_window_begins_within_the_data_where_it_can(peaked):
    found = periods(peaked, 10, moving_window=True)
    assert found.loc["past", "extrapolated"] == 1 and found.loc["moving", "extrapolated"] == 0
    assert periods(peaked, 60, moving_window=True).loc["moving", ["end", "years"]].tolist() == [2115, 180]


def test_a_window_of_past_and_future_has_the_chance_of_its_future_part(peaked):
    found = peaked.reduction(3, moving_window=True).loc["moving"]
    start, ahead = int(found["start"].iloc[0]), found["end"].iloc[0] - 2015
    log_change = norm(np.log(size(2015) / size(start)) - 0.05 * ahead, 0.2 * np.sqrt(ahead))
    assert found["at_least"][:3].tolist() == pytest.approx(log_change.cdf(np.log([0.2, 0.5, 0.7])), abs=0.02)


@pytest.mark.parametrize("options", [{"year": 2000}, {"year": 2116}, {"year": 2010.5}, {"smooth": 3}])
def test_what_cannot_be_assessed_is_refused(peaked, options):
    with pytest.raises(bd.InputError, match=next(iter(options))):
        peaked.reduction(3, **options)


def test_criterion_e_takes_a_generation_time(peaked):
    table, risk = peaked.iucn(1e5, generation_time=7, replicates=500), peaked.extinction(1e5, replicates=500)
    assert table["years"].tolist() == [21, 35, 100]
    assert table["probability"].tolist() == [risk.probability(years) for years in (21, 35, 100)]
    with pytest.raises(bd.InputError, match="Give generation_time"):
        peaked.iucn(1e5)


@pytest.mark.parametrize("horizon", [30, 100])
def test_the_report_of_one_population_has_criterion_e_as_iucn_gives_it(peaked, horizon):
    found = RedList.of(peaked, peaked.extinction(1e5, horizon, replicates=500), 7)
    assert found.criterion_e["total"].equals(table := peaked.iucn(1e5, generation_time=7, replicates=500))
    assert f"met for {table.index[table['met']][0]}, if 100000 or fewer count as extinct" in found.in_words()
