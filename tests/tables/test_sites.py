import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import problem_of, two_classes

WIDE = pd.DataFrame({"year": range(2000, 2005), "Ash": [10, 12, 9, 14, 15], "Big Oak": [np.nan, np.nan, 80, 90, 85]})
LONG = WIDE.melt("year", var_name="plot", value_name="count").dropna()
SURVIVAL = pd.DataFrame({"year": [2000, 2001, 2002], "class": "adult", "at_risk": 20, "survived": [15, 14, 16]})


def walks(by="plot", **sections):
    return bd.ReproductiveValueModel(sites={"by": by} | sections.pop("sites", {}), **sections)


def colonies(**sites):
    return two_classes(sites={"by": "plot"} | sites)


def counts(model, census, **tables):
    problem = problem_of(model, census=census, **tables)
    return {site: x.data.tables["census"][["year", "count"]].to_numpy().tolist() for site, x in problem.sites.items()}


@pytest.mark.parametrize(
    ("by", "census"),
    [
        ("columns", WIDE),
        ("columns", WIDE.assign(Total=WIDE[["Ash", "Big Oak"]].sum(axis=1), notes="fine")),
        ("columns", {"path": WIDE.assign(rain=1.5), "ignore": ["rain"]}),
        ("site", LONG.pivot(index="plot", columns="year", values="count").rename_axis("site").reset_index()),
        ("plot", {"path": pd.concat([LONG, LONG.head(3).assign(plot="Elm")]), "select": {"plot": ["Ash", "Big Oak"]}}),
        ("plot", {"path": pd.concat([LONG.assign(kind="a"), LONG.head(3).assign(kind="b")]), "select": {"kind": "a"}}),
    ],
)
def test_every_layout_gives_the_same_counts(by, census):
    expected = {site: rows[["year", "count"]].to_numpy().tolist() for site, rows in LONG.groupby("plot")}
    assert counts(walks(by), census) == counts(walks(), LONG) == expected


def test_a_column_of_errors_goes_with_its_site():
    sites = problem_of(walks("columns"), census=WIDE.assign(Ash_se=2.0)).sites
    assert list(sites) == ["Ash", "Big Oak"] and (sites["Ash"].data.tables["census"]["se"] == 2).all()


def test_all_sites_span_the_same_years_and_one_count_takes_the_widest_spread():
    problem = problem_of(walks("columns"), census=WIDE.assign(Elm=[np.nan, 500, np.nan, np.nan, np.nan]))
    assert all(site.years.tolist() == list(range(2000, 2005)) for site in problem.sites.values())
    space = problem.sites["Elm"].space
    assert space.initial_mean[0].payload == pytest.approx(np.log(500))
    assert space.initial_variance[0].payload == pytest.approx((1 + 2 * np.log(WIDE["Ash"]).std()) ** 2)


@pytest.mark.parametrize(
    ("model", "tables", "message"),
    [
        (walks(), {"census": LONG.assign(plot=["ash", *LONG["plot"][1:]])}, "only in case or spacing"),
        (walks(), {"census": LONG.assign(plot=[*LONG["plot"][:-1], "BigOak"])}, "only in case or spacing"),
        (walks(), {"census": LONG.assign(plot=[None, *LONG["plot"][1:]])}, "site is empty"),
        (walks(), {"census": WIDE}, 'set by = "columns"'),
        (walks("columns"), {"census": LONG}, 'set by = "plot"'),
        (walks(), {"census": LONG.assign(count=[-4, *LONG["count"][1:]])}, 'Site "Ash".*negative'),
        (walks(sites={"sums": {"west": ["Ash", "Oak"]}}), {"census": LONG}, 'no site "Oak"'),
        (walks(sites={"sums": {"Ash": ["Ash"]}}), {"census": LONG}, "already names a site"),
        (walks(), {"census": LONG, "removals": pd.DataFrame({"year": [2001], "count": [2]})}, "which site"),
        (colonies(), {"census": LONG, "survival": SURVIVAL.assign(plot="Asp")}, 'Did you mean "Ash"'),
        (colonies(), {"census": LONG, "survival": SURVIVAL.assign(wood="Ash")}, "seems to name the sites"),
        (colonies(own=["s_adult"]), {"census": LONG, "survival": SURVIVAL}, "has no common value"),
        (bd.ReproductiveValueModel(), {"census": LONG}, r"select.*batch.*\[sites\]"),
    ],
)
def test_what_cannot_be_meant_is_refused(model, tables, message):
    with pytest.raises(bd.InputError, match=message):
        problem_of(model, **tables)


def test_sites_that_a_table_lacks_or_spells_otherwise_are_named():
    notes = problem_of(colonies(), census=LONG, survival=SURVIVAL.assign(plot="big oak")).notes
    assert any('"big oak" is taken for the site "Big Oak"' in note for note in notes)
    assert any(note.startswith("Warning") and 'nothing for "Ash"' in note for note in notes)


def test_a_table_without_sites_counts_once():
    problem = problem_of(colonies(), census=LONG, survival=SURVIVAL)
    assert [part.space.data_sets for part in problem.joint.parts] == [["census"], ["census"], ["survival"]]
    assert any("measures what is common" in line for line in problem.reading)


def test_a_covariate_that_is_the_same_everywhere_reaches_a_late_site_whole():
    rain = dict(zip(range(2000, 2005), [3.0, 1, 4, 1.5, 5], strict=True))
    problem = problem_of(walks(covariates={"rain": {}}), census=LONG.assign(rain=LONG["year"].map(rain)))
    assert problem.sites["Big Oak"].data.tables["covariates"]["rain"].tolist() == list(rain.values())


def test_a_year_stands_alone_only_if_no_site_is_near_it():
    steady = pd.DataFrame({"year": range(1990, 2010), "Ash": 50 + np.arange(20), "Elm": 20.0 + np.arange(20)})
    steady.loc[1:9, "Elm"] = np.nan
    assert not any("mistyped" in note for note in problem_of(walks("columns"), census=steady).notes)
    steady.loc[0, "year"] = 1909
    assert any("1909" in note and "mistyped" in note for note in problem_of(walks("columns"), census=steady).notes)
