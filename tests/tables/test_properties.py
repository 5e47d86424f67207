"""Changes that keep a table's meaning give the same reading, or a refusal. Seeded, over every kind of table."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.tables.layout.vocabulary import SYNONYMS
from tests.tables.support import CLEAN, KINDS, meaning, read

TALLIES = ["harvest", "cull", "releases", "survival", "fecundity", "herd", "nests", "collars", "broods"]
pytestmark = pytest.mark.filterwarnings("error")


def unchanged_or_refused(kind, variants):
    """The share that was read."""
    clean, readings = meaning(kind, CLEAN[kind]), 0
    for rows in variants:
        with contextlib.suppress(bd.InputError):
            assert meaning(kind, rows) == clean, rows.head(8).to_string()
            readings += 1
    return readings / len(variants)


@pytest.mark.parametrize("kind", KINDS)
def test_the_order_of_rows_and_columns(kind):
    rng, rows = np.random.default_rng(1), CLEAN[kind]
    shuffled = [rows.iloc[rng.permutation(len(rows)), rng.permutation(rows.shape[1])] for _ in range(3)]
    assert unchanged_or_refused(kind, [x.reset_index(drop=True) for x in shuffled]) == 1


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "rings"])
def test_synonyms(kind):
    rng, rows = np.random.default_rng(2), CLEAN[kind]
    cases = (str.lower, str.upper, str.title)

    def synonym(header):
        names = [x for x in SYNONYMS.get(header, header).split() if (kind, x) != ("individuals", "age")]  # a role there
        return cases[rng.integers(3)](str(rng.choice(names)))

    assert unchanged_or_refused(kind, [rows.rename(columns=synonym) for _ in range(6)]) >= 0.5


@pytest.mark.parametrize("kind", TALLIES)
def test_subtotals_under_any_name(kind):
    rng, rows = np.random.default_rng(3), CLEAN[kind]
    keys = [c for c in rows if c in ("year", "class")]
    sums, variants = rows.groupby(keys, as_index=False).sum(), []
    numbers = sums.columns.drop(keys)
    for name in ("Total", "all", "Summe", "Yhteensä", ""):
        part = sums.assign(**{c: np.floor(sums[c] * 0.4).astype(int) for c in numbers})
        rest = sums.assign(**{c: sums[c] - part[c] for c in numbers})
        stacked = pd.concat([part.assign(side="east"), rest.assign(side="west"), sums.assign(side=name)])
        variants.append(stacked.iloc[rng.permutation(len(stacked))].reset_index(drop=True))
    assert unchanged_or_refused(kind, variants) >= 0.6


SAVED = {
    "semicolons": lambda rows: rows.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "Unicode text": lambda rows: rows.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "titles": lambda rows: f"Étude des oiseaux\n\n{rows.to_csv(index=False)}".encode("utf-8-sig"),
    "empty rows": lambda rows: rows.to_csv(index=False).replace("\n", f"\n{',' * (rows.shape[1] - 1)}\n", 3).encode(),
    "R": lambda rows: rows.set_axis(range(1, len(rows) + 1)).to_csv(quoting=2).encode(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_files_as_people_save_them(kind, tmp_path):
    clean = meaning(kind, CLEAN[kind])
    for name, saved in SAVED.items():
        (tmp_path / "table.csv").write_bytes(saved(CLEAN[kind]))
        assert meaning(kind, tmp_path / "table.csv") == clean, name
    CLEAN[kind].to_excel(tmp_path / "table.xlsx", index=False, startrow=2, startcol=1)
    assert meaning(kind, tmp_path / "table.xlsx") == clean


def damaged(rows, rng):
    """Cut short, or with a column that is empty, constant, extreme or unexplained."""
    rows = rows.head(rng.choice([0, 1, 2, 7, 400, 400])).astype(object)
    for header in rng.choice([*rows, "effort", "n", "month", "weight", "se", "freq", "kind"], 2):
        cells = [[""], [0], [1], [0, 1], ["", 3], [1e12, 2], ["Total", "a"], [-1, 0.5], range(40)][rng.integers(9)]
        rows[str(header)] = np.array(cells, dtype=object)[rng.integers(len(cells), size=len(rows))]
    return rows


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_tables_raise_no_warning_and_no_other_error(kind):
    rng, model = np.random.default_rng(4), KINDS[kind][0]
    for _ in range(12):
        with contextlib.suppress(bd.InputError):
            model._definition.screened(read(kind, damaged(CLEAN[kind], rng)))
