"""Simulated tables that are easy to misread, with right values worked out apart from the product."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import FAULTS, QUICK
from tests.tables.support import advice

READING = FAULTS / "reading"


def model_of(name):
    return bd.load_model(READING / name / "model.toml")


def checked(model, **tables):
    problem = model._definition.screened(model._definition.sources.read(**tables))
    return " ".join([*problem.reading, *problem.notes])


def refusal(model, **tables):
    with pytest.raises(bd.InputError) as error:
        checked(model, **tables)
    return str(error.value)


def followed(model, table):
    """That table, with the first option that its refusal offers."""
    return {table: {**model._definition.sources.stated()[table], **advice(refusal(model))[0]}}


def assert_right(model, quantity, right, sd, **tables):
    """Within half an sd, which leaves room for the prior, and not surer than the data allow."""
    assert "Warning" not in checked(model, **tables)
    row = model.fit(**tables, **QUICK).summary().loc[quantity]
    assert row["median"] == pytest.approx(right, abs=sd / 2)
    assert row["sd"] > 0.6 * sd


@pytest.mark.parametrize(
    ("name", "quantity", "right", "sd"),
    [
        ("bags_as_duplicates", "s", 0.151, 0.005),
        ("banding_table", "rate[s]", 0.623, 0.014),
        ("covariate_as_history", "rate[s]", 0.659, 0.026),
        ("effort_changes", "s", -0.042, 0.007),
        ("harvest_subtotals", "s", 0.120, 0.005),
        ("m_array_from_r", "rate[s]", 0.659, 0.026),
        ("m_array_total", "rate[s]", 0.659, 0.026),
        ("nests_as_duplicates", "rate[q]", 0.829, 0.015),
        ("sample_year_header", "rate[f]", 1.163, 0.112),
        ("times_caught", "rate[s]", 0.659, 0.026),
        ("years_out_of_order", "rate[s]", 0.659, 0.026),
    ],
)
def test_it_is_read_as_it_stands(name, quantity, right, sd):
    assert_right(model_of(name), quantity, right, sd)


@pytest.mark.parametrize(
    ("name", "table", "facts", "quantity", "right", "sd"),
    [
        ("frequency_header", "rings", ['"nind"', "frequency"], "rate[s]", 0.659, 0.026),
        ("hunters_as_harvest", "removals", ['"n"', '"harvest"'], "s", 0.120, 0.005),
        ("mixed_estimates", "reports", ['"Parameter"', "select"], "rate[s]", 0.857, 0.009),
        ("monthly_survival", "survival", ['"month"'], "rate[s]", 0.834, 0.020),
        ("visits_within_years", "rings", ["intervals"], "rate[s]", 0.597, 0.032),
    ],
)
def test_its_refusal_leads_to_the_right_value(name, table, facts, quantity, right, sd):
    model = model_of(name)
    assert [fact for fact in facts if fact not in refusal(model)] == []
    assert_right(model, quantity, right, sd, **followed(model, table))


def test_a_repeated_ring():
    model = model_of("repeated_ring")
    assert '"K100" is repeated' in refusal(model)
    joined = pd.read_csv(READING / "repeated_ring" / "rings.csv").groupby("ring_no", as_index=False).max()
    assert_right(model, "rate[p]", 0.470, 0.035, rings=joined)


def test_known_fates():
    assert "live-dead pairs" in refusal(model_of("known_fate_inp"))
    lines = (READING / "known_fate_inp" / "collars.inp").read_text("utf-8").splitlines()[1:]
    digits = np.array([list(line.split()[-2]) for line in lines], dtype=int).sum(axis=0)
    table = pd.DataFrame({"year": range(2001, 2007), "at_risk": digits[::2], "survived": digits[::2] - digits[1::2]})
    model = bd.StructuredModel({"classes": {"adult": {"survival": "s", "to": "adult", "fecundity": 0.2}}})
    assert_right(model, "rate[s]", 0.673, 0.026, survival=table)


def test_absent_years_of_a_harvest():
    model = model_of("harvest_years_absent")
    assert "Warning: harvest.csv: there is no row for 2006, 2007, 2008, 2009, 2013, 2014" in checked(model)
    full = pd.read_csv(READING / "hunters_as_harvest" / "harvest.csv")
    assert_right(model, "s", 0.120, 0.005, removals=full[["year", "harvest"]])


def test_a_row_for_each_brood():
    model, young = model_of("row_per_brood"), pd.read_csv(READING / "row_per_brood" / "broods.csv")["fledglings"]
    assert "150 poisson samples" in checked(model)
    assert_right(model, "rate[f]", young.mean(), np.sqrt(young.mean() / 150))


def test_effort_multiplies_the_mean_of_whole_counts():
    model = bd.ReproductiveValueModel(surveys={"transects": {"scale": {}, "error": "poisson"}})
    assert_right(model, "s", -0.042, 0.007, transects=READING / "effort_changes" / "counts.csv")


def test_a_true_zero():
    model = model_of("zero_count_advice")
    assert advice(refusal(model))[0] == {"error": "negative-binomial"}
    counted = bd.ReproductiveValueModel(observation=advice(refusal(model))[0])
    assert "Warning" not in checked(counted, census=READING / "zero_count_advice" / "census.csv")


def test_a_zero_frequency():
    model = model_of("inp_zero_frequency")
    assert "5 as adult" in checked(model, **followed(model, "rings"))


@pytest.mark.parametrize(
    ("file", "status", "said", "unsaid"),
    [
        ("advice_already_followed/model.toml", 0, "no offspring in 2003", "recruits ="),
        ("cohort_table/model.toml", 2, "a table by cohort", "Warning"),
        ("dead_animal_returns/model.toml", 2, "animal 36 has survived = 0", "`to`"),
        ("half_territories/model.toml", 0, "18 counts", "Warning"),
        ("index_base_100/model.toml", 0, "read as an index", "Warning"),
        ("inp_code_two/model.toml", 2, "a 2 for a live sighting", "recoveries,"),
        ("inp_dot/model.toml", 0, "192 as adult", "dropped"),
        ("one_file_two_tables/model.toml", 0, "10 poisson samples", "not used"),
        ("post_breeding_sample_year/model.toml", 0, "of the young counted in t + 1", "not used"),
        ("ratios_as_animals/census.csv", 0, 'not used: "F_ratio"', "Warning"),
        ("workbook_advice/census.xlsx", 0, "cells under no header", "separator"),
    ],
)
def test_what_check_says(file, status, said, unsaid, run):
    printed = " ".join(" ".join(run("check", READING / file, status=status)).split())
    assert said in printed and unsaid not in printed


def test_an_empty_class_names_its_column(run):
    command = ("check", READING / "class_is_empty" / "records.csv", "--column", "count=pop_size")
    assert "--ignore age" in run(*command, status=2).err
    assert 'ignore = ["id"]' in " ".join(run(*command, "--ignore", "age", status=2).err.split())
    assert "read as animals" in run(*command, "--ignore", "age", "id").out


@pytest.mark.parametrize(
    ("text", "times", "cause"),
    [
        ("1101001 1;\n", 1_100_000, "1,100,000 rows"),
        ("/* ", 30_000, "never closed"),
        (f"1{'01' * 3000} 1;", 1, "limit"),
    ],
    ids=["rows", "comments", "span"],
)
def test_the_limits_of_a_mark_file(text, times, cause, tmp_path):
    (tmp_path / "rings.inp").write_text(text * times)
    assert cause in refusal(bd.load_model(READING / "inp_limits" / "model.toml", data=tmp_path))


def test_life_tables():
    with pytest.raises(bd.InputError, match="ages must be whole years"):
        bd.LifeCycle.from_life_table(READING / "life_table_messages" / "half_years.csv")
    textbook = READING / "life_table_messages" / "textbook.csv"
    other = pd.read_csv(textbook).rename(columns={"b(x)": "eggs"})
    with pytest.raises(bd.InputError, match=r'from_life_table\({"path": \.\.\., "columns": { ?"fecundity": '):
        bd.LifeCycle.from_life_table(other)
    named = bd.LifeCycle.from_life_table({"path": other, "columns": {"fecundity": "eggs"}})
    assert named == bd.LifeCycle.from_life_table(textbook)
