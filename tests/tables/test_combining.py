"""Rows that are combined are all of a year's parts, and nothing else."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.tables.covariates import read_covariates
from bayesdemog.tables.notes import Notes

RNG = np.random.default_rng(1)
RAIN = pd.DataFrame(
    [(y, m, RNG.uniform(40, 90)) for y in range(2000, 2008) for m in range(1, 13)], columns=["year", "month", "rain"]
)
PLOTS = pd.DataFrame(
    [(y, x, RNG.poisson(100)) for y in range(2000, 2010) for x in "ABCD"], columns=["year", "plot", "count"]
)
YEARLY_RAIN, TOTALS = RAIN.groupby("year")["rain"].sum(), PLOTS.groupby("year")["count"].sum()


def rain(table, combine="sum", **options):
    return read_covariates({"path": table, "combine": combine, **options}, {"x": "rain"}, Notes()).set_index("year")[
        "x"
    ]


def summed(table, **options):
    return bd.read_census(table, combine="sum", ignore="plot", **options)


def test_the_ends_of_a_record_that_runs_across_new_year_are_empty():
    found = rain(RAIN, year_starts=10)
    assert list(found.index[found.isna()]) == [1999, 2007]
    assert found[2000] == pytest.approx(RAIN["rain"][9:21].sum())


@pytest.mark.parametrize(
    "table, combine",
    [
        (RAIN, "mean"),
        (RAIN.rename(columns={"month": "MM"}), "sum"),
        (RAIN.rename(columns={"month": "week"}), "max"),
        (
            RAIN.assign(year=[f"{y}-{m:02}-15" for y, m, _ in RAIN.itertuples(index=False)]).drop(columns="month"),
            "mean",
        ),
    ],
)
def test_an_unfinished_year_is_empty(table, combine):
    found = rain(table.iloc[:-5], combine)
    assert list(found[:-1]) == pytest.approx(list(RAIN.groupby("year")["rain"].agg(combine)[:-1])) and np.isnan(
        found[2007]
    )


def test_samples_from_any_months_are_averaged_as_they_are():
    some = RAIN.sample(40, random_state=1).sort_index()
    assert list(rain(some, "mean")) == pytest.approx(list(some.groupby("year")["rain"].mean()))


def test_named_totals_are_left_out():
    assert list(summed(pd.concat([PLOTS, TOTALS.reset_index().assign(plot="Total")]))["count"]) == list(TOTALS)
    assert list(rain(pd.concat([RAIN, YEARLY_RAIN.reset_index().assign(month="Annual")]))) == pytest.approx(
        list(YEARLY_RAIN)
    )


@pytest.mark.parametrize("label, extra", [("County", 0), ("Total", 50), (["Total"] * 9 + ["Totla"], 0)])
def test_other_totals_are_refused_and_then_left_out(label, extra):
    table = pd.concat([PLOTS, (TOTALS + extra).reset_index().assign(plot=label)])
    with pytest.raises(bd.InputError, match='subtotals = "drop"'):
        summed(table)
    assert list(summed(table, subtotals="drop")["count"]) == list(TOTALS)
    assert list(summed(table, subtotals="keep")["count"]) == list(2 * TOTALS + extra)


def test_a_sum_without_one_of_its_usual_plots_is_doubted_and_one_of_fewer_flocks_is_not():
    assert '2002 has no row for the plot "D"' in summed(PLOTS.drop(11)).attrs["notes"][0]
    assert not summed(PLOTS.drop(11).assign(plot=lambda x: x.groupby("year").cumcount() + 1)).attrs["notes"]


def test_species_are_not_added_up_unasked():
    table = pd.concat([PLOTS.assign(CommonName="lark"), PLOTS.assign(CommonName="pipit")])
    with pytest.raises(bd.InputError, match='CommonName = "lark"'):
        summed(table)
