"""Guesses at what a table means, on other headers and numbers than those of the faults. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import QUICK, one_class, problem_of, series, two_classes

YEARS = np.arange(1990, 2014)


def walk(level, seed=1, sd=0.06, years=24):
    return np.rint(level * np.exp(np.random.default_rng(seed).normal(0, sd, years).cumsum()))


def frame(**columns):
    return pd.DataFrame({"year": YEARS} | columns)


def notes(model, **tables):
    return " ".join(model._definition.screened(model._definition.sources.read(**tables)).notes)


HERD, EFFORT = walk(700), np.linspace(8, 30, len(YEARS)).round()
RAIN = np.random.default_rng(2).uniform(400, 2500, len(YEARS)).round()
WINTERS = [f"{year}-12-20" if year % 3 else f"{year + 1}-01-10" for year in YEARS]
DATES = pd.to_datetime(WINTERS)


def two_groups(header, names, overlap, second=120):
    first = frame(**{header: names[0]}, count=HERD).iloc[: 12 + overlap]
    return pd.concat([first, frame(**{header: names[1]}, count=walk(second, 3)).iloc[12:]])


REFUSED = {
    "number beside a total": (frame(number=EFFORT, total_birds=HERD), "could be the population"),
    "N beside a species": (frame(N=EFFORT, elk=HERD), "could be the population"),
    "count beside N_hat": (frame(count=np.resize([9, 14, 11], 24), N_hat=HERD), "could be the population"),
    "log in brackets": (frame(**{"Count (log)": np.log(HERD).round(2)}), "which base"),
    "logN": (frame(logN=np.log(HERD).round(2)), "which base"),
    "one shared year": (two_groups("whose", "ab", 1), "select"),
    "no shared year": (two_groups("whose", "ab", 0), "select"),
    "numbered groups": (two_groups("code", [1, 2], 3), "select"),
    "groups in the notes": (two_groups("notes", "ab", 4), "select"),
    "herds of one size": (two_groups("Herd name", "ab", 2, 700), "select"),
    "a mistyped year in the census": (frame(count=HERD).replace({"year": {2002: 2020}}), "row 13.*lone_years"),
    "a last zero": (frame(count=np.append(HERD[:-1], 0)), "2013.*zeros ="),
    "zeros in every class": (frame(a=HERD, b=HERD).mul(YEARS != 2000, axis=0).assign(year=YEARS), "2000.*zeros ="),
    "per cent errors": (frame(count=100 * HERD, se=15), "se_unit"),
    "errors of a small herd": (frame(count=walk(40), se=0.2), "se_unit"),
    "a code for no count": (frame(count=np.where(YEARS == 2000, 9999, HERD)), "missing ="),
    "day-first winters": (pd.DataFrame({"date": DATES.strftime("%d/%m/%Y"), "n": HERD}), "year_starts"),
    "a month column": (frame(year=DATES.year, month=DATES.month, n=HERD), "year_starts"),
}  # fmt: skip


@pytest.mark.parametrize("name", REFUSED)
def test_doubtful_tables_are_refused(name):
    table, message = REFUSED[name]
    with pytest.raises(bd.InputError, match=message):
        bd.read_census(table)


SAME = {
    "effort beside count": (frame(count=HERD, n=EFFORT), {}),
    "rain beside N": (frame(N=HERD, rainfall=RAIN, acorns=RAIN), {}),
    "N beside its density": (frame(N=HERD, density=HERD / 31), {}),
    "weather beside a species": (frame(elk=HERD, snow=RAIN, nao=np.cos(YEARS)), {}),
    "counts beside their logs": (frame(count=HERD, log_count=np.log(HERD)), {}),
    "ln": (frame(ln_N=np.log(HERD)), {}),
    "log10": (frame(**{"Abundance (log10)": np.log10(HERD)}), {}),
    "ln plus one": (frame(**{"ln(count+1)": np.log1p(HERD)}), {}),
    "stated logs": (frame(count=np.log2(HERD)), {"logged": 2}),
    "a log book": (frame(log_book=HERD), {}),
    "observers who change": (frame(count=HERD, counted_by=np.repeat(["Ann", "Bo"], 12)), {}),
    "an unnamed index": (pd.DataFrame({"count": HERD}, YEARS), {}),
    "an unnamed series": (pd.Series(HERD, YEARS), {}),
    "pasted three times": (pd.concat([frame(count=HERD)] * 3), {}),
    "partly pasted": (pd.concat([frame(count=HERD), frame(count=HERD).iloc[-4:]]), {}),
    "winters": (pd.DataFrame({"date": pd.to_datetime(WINTERS), "count": HERD}), {"year_starts": 9}),
    "spring dates": (pd.DataFrame({"date": [f"{y}-0{3 + y % 3}-15" for y in YEARS], "count": HERD}), {}),
    "parts of a class": (frame(M=HERD - 100, F=100, tents=RAIN), {"classes": {"adult": ["M", "F"]}}),
}


@pytest.mark.parametrize("name", SAME)
def test_sound_tables_give_the_counts_without_a_warning(name):
    table, options = SAME[name]
    census = bd.read_census(table, **options)
    np.testing.assert_allclose(census[["year", "count"]], np.column_stack([YEARS, HERD]))
    assert not census.attrs["index"] and "Warning" not in " ".join(census.attrs["notes"])


def test_years_as_a_csv_files_unnamed_first_column(tmp_path):
    pd.DataFrame({"count": HERD}, YEARS).to_csv(tmp_path / "census.csv")
    assert bd.read_census(tmp_path / "census.csv")["year"].tolist() == YEARS.tolist()


@pytest.mark.parametrize(
    ("header", "scale", "options", "is_index"),
    [
        ("CPUE", 1, {}, True),
        ("Count (per km2)", 1, {}, True),
        ("count", 0.0031, {}, True),
        ("estimate", 0.31, {}, False),
        ("count", 1, {"index": True}, True),
        ("density", 0.0031, {"index": False}, False),
    ],
)
def test_an_index_or_animals(header, scale, options, is_index):
    table = frame(**{header: HERD * scale})
    assert bd.read_census(table, **options).attrs["index"] is is_index
    if options.get("index"):
        assert not problem_of(two_classes(), census={"path": table, **options}).has_scale
    elif is_index:
        with pytest.raises(bd.InputError, match="index = false"):
            two_classes().fit({"path": table, **options})


def test_relative_errors_become_animals():
    for unit, written, factor in (("cv", 0.2, 0.2), ("percent", 20, 0.2), ("log", 0.2, np.expm1(0.04) ** 0.5)):
        np.testing.assert_allclose(bd.read_census(frame(count=HERD, se=written), se_unit=unit)["se"], factor * HERD)


def test_shocks_get_a_warning_and_are_kept():
    crash = frame(count=np.where(YEARS > 2001, HERD // 4, HERD), period=np.where(YEARS > 2001, "after", "before"))
    assert "crashes from" in bd.read_census(crash).attrs["notes"][-1]
    slip = frame(count=np.where(YEARS == 2001, HERD * 10, HERD))
    assert "row 12: the count in 2001" in bd.read_census(slip).attrs["notes"][-1]
    assert "1950" in bd.read_census(frame(count=HERD).replace({"year": {1990: 1950}})).attrs["notes"][-1]


@pytest.mark.statistics
def test_ordinary_series_are_never_refused_and_seldom_warned_of():
    warned = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        size = walk(rng.choice([8, 40, 3000]), seed, rng.uniform(0.03, 0.3)) + 1
        visits = pd.concat([frame(count=rng.poisson(size * rng.gamma(20, 0.05, 24))) for _ in range(1 + seed % 2)])
        table = visits.assign(sky=rng.choice(["clear", "cloud"], len(visits))) if seed % 2 == 0 else visits
        census = bd.read_census(table)
        assert len(census) == len(visits)
        warned += "Warning" in " ".join(census.attrs["notes"])
    assert warned <= 8


def test_a_near_miss_of_a_class_is_an_error_until_it_is_mapped():
    model = two_classes(observation={"error": "poisson"})
    for header in ("yuong", "Youngs", "juv", "age3"):
        with pytest.raises(bd.InputError, match=f'no class "{header}".*classes ='):
            model.fit(frame(adult=HERD, **{header: HERD // 2}))
    with pytest.raises(bd.InputError, match='"n" is far below the sum'):
        model.fit(frame(young=HERD, adult=2 * HERD, n=EFFORT))
    source = {"path": frame(Ad=HERD, juv=HERD // 2, voles=RAIN), "classes": {"adult": "Ad", "young": "juv"}}
    assert model._definition.sources.read(census=source).tables["census"]["count"].tolist()[:2] == [
        HERD[0],
        HERD[0] // 2,
    ]
    assert 'not used: "voles"' in notes(model, census=source)


def test_a_failed_cohort_is_real_but_adults_do_not_vanish_for_a_year():
    model, gap = two_classes(observation={"error": "poisson"}), YEARS != 2000
    assert "far from its neighbours" in notes(model, census=frame(young=HERD * gap, adult=2 * HERD))
    with pytest.raises(bd.InputError, match='"adult" is 0 in 2000'):
        notes(model, census=frame(young=HERD, adult=2 * HERD * gap))


@pytest.mark.parametrize("code", [-99, 999, -9, -1])
def test_codes_in_a_covariate(code):
    model = one_class(covariates={"depth": {"rates": ["f"]}})
    with pytest.raises(bd.InputError, match=f"is {code}, far from"):
        notes(model, census=frame(count=HERD, depth=np.where(YEARS % 9, RAIN / 40 + 20, code)))
    assert notes(model, census=frame(count=HERD, depth=np.resize([-1, 0, 3, 1, 2, 9, 5, 7, 4], 24))) == ""


def test_rate_tables_are_held_against_the_census():
    model, census = two_classes(), frame(count=HERD)
    young = frame(mothers=60, offspring=np.random.default_rng(1).poisson(26, 24))
    assert notes(model, census=census, fecundity=young) == ""
    assert "imply λ = 1.1" in notes(model, census=census, fecundity=young.assign(offspring=2 * young["offspring"]))
    assert "shares no year" in notes(model, census=census, fecundity=young.assign(year=YEARS - 30))
    assert (
        len(model._definition.sources.read(census=census, fecundity=pd.concat([young, young])).tables["fecundity"])
        == 24
    )
    broods = pd.DataFrame({"year": np.repeat(YEARS, 5), "mothers": 1, "offspring": np.resize([0, 0, 1, 0, 1], 120)})
    assert len(model._definition.sources.read(census=census, fecundity=broods).tables["fecundity"]) == 120
    for year in (2040, 1960):
        with pytest.raises(bd.InputError, match=f"row 24: the year {year}"):
            notes(model, census=census, fecundity=young.replace({"year": {2013: year}}))


def test_a_trajectory_that_cannot_follow_the_counts_is_flagged():
    model = one_class(0.8, 0.2, observation={"error": "lognormal"})
    fit = model.fit(series(np.rint(walk(50_000, sd=0.01) * 0.95 ** np.arange(24))), **QUICK)
    said = " ".join(fit.diagnostics.warnings)
    assert "fixed rates imply" in said and "does not follow" in said and "fitted λ" in said and "swallowed" in said


def test_millions_of_rows_are_refused_at_once(tmp_path):
    (tmp_path / "census.csv").write_text("year,count\n" + "2000,5\n" * 5_000_000)
    with pytest.raises(bd.InputError, match="5,000,001 rows"):
        bd.read_census(tmp_path / "census.csv")


def test_labels_decide_how_matrices_and_lists_pair_up():
    names = ["young", "middle", "adult"]
    survival = pd.DataFrame([[0.1, 0, 0], [0.4, 0.3, 0], [0, 0.4, 0.8]], names, names)
    births = pd.DataFrame([[0, 0.1, 0.5], [0, 0, 0], [0, 0, 0]], names, names)
    right = bd.LifeCycle.from_matrices(survival.to_numpy(), births.to_numpy(), names=names)
    assert bd.LifeCycle.from_matrices(survival, births.sort_index().sort_index(axis=1)) == right
    assert bd.LifeCycle.from_matrices(survival.sort_index(), births.sort_index(axis=1)) == right
    assert bd.LifeCycle.from_matrices(survival.sort_index(axis=1), births, names=names) == right
    with pytest.raises(bd.InputError, match="same labels"):
        bd.LifeCycle.from_matrices(survival, births.rename(index=str.upper, columns=str.upper))
    lives, young = pd.Series([0.5, 0.7, 0.8], names), pd.Series([0, 0.1, 0.5], names)
    assert bd.LifeCycle.leslie(lives.sort_index(), young) == bd.LifeCycle.leslie([0.5, 0.7, 0.8], [0, 0.1, 0.5])
    switching = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]])
    shared = {"survival": 0.8, "first_litter": [0.5, 0.5], "young_survival": 0.3}
    assert bd.LifeCycle.by_offspring_number(
        3, transitions=switching.iloc[::-1], **shared
    ) == bd.LifeCycle.by_offspring_number(3, transitions=switching.to_numpy(), **shared)
