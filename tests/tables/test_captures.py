"""A row for each capture gives the histories that were meant, or stops with the line that does."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import cjs, dynamics_of, log_likelihood

MET = np.random.default_rng(1).random((60, 7)) < 0.4
GRID = pd.DataFrame([(f"AB{i}", 2001 + t, int(x)) for (i, t), x in np.ndenumerate(MET)], columns=["ring", "year", "x"])
CAPTURES = GRID.query("x == 1").drop(columns="x").reset_index(drop=True)
DEATHS = CAPTURES.groupby("ring", as_index=False).last().query("year < 2007").assign(year=2007).iloc[:9]


def likelihood(table, **options):
    source = {"path": table, "columns": {"id": "ring", "year": "year"}, **options}
    return log_likelihood(dynamics_of(cjs(), rings=source), phi=0.7, p=0.6)


@pytest.mark.parametrize(
    "table",
    [
        CAPTURES.assign(ring=CAPTURES["ring"].mask(CAPTURES.index % 5 == 0, CAPTURES["ring"].str.replace("AB", "ab "))),
        pd.concat([CAPTURES, CAPTURES.iloc[:20].assign(ring="Unringed")]),
        CAPTURES.assign(breeding=np.arange(len(CAPTURES)) % 2, fate=np.where(CAPTURES["ring"] < "AB3", "dead", "lost")),
    ],
)
def test_it_reads_as_the_clean_list(table):
    assert likelihood(table) == pytest.approx(likelihood(CAPTURES))


@pytest.mark.parametrize(
    "table",
    [
        GRID,
        GRID.rename(columns={"x": "seen"}).query("seen == 1 or year < 2004"),
        pd.concat([CAPTURES.assign(status="alive"), DEATHS.assign(status="found dead")]),
        pd.concat([CAPTURES.assign(dead=0), DEATHS.assign(dead=1)]),
    ],
)
def test_rows_that_are_no_live_encounter_are_refused_and_then_left_out(table):
    with pytest.raises(bd.InputError, match="each row is read as") as error:
        likelihood(table)
    line = re.search(r"select = \{.*?\}", str(error.value))[0]
    assert likelihood(table, **tomllib.loads(line)) == pytest.approx(likelihood(CAPTURES))


def test_a_file_of_words_and_dates_is_not_split_at_a_remark(tmp_path):
    table = CAPTURES.assign(year=CAPTURES["year"].astype(str) + "-06-15", remark="")
    table.loc[3, "remark"] = "thin; ring worn"
    table.to_csv(tmp_path / "rings.csv", index=False)
    assert likelihood(tmp_path / "rings.csv") == pytest.approx(likelihood(CAPTURES))


def test_case_tells_codes_of_colours_apart():
    codes = {ring: "".join("rR"[int(bit)] for bit in f"{k:06b}") for k, ring in enumerate(CAPTURES["ring"].unique())}
    assert likelihood(CAPTURES.replace(codes)) == pytest.approx(likelihood(CAPTURES))


def test_a_mistyped_year_is_refused():
    table = CAPTURES.assign(year=CAPTURES["year"].mask(CAPTURES.index == 7, 2020))
    with pytest.raises(bd.InputError, match=r"row 8: the year 2020 .* lone_years = \[2020\]"):
        likelihood(table)
    assert np.isfinite(likelihood(table, lone_years=[2020]))
