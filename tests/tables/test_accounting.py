"""A row or column that could change a result is read rightly, or refused with advice that works."""

# ruff: noqa: E501 (a case a line)

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.tables.support import CLEAN, HERD, RNG, YEARS, advice, draw, meaning, read, said, stacked, yearly

HARVEST, CULL, NESTS, BROODS = (CLEAN[kind] for kind in ("harvest", "cull", "nests", "broods"))
SURVIVAL, ESTIMATES, RECORDS = (CLEAN[kind] for kind in ("survival", "estimates", "individuals"))
TAKEN = HARVEST["count"]
PARTS = {"stags": TAKEN // 3, "hinds": TAKEN // 2 - draw(0, 9)}
PARTS["calves"] = TAKEN - PARTS["stags"] - PARTS["hinds"]
WIDE_CULL = CULL.pivot(index="year", columns="class", values="count").reset_index()
BAGS = pd.DataFrame({"year": YEARS.repeat(TAKEN), "count": 1})
TALLIED = NESTS.value_counts(sort=False).reset_index(name="x")
EFFORT = draw(5, 30)


def in_parts(header, **more):
    return stacked(*(yearly(**{header: name}, count=count) for name, count in (PARTS | more).items()))


def with_total(rows, name="Total"):
    sums = rows.drop(columns="class").groupby("year", as_index=False).sum()
    return stacked(rows, sums.assign(**{"class": name}))


def with_footer(rows, name="Total"):
    sums = {c: [rows[c].sum()] for c in rows.select_dtypes("number") if c != "year"}
    return pd.concat([rows, pd.DataFrame({"year": [name], **sums})], ignore_index=True)


def renamed(rows, **headers):
    return rows.rename(columns=headers)


READ = {
    "totals": ("harvest", in_parts("class", Total=TAKEN)),
    "totals under another header": ("harvest", in_parts("Wild", Gesamt=TAKEN)),
    "all": ("harvest", in_parts("kind", **{"All deer": TAKEN})),
    "totals first": ("harvest", in_parts("kind", Total=TAKEN).iloc[::-1]),
    "totals without years": ("harvest", in_parts("kind", Sum=TAKEN).pipe(lambda x: x.assign(year=x["year"].mask(x["kind"] == "Sum")))),
    "a year with only its total": ("harvest", in_parts("kind", Total=TAKEN).iloc[3:]),
    "totals and a grand total": ("harvest", pd.concat([in_parts("kind", Total=TAKEN), with_footer(HARVEST).tail(1)])),
    "totals of classes": ("cull", with_total(CULL)),
    "a column of totals": ("cull", WIDE_CULL.assign(Total=WIDE_CULL["young"] + WIDE_CULL["adult"])),
    "a count beside classes": ("cull", WIDE_CULL.assign(count=WIDE_CULL["young"] + WIDE_CULL["adult"])),
    "parts beside their total": ("harvest", yearly(**PARTS, Total=TAKEN)),
    "parts beside a number": ("harvest", yearly(**PARTS, number=TAKEN)),
    "years across": ("cull", WIDE_CULL.set_index("year").T.rename_axis(columns=None)),
    "totals of survival": ("survival", with_total(SURVIVAL, "Combined")),
    "a footer": ("broods", with_footer(BROODS)),
    "a census's footer": ("census", with_footer(CLEAN["census"], "TOTAL")),
    "a footer in another language": ("harvest", with_footer(HARVEST, "Yhteensä")),
    "a row an animal": ("harvest", BAGS),
    "a row an animal, with no count": ("harvest", BAGS.assign(kind="hind").drop(columns="count")),
    "hunters with several": ("harvest", BAGS.assign(hunter_id=[f"H{i // 2}" for i in range(len(BAGS))])),
    "tags entered twice": ("harvest", BAGS.assign(tag_no=np.arange(len(BAGS))).iloc[[*range(len(BAGS)), 4, 90]]),
    "nests entered twice": ("nests", NESTS.assign(NestID=np.arange(len(NESTS)) % 12).iloc[[3, *range(len(NESTS))]]),
    "nests in habitats": ("nests", NESTS.assign(habitat=RNG.choice(["oak", "pine"], len(NESTS)))),
    "nests by month": ("nests", NESTS.assign(month=draw(4, 8, len(NESTS)), laying_day=draw(90, 150, len(NESTS)))),
    "both parents": ("nests", NESTS.assign(parents=RNG.choice(["both", "female"], len(NESTS), p=[0.85, 0.15]))),
    "years pasted twice": ("broods", pd.concat([BROODS, BROODS])),
    "some years pasted twice": ("harvest", pd.concat([HARVEST, HARVEST.tail(4)])),
    "a harvest by that name": ("harvest", yearly(hunters=draw(200, 400), deer_shot=TAKEN)),
    "hunters beside a count": ("harvest", HARVEST.assign(hunters=draw(200, 400), quota=150, cumulative_kill=TAKEN.cumsum())),
    "a harvest by month": ("harvest", stacked(*(yearly(month=m, count=x) for m, x in enumerate(PARTS.values(), 9)))),
    "causes": ("harvest", in_parts("cause").replace({"stags": "hunters", "hinds": "traffic", "calves": "cull"})),
    "a melted harvest": ("harvest", in_parts("variable")),
    "a class under any header": ("survival", renamed(SURVIVAL, **{"class": "grp"})),
    "a season that is no year": ("broods", renamed(BROODS, year="SurveyYr").assign(season="spring")),
    "the dead and the lost": ("survival", SURVIVAL.assign(died=SURVIVAL["at_risk"] - SURVIVAL["survived"], lost=1)),
    "whole years": ("survival", SURVIVAL.assign(days=365, month=6)),
    "a ratio beside a count": ("census", yearly(deer=HERD, sexratio=draw(40, 70) / 100)),
    "a rate beside a count": ("census", yearly(deer=HERD, **{"calves per 100 cows": draw(20, 60), "% male": 40})),
    "effort that counts do not follow": ("census", yearly(count=HERD, effort=EFFORT)),
    "effort in an index": ("index", yearly(count=CLEAN["index"]["count"] * EFFORT, Effort=EFFORT)),
    "permits beside a number": ("harvest", yearly(n=TAKEN, permits=draw(200, 400))),
    "an index that allows for effort": ("index", yearly(cpue=CLEAN["index"]["count"], effort=EFFORT + 200)),
    "survival for survived": ("individuals", renamed(RECORDS, survived="Surv", id="ear_tag")),
} | {
    f"{header} in {kind}": (kind, renamed(CLEAN[kind], year=header))
    for header in ("SampleYear", "DeerYear", "sheep.yr", "Year of survey", "HUNTYEAR")
    for kind in ("census", "broods", "harvest", "individuals")
}  # fmt: skip


@pytest.mark.parametrize("name", READ)
def test_it_reads_as_the_clean_table_without_a_warning(name):
    kind, rows = READ[name]
    assert meaning(kind, rows) == meaning(kind, CLEAN[kind])
    assert "Warning" not in said(kind, rows)


def long(header, **quantities):
    return stacked(*(rows.assign(**{header: name}) for name, rows in quantities.items()))


RATIOS, HUNTERS = ESTIMATES.assign(estimate=draw(30, 45) / 100), yearly(count=draw(200, 400))
REFUSED = {
    "a total by any name": ("harvest", in_parts("kind", Province=TAKEN), '"Province"'),
    "a total of some": ("harvest", in_parts("kind", antlerless=TAKEN - PARTS["stags"]), '"antlerless"'),
    "a total with no label": ("harvest", in_parts("kind", x=TAKEN).drop(columns="kind"), "row 4.*sum of other rows"),
    "a total that is off": ("harvest", in_parts("kind", Total=TAKEN + (YEARS == 1996)), 'row 12: "Total"'),
    "number of hunters": ("harvest", yearly(number=HUNTERS["count"], Abschuss=TAKEN), '"number" or "Abschuss"'),
    "a count and a kill": ("harvest", yearly(count=HERD, Killed=TAKEN), '"count" or "Killed"'),
    "animals and releases": ("releases", yearly(N=HERD, released=CLEAN["releases"]["count"]), '"N" or "released"'),
    "two numbers at risk": ("survival", renamed(SURVIVAL, at_risk="released").assign(marked=70), '"marked" or "released"'),
    "a named measure": ("estimates", long("Metric", phi=ESTIMATES, preg=ESTIMATES.iloc[::-1].assign(year=YEARS)), "Metric"),
    "measures by their labels": ("estimates", long("what", survival=ESTIMATES, pregnancy=ESTIMATES), '"what"'),
    "measures by their values": ("estimates", long("code", A=ESTIMATES, B=RATIOS), '"code"'),
    "measures as classes": ("estimates", long("category", Survival=ESTIMATES, YFratio=RATIOS), '"category"'),
    "hunters among the harvest": ("harvest", long("type", harvest=HARVEST, hunters=HUNTERS), '"type"'),
    "eggs among the young": ("broods", long("what", fledged=BROODS, laid=BROODS.assign(events=BROODS["events"] * 2)), "what"),
    "a frequency": ("nests", renamed(TALLIED, x="freq"), '"freq"'),
    "a frequency by any name": ("nests", renamed(TALLIED, x="Anz"), '"Anz"'),
    "a number of nests": ("nests", renamed(TALLIED, x="n_nests"), '"n_nests"'),
    "years by any name": ("broods", renamed(BROODS, year="t"), '"t" the year'),
    "two years": ("broods", renamed(BROODS, year="BioYear").assign(date=[f"{y + 1}-02-01" for y in YEARS]), "BioYear"),
    "a weight": ("nests", renamed(TALLIED, x="weight"), '"weight"'),
    "abbreviated measures": ("estimates", long("Type", AdultSurv=ESTIMATES, Preg=ESTIMATES.iloc[::-1]), '"Type"'),
    "an estimate for all": ("estimates", long("herd", North=ESTIMATES, South=ESTIMATES, All=ESTIMATES), '"All"'),
    "doubled and sorted": ("broods", stacked(BROODS, BROODS), "duplicates"),
}  # fmt: skip


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_and_the_first_advice_gives_the_clean_table(name):
    kind, rows, cause = REFUSED[name]
    with pytest.raises(bd.InputError, match=cause) as refusal:
        read(kind, rows)
    first, *others = advice(str(refusal.value))
    assert meaning(kind, rows, **first) == meaning(kind, CLEAN[kind])
    assert first not in advice(said(kind, rows, **first))
    for other in others:
        assert read(kind, rows, **other).tables


def test_totals_are_left_out_under_an_ignored_column():
    assert meaning("harvest", in_parts("sex", Total=TAKEN), ignore="sex") == meaning("harvest", HARVEST)


def test_equal_rows_of_nests_are_data_however_even_their_numbers():
    twice = stacked(NESTS, NESTS).sort_values(list(NESTS))
    assert len(read("nests", twice).tables["x"]) == 2 * len(NESTS)
    with pytest.raises(bd.InputError, match="168 rows repeat earlier ones in the same order") as refusal:
        read("nests", pd.concat([NESTS, NESTS]))
    assert meaning("nests", pd.concat([NESTS, NESTS]), **advice(str(refusal.value))[0]) == meaning("nests", twice)


def test_absent_years_of_a_regular_harvest_are_warned_of_until_they_have_rows():
    gaps = HARVEST["year"].isin([1994, 1997, 2001])
    assert "Warning: the removals table: there is no row for 1997, 2001," in said("harvest", HARVEST[~gaps])
    assert "no row" not in said("harvest", HARVEST.assign(count=TAKEN * ~gaps))
    assert 'Warning: the removals table: there is no row of "young" for 1996' in said("cull", CULL.drop(4))
    now_and_then = said("releases", CLEAN["releases"].iloc[[0, 3]])
    assert "no row for 1995, 1996" in now_and_then and "Warning" not in now_and_then


def within_years(header, periods):
    return stacked(
        *(SURVIVAL.assign(**{header: period}, at_risk=SURVIVAL["at_risk"] + i) for i, period in enumerate(periods))
    )


CHAINED = stacked(*(yearly(at_risk=HERD // 10 - 2 * i, survived=HERD // 10 - 2 * i - 2) for i in range(4)))


@pytest.mark.parametrize(
    ("kind", "rows", "months"),
    [
        ("survival", within_years("Mon", range(1, 13)), 1),
        ("survival", within_years("when", ["Nov", "Dec", "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug"]), 1),
        ("survival", within_years("season", ["summer", "winter"]), 6),
        ("survival", within_years("Q", range(1, 5)), 3),
        ("survival", within_years("quarter", ["Q1", "Q2", "Q3", "Q4"]), 3),
        ("survival", within_years("m", range(1, 13, 2)).pipe(lambda x: x.assign(year=[f"{y}-{m:02}-01" for y, m in zip(x["year"], x.pop("m"), strict=True)])), 2),
        ("survival", CHAINED, 3),
        ("survival", within_years("kk", range(5, 365, 30)), 1),
        ("survival", stacked(*(yearly(at_risk=(n := draw(40, 60)), survived=n - draw(0, 3)) for _ in range(12))), 1),
        ("collars", renamed(within_years("week", range(1, 53)), at_risk="trials", survived="events"), 12 / 52),
        ("estimates", stacked(*(ESTIMATES.assign(month=m) for m in range(1, 13))), 1),
    ],
)  # fmt: skip
def test_parts_of_a_year_are_not_pooled_as_years(kind, rows, months):
    with pytest.raises(bd.InputError, match="part of one") as refusal:
        read(kind, rows)
    part, whole = (read(kind, rows, **options).tables.popitem()[1] for options in advice(str(refusal.value)))
    assert part["interval"].to_numpy() == pytest.approx(months / 12, rel=1e-3) and len(part) == len(rows)
    assert "interval" not in whole


def test_a_row_with_half_its_numbers_is_left_out_with_a_note():
    assert "row 3: 1 row(s) from here on have no" in said("broods", BROODS.assign(events=BROODS["events"].drop(2)))


def test_groups_within_a_year_are_pooled():
    for rows in (
        within_years("study_area", ["north", "south"]),
        *(within_years(x, [1, 2, 3]) for x in ("unit", "rep")),
    ):
        assert len(read("survival", rows).tables["survival"]) == len(rows)


def test_a_date_in_each_animals_life_is_no_period_but_two_dates_may_be_one():
    years = YEARS.repeat(20)
    animals = pd.DataFrame({"year": years, "at_risk": 1, "survived": RNG.binomial(1, 0.8, len(years))})
    dates = [f"{year}-03-{day:02}" for year, day in zip(years, draw(1, 28, len(years)), strict=True)]
    assert meaning("survival", animals.assign(capture_date=dates)) == meaning("survival", animals)
    start, spring, december = (SURVIVAL["year"].astype(str) + day for day in ("-01-01", "-04-30", "-12-31"))
    assert meaning("survival", SURVIVAL.assign(start=start, end=december)) == meaning("survival", SURVIVAL)
    with pytest.raises(bd.InputError, match="less than a year apart"):
        read("survival", SURVIVAL.assign(start=start, end=spring))
    assert read("survival", SURVIVAL.assign(start=start, end=spring, interval_months=4)).tables


@pytest.mark.parametrize("header", ["population", "harvest (thousands)", "cumulative_harvest"])
def test_other_numbers_are_not_taken_for_the_removals(header):
    with pytest.raises(bd.InputError, match=r"columns = \{ count ="):
        read("harvest", yearly(**{header: HERD}))


@pytest.mark.parametrize("years", [{"t": YEARS - 1993}, {"FY": [f"FY{year}" for year in YEARS]}])
def test_years_in_disguise_are_not_pooled(years):
    with pytest.raises(bd.InputError, match="the year"):
        read("broods", BROODS.drop(columns="year").assign(**years))


def test_a_column_of_durations_or_of_the_lost_is_asked_about():
    rows = SURVIVAL.assign(months=np.resize([6, 12, 9], len(SURVIVAL)))
    with pytest.raises(bd.InputError, match="how long") as refusal:
        read("survival", rows)
    table = read("survival", rows, **advice(str(refusal.value))[0]).tables["survival"]
    assert (12 * table["interval"]).tolist() == rows["months"].tolist()
    with pytest.raises(bd.InputError, match='"censored" would count as dead'):
        read("survival", SURVIVAL.assign(censored=(SURVIVAL["at_risk"] - SURVIVAL["survived"]) // 2))


def test_a_row_for_each_brood_but_not_for_each_year():
    broods = NESTS.drop(columns="trials")
    assert meaning("broods", broods) == meaning("broods", broods.assign(trials=1))
    for rows in (BROODS.drop(columns="trials"), broods.assign(pairs=NESTS["trials"])):
        with pytest.raises(bd.InputError, match=r'no trials column.*column of 1s headed "trials"'):
            read("broods", rows)


def test_single_measurements_give_yearly_means_with_the_pooled_error():
    rows = pd.DataFrame({"year": YEARS.repeat(9), "value": RNG.normal(0.8, 0.06, 9 * len(YEARS))})
    table, years = read("estimates", rows).tables["x"], rows.groupby("year")["value"]
    assert table["estimate"].to_numpy() == pytest.approx(years.mean().to_numpy())
    assert table["se"].to_numpy() == pytest.approx(np.sqrt(years.var().mean() / 9), rel=0.02)
    with pytest.raises(bd.InputError, match="no se column"):
        read("estimates", ESTIMATES.drop(columns="se"))


@pytest.mark.parametrize("header", ["effort", "km walked", "TrapNights", "transect_length", "Begehungen"])
def test_counts_that_follow_effort_are_warned_of_until_it_is_named(header):
    rows = yearly(count=HERD * EFFORT, **{header: EFFORT})
    warning = next(note for note in read("census", rows).notes if note.startswith("Warning") and header in note)
    named, ignored = advice(warning)
    assert meaning("census", rows, **named) == meaning("census", CLEAN["census"])
    assert read("census", rows, **named).index_reason and "Warning" not in said("census", rows, **named)
    assert header not in said("census", rows, **ignored)


def test_an_index_is_known_by_its_base_year():
    index = np.round(100 * HERD / HERD[5], 1)
    assert "like a base year" in read("census", yearly(count=index, se=np.where(index == 100, 0, 6))).index_reason
    width = 9 * (index != 100)
    assert read("census", yearly(count=index, lcl=index - width, ucl=index + width)).index_reason
    assert "larger unit" in said("census", yearly(**{"count (thousands)": HERD}))
    first = yearly(count=np.round(100 * HERD / HERD[0], 1))
    warning = read("census", first).notes[0]
    assert warning.startswith("Warning") and not any(read("census", first, **x).notes for x in advice(warning))
    assert not read("census", yearly(count=np.rint(first["count"]))).notes


def test_old_counts_and_small_halves_get_no_warning_but_a_slip_does():
    old = pd.concat([pd.DataFrame({"year": [1931, 1960], "count": [90, 3100]}), CLEAN["census"]])
    assert "Warning" not in said("census", old)
    assert "Warning" not in said("census", yearly(count=[2, 2, 2.5, 2, 2, 0.5, 2, 2, 2, 5, 2, 2, 1.5, 2]))
    for slip in (1949, 1894):
        assert f"Warning: the census table, row 1: the year {slip}" in said(
            "census", CLEAN["census"].replace(1994, slip)
        )


def test_a_fate_that_contradicts_the_later_rows_is_asked_about():
    rows = renamed(RECORDS, survived="ok")
    rows = rows.drop(rows.query("year == 2004").groupby("id").tail(1).query("ok == 0").index[:2])
    with pytest.raises(bd.InputError, match='"ok" looks like') as refusal:
        read("individuals", rows)
    followed = meaning("individuals", rows, **advice(str(refusal.value))[0])
    assert followed == meaning("individuals", renamed(rows, ok="survived"))


@pytest.mark.parametrize("mean", [0.5, 1.5])
def test_repeated_counts_of_a_few_animals_are_not_taken_for_different_populations(mean):
    rng = np.random.default_rng(1)
    for _ in range(60):
        visits = pd.DataFrame({"year": YEARS[:7].repeat(2), "visit": ["June", "July"] * 7})
        counts = visits.assign(count=rng.poisson(mean, 14) + (visits.index == 0))
        assert bd.read_census(counts, duplicates="keep")["count"].sum() == counts["count"].sum()
