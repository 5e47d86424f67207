"""Tables as people have them, which need no script. The advice on a doubtful one gives the right reading."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.files import write_csv
from bayesdemog.tables.site_names import sums_of_other_sites
from tests.support import cjs, dynamics_of, log_likelihood, problem_of

YEARS = np.arange(2001, 2013)
RNG = np.random.default_rng(1)
COUNTS = {site: RNG.poisson(size, len(YEARS)) for site, size in (("Aird", 300), ("Brough", 500), ("Quay", 120))}
WIDE = pd.DataFrame({"year": YEARS, **COUNTS})
LONG = WIDE.melt("year", var_name="site", value_name="count")
ONE = pd.DataFrame({"year": YEARS, "count": COUNTS["Aird"]})
ACROSS = WIDE.set_index("year").T.rename_axis(index="Island", columns=None).reset_index()
GROUPS = pd.concat([ONE.assign(count=5), ONE.assign(count=5), ONE.assign(count=ONE["count"] - 10)])
SEEN = pd.concat([LONG.assign(species="pipit"), LONG.query("year != 2005").assign(species="lark")])


def read(table, by=None, **options):
    model = bd.ReproductiveValueModel(sites=by and {"by": by}, observation={"error": "negative-binomial"})
    rows = problem_of(model, census={"path": table, **options}).data.tables["census"]
    return sorted(rows[[*(["@site"] if by else []), "year", "count"]].itertuples(index=False, name=None))


def saved(tmp_path, text, name="table.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


SAME_SITES = {
    "years across": (ACROSS, "Island", {}),
    "and their mean": (ACROSS.assign(Mean=7.5), "Island", {"ignore": ["Mean"]}),
    "backwards": (ACROSS.iloc[:, ::-1], "Island", {}),
    "with a prefix": (ACROSS.rename(columns=lambda x: f"Count{x}" if x != "Island" else x), "Island", {}),
    "no header for the names": (ACROSS.set_index("Island").rename_axis(None), "site", {}),
    "their sum": (WIDE.assign(**{"Total pairs": sum(COUNTS.values())}), "columns", {}),
    "their sum as rows": (pd.concat([LONG, ONE.assign(site="County", count=sum(COUNTS.values()))]), "site", {}),
    "sums of some": (pd.concat([LONG, ONE.assign(site="North", count=COUNTS["Aird"] + COUNTS["Quay"])]), "site", {}),
    "sums of some and of all": (
        WIDE.assign(N=COUNTS["Aird"] + COUNTS["Quay"], County=sum(COUNTS.values())),
        "columns",
        {},
    ),
    "their rounded sum": (WIDE.assign(County=sum(COUNTS.values()).round(-1)), "columns", {}),
    "a column of their mean": (WIDE.assign(Mean=sum(COUNTS.values()) // 3), "columns", {}),
    "a species in two spellings": (
        LONG.assign(species=np.resize(["Sky lark", "skylark"], len(LONG))),
        "site",
        {"select": {"species": "skylark"}},
    ),
    "codes for quality": (WIDE.assign(quality=np.resize([1, 2], len(YEARS))), "columns", {}),
    "a site of missing codes": (pd.concat([LONG, ONE.assign(site="x", count=999)]), "site", {"missing": [999]}),
    "the peak": (pd.concat([LONG.assign(month=3), LONG.assign(month=4, count=9)]), "site", {"combine": "max"}),
}


@pytest.mark.parametrize("form", SAME_SITES)
def test_a_table_of_sites_reads_as_the_clean_one(form):
    table, by, options = SAME_SITES[form]
    assert read(table, by, **options) == read(LONG, "site")


@pytest.mark.parametrize(
    "table, by, clean",
    [
        (GROUPS, None, ONE),
        (ONE.assign(count=np.log(ONE["count"]).round(7)), None, ONE),
        (WIDE.assign(rain_mm=RNG.integers(300, 900, len(YEARS))), "columns", LONG),
        (WIDE.assign(to=YEARS + 1), "columns", LONG),
        (WIDE.assign(Index=COUNTS["Aird"] // 3), "columns", LONG),
        (WIDE.assign(Visits=np.resize([2, 3, 5], len(YEARS))), "columns", LONG),
    ],
)
def test_the_first_line_of_advice_gives_the_clean_table(table, by, clean):
    with pytest.raises(bd.InputError) as error:
        read(table, by)
    line = re.search(r'\w+ = ("\w+"|\[.*?\])', str(error.value))[0]
    for ours, theirs in zip(read(table, by, **tomllib.loads(line)), read(clean, by and "site"), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-3)


def test_variances_are_refused_and_then_read():
    table = ONE.assign(spread=900.0 * 9)
    with pytest.raises(bd.InputError, match='se_unit = "variance"'):
        bd.read_census(table, columns={"se": "spread"})
    assert set(bd.read_census(table, columns={"se": "spread"}, se_unit="variance")["se"]) == {90}


def test_a_survey_without_the_species_is_a_zero_once_that_is_said():
    with pytest.raises(bd.InputError, match='zeros = "unlisted"'):
        read(SEEN, "site", select={"species": "lark"})
    unsurveyed = SEEN.query("year != 2008")
    clean = LONG.assign(count=LONG["count"].where(LONG["year"] != 2005, 0)).query("year != 2008")
    assert read(unsurveyed, "site", select={"species": "lark"}, zeros="unlisted") == read(
        clean, "site", zeros="counted"
    )
    elsewhere = SEEN.query("year != 2005 or site != 'Aird'")  # another site's survey is none of this one
    assert len(read(elsewhere, select={"species": "lark", "site": "Aird"}, zeros="unlisted")) == len(YEARS) - 1


@pytest.mark.parametrize(
    "table, by, cause",
    [
        (LONG.assign(site=LONG["site"].mask(LONG.index == 15, "Brouhg")), "site", '"Brouhg" differs from "Brough"'),
        (LONG.assign(site=LONG["site"].mask(LONG.index == 30, "Quáy.")), "site", '"Quáy." differs from "Quay"'),
        (LONG.assign(site=["N1"] * 11 + ["N-01"] + ["N2"] * 12 + ["N11"] * 12), "site", '"N-01" differs from "N1"'),
        (WIDE.assign(Quay=["c. 120", *COUNTS["Quay"][1:]]), "columns", r'row 1: .*"c\. 120"'),
        (WIDE.assign(**{"Aird SE": COUNTS["Quay"] // 10}), "columns", "could be a site, or the standard errors"),
        (WIDE.assign(**{"Total pairs": 2000 + COUNTS["Quay"]}), "columns", "reads as a total"),
    ],
)
def test_a_doubtful_site_is_refused(table, by, cause):
    with pytest.raises(bd.InputError, match=cause):
        read(table, by)


@pytest.mark.parametrize(
    "names", [["Reference", "Snow Hill", "Weather Point"], ["NA", "ZA", "BW"], ["2001", "2002", "2107"]]
)
def test_any_name_can_be_a_site(names, tmp_path):
    wide = WIDE.set_axis(["year", *names], axis=1)
    long = saved(tmp_path, wide.melt("year", var_name="site", value_name="count").to_csv(index=False))
    assert read(wide, "columns") == read(long, "site") and {row[0] for row in read(long, "site")} == set(names)


@pytest.mark.parametrize("seed", range(3))
def test_no_small_site_among_many_is_a_sum_by_chance(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.lognormal(-1, 1.5, 300), (8, 300))
    rows = pd.DataFrame(counts).rename_axis(index="year", columns="@site").stack().reset_index(name="count")
    assert sums_of_other_sites(rows.assign(**{"class": "total", "@site": rows["@site"].astype(str)})) == []


def test_a_visit_without_the_species_is_a_zero_too():
    larks = pd.concat([ONE.assign(visit=1), ONE.assign(visit=2).query("year != 2005")]).assign(species="lark")
    table = pd.concat([larks, *(ONE.assign(visit=visit, species="pipit") for visit in (1, 2))])
    options = {"select": {"species": "lark"}, "zeros": "unlisted"}
    assert [count for year, count in read(table, duplicates="keep", **options) if year == 2005] == [0, ONE["count"][4]]
    assert bd.read_census(table, combine="mean", **options)["count"][4] == ONE["count"][4] / 2


def test_two_columns_name_a_site():
    table = pd.concat([LONG.assign(region="North"), LONG.assign(region="South", count=LONG["count"] + 7)])
    assert len({row[0] for row in read(table, ["region", "site"])}) == 6


@pytest.mark.parametrize("form", ["Winter {a}/{b:02}", "{c:02}/{b:02}", "{a}/20{b:02}"])
def test_a_season_is_a_year_whatever_its_month(form):
    table = ONE.assign(year=[form.format(a=y, b=y % 100 + 1, c=y % 100) for y in YEARS], month=np.resize([1, 12], 12))
    assert read(table, year_starts=7) == read(ONE)


@pytest.mark.parametrize("first", [35, 44])
def test_seasons_of_two_digits_are_not_put_in_the_wrong_century(first):
    with pytest.raises(bd.InputError, match="Write them in full"):
        read(ONE.assign(year=[f"{y}/{y + 1}" for y in range(first, first + 12)]))


def test_a_file_with_no_header_and_one_with_a_column_for_each_visit(tmp_path):
    path = saved(tmp_path, ONE.to_csv(index=False, header=False, sep=" "))
    assert read(path, header=["year", "count"]) == read(ONE)
    visits = pd.DataFrame({"year": YEARS, "y.1": ONE["count"], "y.2": ONE["count"] + 3})
    assert read(visits, columns={"count": ["y.1", "y.2"]}) == read(pd.concat([ONE, ONE.assign(count=ONE["count"] + 3)]))


def test_errors_of_combined_counts():
    table = pd.concat([ONE.assign(se=30.0), ONE.assign(count=1000, se=40.0)])
    found = {rule: bd.read_census(table, combine=rule)["se"].iloc[0] for rule in ("sum", "mean", "max")}
    assert found == {"sum": 50, "mean": 25, "max": 40}


def test_monthly_weather_is_averaged_and_lagged():
    months = pd.DataFrame(
        [(y, m, y + m / 100) for y in range(2000, 2014) for m in range(1, 13)], columns=["year", "month", "snow"]
    )
    source = {"path": months, "select": {"month": [12, 1]}, "year_starts": 7, "combine": "mean"}
    model = bd.ReproductiveValueModel(covariates={"snow": {"lag": 1}})
    snow = problem_of(model, census=ONE, covariates=source).data.tables["covariates"].set_index("year")["snow"]
    assert snow[2005] == pytest.approx((2004.12 + 2005.01) / 2) and snow[[2000, 2014]].isna().all()
    assert "lag of 1" in repr(model)


def test_histories_in_other_forms(tmp_path):
    met = (np.random.default_rng(2).random((40, 5)) < 0.5).astype(int)
    met = met[met.any(axis=1)]
    rows = [" ".join(map(str, row)) for row in met]
    captures = [(f"R{i}", f"{2001 + t}-05-0{day}") for i, t in np.argwhere(met) for day in (1, 2)]
    inp = "glabel(1)=Males;\nglabel(2)=Females;\n" + "".join(f"{row.replace(' ', '')} 3 1;\n" for row in rows)
    headed = "H:O1 H:O2 H:O3 H:O4 H:O5 S: $COV:Sex\n" + " 1 F\n".join([*rows, ""])
    groups = "H:O1 H:O2 H:O3 H:O4 H:O5 S:M S:F\n" + " 0 1\n".join([*rows, ""])
    for text, cause in ((groups, "several frequency columns"), (groups.partition("\n")[2], "last column is always")):
        with pytest.raises(bd.InputError, match=cause):
            dynamics_of(cjs(), rings={"path": saved(tmp_path, text), "first_year": 2001})
    forms = [
        {"path": pd.DataFrame(met, columns=range(2001, 2006))},
        {"path": pd.DataFrame(captures, columns=["ring", "date"]), "columns": {"id": "ring", "year": "date"}},
        {"path": saved(tmp_path, "\n".join(rows), "bare.txt"), "first_year": 2001},
        {"path": saved(tmp_path, headed, "headed.txt"), "first_year": 2001},
        {"path": saved(tmp_path, groups, "groups.txt"), "first_year": 2001, "columns": {"frequency": "S:F"}},
        {"path": saved(tmp_path, inp, "sexes.inp"), "first_year": 2001, "select": {"group": "Females"}},
    ]  # fmt: skip
    clean, *others = (log_likelihood(dynamics_of(cjs(), rings=form), phi=0.7, p=0.6) for form in forms)
    assert others == pytest.approx([clean] * 5)


def test_the_second_of_two_bare_columns_may_be_a_frequency(tmp_path):
    with pytest.raises(bd.InputError, match="last column is always"):
        dynamics_of(cjs(), rings={"path": saved(tmp_path, "1 1\n0 1\n1 1\n"), "first_year": 2001})


def test_a_second_survey_adds_sites_and_calibrates_an_index_everywhere():
    model = bd.ReproductiveValueModel(sites={"by": "site"}, observation={"scale": {}}, surveys={"aerial": {}})
    index = LONG.query("site != 'Quay'").assign(count=lambda x: x["count"] // 2)
    problem = problem_of(model, census=index, aerial=LONG.query("site != 'Aird'"))
    assert list(problem.sites) == list(COUNTS) and problem.has_scale and not any("Warning" in x for x in problem.notes)
    assert np.exp(problem.sites["Aird"].log_size).mean() == pytest.approx(300, rel=0.1)


def test_accents_reach_a_spreadsheet_and_come_back(tmp_path):
    write_csv(tmp_path / "sites.csv", LONG.replace("Aird", "Île"))
    write_csv(tmp_path / "plain.csv", LONG)
    assert (tmp_path / "sites.csv").read_bytes().startswith(b"\xef\xbb\xbf") and (tmp_path / "plain.csv").read_bytes()[
        :4
    ] == b"year"
    assert read(tmp_path / "sites.csv", "site")[-1][0] == "Île"
