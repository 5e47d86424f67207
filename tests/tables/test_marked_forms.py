"""The same marked animals, in the forms that people keep them."""

# ruff: noqa: E501 (a case a line)

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.tables.support import CELLS, CLEAN, OCCASIONS, RNG, SEEN, advice, draw, m_array, meaning, read, said

RINGS, ARRAY, START = CLEAN["rings"], CLEAN["dead"], {"first_year": 1994}
FOUND, RELEASED = CELLS[:, :-1].sum(axis=1), CELLS.sum(axis=1)
BODY = ARRAY.drop(columns="never")
MARKS = [f"B{7000 + i}" for i in range(len(SEEN))]
STRINGS = pd.Series(["".join(map(str, row)) for row in SEEN], name="ch")
DISTINCT = RINGS.value_counts(sort=False).reset_index(name="x")
AS_R = pd.DataFrame(CELLS, [f"Y{i}" for i in range(1, 7)], [*(f"Y{i}" for i in range(2, 8)), "never"])
BRED = SEEN * (RNG.random(SEEN.shape) < 0.9)


def first(rows, **columns):
    return pd.concat([pd.DataFrame(columns, rows.index), rows], axis=1)


def family(stem, values):
    return pd.DataFrame(values, columns=[stem + year for year in OCCASIONS])


def with_footer(rows, name):
    return pd.concat([rows, pd.DataFrame([[name, *rows.iloc[:, 1:].sum()]], columns=rows.columns)], ignore_index=True)


def saved(tmp_path, source):
    if not isinstance(source, str):
        return source
    path = tmp_path / ("rings.inp" if ";" in source else "rings.csv")
    path.write_text(source)
    return path


ARRAYS = {
    "write.csv": (AS_R.to_csv(), START),
    "write.table": (AS_R.to_csv(sep=" ", index_label=False), START),
    "no row names": (AS_R.to_csv(index=False), START),
    "named dimensions": (AS_R.rename_axis("released").to_csv(), START),
    "a bare matrix": (pd.DataFrame(CELLS, range(1, 7), [f"V{i}" for i in range(1, 8)]).to_csv(), START),
    "a bare matrix with no row names": (pd.DataFrame(CELLS, columns=[f"V{i}" for i in range(1, 8)]).to_csv(index=False), START),
    "Burnham's notation": (BODY.assign(**{"R(i)": RELEASED, "r(i)": FOUND}), {}),
    "a total of releases": (BODY.assign(Total=RELEASED), {}),
    "both totals": (ARRAY.assign(Total=RELEASED, Recaptured=FOUND), {}),
    "a total beside never": (ARRAY.assign(Total=FOUND), {}),
    "long headers": (first(BODY, **{"No. banded": RELEASED}).assign(Sum=FOUND).rename(columns={"year": "Year banded"}), {}),
    "N and a total": (BODY.assign(N=RELEASED, total=FOUND), {}),
    "a footer": (with_footer(BODY.assign(released=RELEASED), "Total"), {}),
    "column sums": (with_footer(ARRAY, "m(j)"), {}),
    "columns in any order": (ARRAY[["year", "never", *OCCASIONS[:0:-1]]], {}),
}  # fmt: skip


@pytest.mark.parametrize("name", ARRAYS)
def test_m_arrays(name, tmp_path):
    source, options = ARRAYS[name]
    assert meaning("rings", saved(tmp_path, source), **options) == meaning("rings", ARRAY)


def test_a_banding_table_is_dated_by_its_seasons():
    seasons = BODY.set_axis(["year", *(f"{y}-{(int(y) + 1) % 100:02}" for y in OCCASIONS[:-1])], axis=1)
    seasons = seasons.assign(banded=RELEASED)
    assert meaning("dead", seasons) == meaning("dead", ARRAY)
    with pytest.raises(bd.InputError, match="before marking") as refusal:
        read("rings", seasons)
    assert meaning("rings", seasons, **advice(str(refusal.value))[0]) == meaning("rings", ARRAY)


HISTORIES = {
    "shuffled years": RINGS[[OCCASIONS[i] for i in (3, 0, 6, 1, 2, 5, 4)]],
    "a covariate before": pd.concat([family("adult", np.maximum.accumulate(SEEN, axis=1)), RINGS], axis=1),
    "breeding before": pd.concat([family("bred_", BRED), family("y", SEEN)], axis=1),
    "masses between": pd.concat([family("w", SEEN * 19.5), RINGS], axis=1).iloc[:, np.arange(14).reshape(2, 7).T.ravel()],
    "times caught": first(RINGS, band=MARKS).assign(freq=SEEN.sum(axis=1)),
    "times caught, without marks": RINGS.assign(frequency=SEEN.sum(axis=1)),
    "a number of captures": RINGS.assign(n=SEEN.sum(axis=1)),
    "a year and a total": first(RINGS, year=1994 + SEEN.argmax(axis=1)).assign(total=SEEN.sum(axis=1)),
    "measurements": RINGS.assign(wing=draw(60, 200, len(SEEN)), fat=draw(0, 6, len(SEEN)), nest_id=np.arange(len(SEEN)) // 2),
    "ring colours": first(RINGS, ring=MARKS, ring_colour=RNG.choice(list("abcdefghijkl"), len(SEEN))),
    "a length first": first(RINGS, svl=draw(100, 900, len(SEEN))),
    "other things of rings": first(RINGS, id=MARKS, mate_ring=RNG.choice(MARKS, len(SEEN)), ring_size=draw(10, 30, len(SEEN))),
    "a footer": with_footer(first(RINGS, id=MARKS), "Total"),
    "frequencies": DISTINCT.rename(columns={"x": "freq"}),
    "numbered frequencies": first(DISTINCT.rename(columns={"x": "freq"}), id=DISTINCT.index + 1),
}  # fmt: skip


@pytest.mark.parametrize("name", HISTORIES)
def test_histories(name):
    assert meaning("rings", HISTORIES[name]) == meaning("rings", RINGS)
    assert "Warning" not in said("rings", HISTORIES[name])


VISITS = (SEEN[:, :, None] * np.eye(3, dtype=int)[draw(0, 3, SEEN.shape)]).reshape(len(SEEN), -1)
DATES = [f"{year}-0{month}-15" for year in OCCASIONS for month in (4, 5, 6)]
FOLLOWED = {
    "a frequency by any name": (DISTINCT.rename(columns={"x": "Anzahl"}), {}, '"Anzahl"', RINGS),
    "a weight": (DISTINCT.rename(columns={"x": "weight"}), {}, '"weight"', RINGS),
    "a number of birds": (STRINGS.value_counts().reset_index(name="n_birds"), START, '"n_birds"', RINGS),
    "two families": (pd.concat([family("live", SEEN), family("bred", BRED)], axis=1), {}, "live1994.*bred1994", RINGS),
    "dated visits": (pd.DataFrame(VISITS, columns=DATES), {}, "visits within years", RINGS),
    "intervals in a comment": (
        f"/* Time intervals: {', '.join('001' * 7)[:-3]} */\n" + "".join(f"{''.join(map(str, x))} 1;\n" for x in VISITS),
        START, "intervals", RINGS,
    ),
    "an unknown margin": (BODY.assign(Anzahl=RELEASED), {}, '"Anzahl"', ARRAY),
}  # fmt: skip


@pytest.mark.parametrize("name", FOLLOWED)
def test_it_is_refused_and_the_first_advice_gives_the_clean_table(name, tmp_path):
    source, options, cause, clean = FOLLOWED[name]
    with pytest.raises(bd.InputError, match=cause) as refusal:
        read("rings", source := saved(tmp_path, source), **options)
    options = options | advice(str(refusal.value))[0]
    assert meaning("rings", source, **options) == meaning("rings", clean)
    assert "Warning" not in said("rings", source, **options)


def cohort_table():
    cohorts = [SEEN[SEEN.argmax(axis=1) == t] for t in range(6)]
    cells = np.triu([cohort.sum(axis=0) for cohort in cohorts], 1)[:, 1:]
    again = [np.sum(cohort.sum(axis=1) > 1) for cohort in cohorts]
    return BODY.assign(**dict(zip(OCCASIONS[1:], cells.T, strict=True)), Marked=list(map(len, cohorts)), Seen=again)


TWICE = [*range(len(SEEN)), 5, 9]
KNOWN_FATES = "".join(f"{('10' * years + '11' + '00' * 4)[:10]} 9;\n" for years in range(6))


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (cohort_table(), {}, "by cohort"),
        (BODY.assign(released=FOUND), {}, "every animal is found again"),
        (BODY.assign(Total=FOUND), {}, "no never column"),
        (ARRAY.assign(Total=FOUND + (ARRAY["year"] == 1996)), {}, 'row 3: "Total" is the number found again'),
        (first(RINGS, BandNumber=MARKS).iloc[TWICE].reset_index(drop=True), {}, '"B7005" is repeated'),
        (RINGS.assign(Kennung=MARKS).iloc[TWICE].reset_index(drop=True), {}, '"B7005" is repeated'),
        (first(RINGS, id=RINGS.index, ringno=np.arange(len(SEEN)) // 2), {}, '"0" is repeated'),
        (first(RINGS, ring=MARKS).assign(freq=SEEN.sum(axis=1) + draw(0, 3, len(SEEN))), {}, 'is "freq" the number'),
        (first(RINGS, colour_code=MARKS).iloc[TWICE].reset_index(drop=True), {}, '"B7005" is repeated'),
        (RINGS.assign(Kennung=RINGS.index + 101).iloc[TWICE].reset_index(drop=True), {}, '"106" is repeated'),
        (RINGS.assign(frequency=150_000 + 3 * RINGS.index), {}, 'is "frequency" the number'),
        (RINGS.assign(dead_on_capture=1 * (RINGS.index == 7)), {}, "row 8.*frequency of -1"),
        (RINGS.add_suffix("_seen"), {}, "no header that names its occasions"),
        (RINGS.rename(columns={"1994": "pilot"}), {}, '"pilot" looks like one more occasion'),
        (RINGS.rename(columns={"2000": "2000*"}), {}, "2000.*one more occasion"),
        (KNOWN_FATES, START, "live-dead pairs"),
        ("1010 4 31;\n1100 0 27;\n0110 2 25;\n", START, "groups"),
        ("1010 1 0;\n1100 1 1;\n1010 0 1;\n0110 1 1;\n", START, "groups"),
        ("1101 1;\n" + "/* " * 30_000, START, "line 2: a comment is never closed"),
        ("1" + "01" * 3000 + " 1;", {"first_year": 1000}, "6,001 occasions"),
        ("11 1;" * 1_000_001, START, "1,000,001 rows"),
        (STRINGS.to_frame(), {"occasions": [1994, 1995]}, "each of the 7 occasions"),
        (RINGS, {"dated_by": "start"}, "for an m-array"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals(source, options, cause, tmp_path):
    with pytest.raises(bd.InputError, match=cause):
        read("rings", saved(tmp_path, source), **options)


def test_visits_show_in_the_captures_themselves():
    rng = np.random.default_rng(1)
    since = np.arange(6) - rng.integers(0, 6, (500, 1))
    alive = ((since >= 0) & (since < rng.geometric(0.4, (500, 1)))).repeat(3, axis=1)
    seen = 1 * (alive & (rng.random(alive.shape) < 0.45))
    strings = pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen if row.any()]})
    warning = next(note for note in read("rings", strings, **START).notes if "blocks of 3" in note)
    by_year = pd.DataFrame(seen.reshape(500, 6, 3).max(axis=2), columns=OCCASIONS[:6])
    assert meaning("rings", strings, **START, **advice(warning)[0]) == meaning("rings", by_year)


def test_dates_of_occasions_in_a_model_file(tmp_path):
    (tmp_path / "rings.inp").write_text("1101 3;\n0110 2;\n1000 4;\n0011 1;\n")
    (tmp_path / "model.toml").write_text(
        '[data]\nx = { path = "rings.inp", occasions = [2001-11-02, 2002-02-01, 2002-12-05, 2005-01-09], year_starts = 7 }\n'
        '[life_cycle.classes]\nadult = { survival = "s", to = "adult" }\n'
        '[recaptures.x]\nmarked_as = "adult"\ndetection = "p"\n'
    )
    model = bd.load_model(tmp_path / "model.toml")
    assert (
        "2001 to 2004. No effort in 2003." in model._definition.sources.read().reading[0]
        and '"2001-11-02"' in model.to_toml()
    )


def test_the_simulated_m_array_is_that_of_its_histories():
    assert m_array(np.array([[1, 0, 1], [1, 1, 0], [0, 1, 1]])).tolist() == [[1, 1, 0], [0, 1, 1]]
