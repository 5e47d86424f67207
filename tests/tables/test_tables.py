"""Files as ecologists save them."""

import datetime
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.files import csv_text
from tests.support import two_classes

CLEAN = [(1998, "adult", 1200), (1998, "young", 0), (1999, "adult", 35.5), (2001, "young", 7)]
LONG = "year,class,count\n1998,adult,1200\n1998,young,0\n1999,adult,35.5\n1999,young,\n2001,young,7\n"


@pytest.fixture
def read(tmp_path):
    def cells(content, **options):
        (tmp_path / "census.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return list(bd.read_census(tmp_path / "census.csv", **options).itertuples(index=False, name=None))

    return cells


SAME = {
    "clean": LONG,
    "marked": LONG.encode("utf-8-sig"),
    "utf-16": LONG.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": LONG.encode("utf-16-be"),
    "old Mac line ends": LONG.replace("\n", "\r"),
    "doubled line ends": LONG.replace("\n", "\r\r\n"),
    "decimal commas": LONG.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "declared separator": "sep=;\n" + LONG.replace(",", ";"),
    "thousands": LONG.replace("1200", '"1,200"'),
    "narrow spaces": LONG.replace("1200", "1\u202f200"),
    "spaces": LONG.replace(",\n", ",NA\n").replace(",", "   "),
    "titles": 'Herons, 1998-2001\nYear,started\n# a "comment\n\n' + LONG + "\n,,\n# end",
    "trailing columns": LONG.replace("\n", ",,\n"),
    "synonyms": LONG.replace("year,class,count", " Census Year ,AGE_CLASS,Count (pairs)"),
    "seasons": LONG.replace("1998", "1998/99").replace("1999,", "1999/2000,").replace("2001", "2001-02"),
    "dates": LONG.replace("1998", "1998-05-01").replace("1999", "03/06/1999").replace("2001", "4 May 2001"),
    "float years": LONG.replace("1998", "1998.0"),
    "mixed case": LONG.replace("1999,young,", "1999,Young,N/A"),
    "wide": "year,young,adult\n2001,7,-\n1998,0,1200\n1999,.,35.5\n2000,NaN,\n",
    "wide with a total": "year,young,adult,Total,notes\n1998,0,1200,1200,wet\n1999,,35.5,35.5,\n2001,7,,,\n",
    "across": "stage,1998,1999,2001\nadult,1200,35.5,\nyoung,0,,7\n",
    "across from R": '"","X1998","X1999","X2001"\n"adult",1200,35.5,NA\n"young",0,NA,7\n',
    "write.csv": '"","year","young","adult"\n"1",1998,0,1200\n"2",1999,NA,35.5\n"3",2001,7,NA\n',
    "write.table": '"year" "young" "adult"\n"1" 1998 0 1200\n"2" 1999 NA 35.5\n"3" 2001 7 NA\n',
    "years as row names": '"young" "adult"\n"1998" 0 1200\n"1999" NA 35.5\n"2001" 7 NA\n',
    "one site": LONG.replace("\n", ",north\n").replace("count,north", "count,site"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_reads_as_the_clean_file(read, form):
    assert read(SAME[form]) == CLEAN


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_class_names_survive(read, encoding):
    cells = read("year,1,5+,Ad.,Ålder 1,Größe\n2000,1,2,3,4,5\n2001,1,2,3,4,5\n".encode(encoding))
    assert {name: count for _, name, count in cells} == {"1": 1, "5+": 2, "Ad.": 3, "Ålder 1": 4, "Größe": 5}


def test_frames_and_arrays_are_read_and_left_unchanged():
    long = pd.DataFrame(CLEAN, columns=["year", "class", "count"])
    wide = long.pivot(index="year", columns="class", values="count")
    array = long.set_index(["year", "class"])["count"].to_xarray()
    dated = wide.set_axis(pd.to_datetime(wide.index.astype(str)).rename(None))
    for source in (
        long,
        long.iloc[::-1],
        wide,
        wide.T,
        wide.rename_axis(None),
        wide.convert_dtypes(),
        dated,
        array,
        array.T,
    ):
        before = source.copy(deep=True)
        assert list(bd.read_census(source).itertuples(index=False, name=None)) == CLEAN
        assert source.equals(before)


def test_text_in_a_cell_with_an_ambiguous_mark_is_refused():
    with pytest.raises(bd.InputError, match="ambiguous"):
        bd.read_census(pd.DataFrame({"year": [2000, 2001], "count": ["1.200", 980]}))


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "census.xlsx"
    book.active.append(["Read me first"])
    north = book.create_sheet("north")
    for row in [("Title",), (), ("Date", "Class", "Count"), *[(datetime.date(y, 5, 1), c, n) for y, c, n in CLEAN]]:
        north.append(row)
    book.save(path)
    assert list(bd.read_census(path).itertuples(index=False, name=None)) == CLEAN
    book.copy_worksheet(north)["C4"] = "=600*2"
    book.save(path)
    with pytest.raises(bd.InputError, match="Choose one with sheet"):
        bd.read_census(path)
    with pytest.raises(bd.InputError, match=r"row 4: the formula =600\*2 has no stored result"):
        bd.read_census(path, sheet="north Copy")
    assert len(bd.read_census(path, sheet="north")) == 4
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(bd.InputError, match="not a readable xlsx"):
        bd.read_census(path)


def test_repeated_surveys_are_kept_and_sites_are_chosen(read):
    assert read("year,count\n2000,5\n2000,7\n2001,6\n") == [(2000, "total", 5), (2000, "total", 7), (2001, "total", 6)]
    assert read("year,site,count\n2000,a,5\n2000,b,7\n", select={"site": "b"}) == [(2000, "total", 7)]


def test_a_total_adds_only_what_its_classes_lack(read):
    assert read("year,a,b,total\n2000,1,2,3\n2001,2,2,4\n2002,,2,9\n")[-2:] == [(2002, "a", 7), (2002, "b", 2)]
    assert (2000, "total", 5) in read("year,a,b,total\n2000,1,2,5\n2001,2,2,3\n")  # a separate survey


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG.replace("35.5", "-4"), 'line 4: the count for "adult" in 1999 is -4.*cannot be negative'),
        (LONG.replace("35.5", "-9999"), "line 4.*code for a missing value"),
        (LONG.replace("35.5", "ca. 30"), "line 4.*not a number"),
        (LONG.replace("35.5", "inf"), "line 4.*not a number"),
        (LONG.replace("1200", "1,200"), "line 2: 4 cells under 3 headers"),
        (LONG.replace("2001", "20003"), 'line 6: "20003" is not a year'),
        (LONG.replace("2001", "2901"), "line 6: the year 2901.*mistyped"),
        (LONG.replace("1998,young", ",young"), "line 3.*not a year"),
        (LONG.replace("1998,young", "1998,"), "line 3: the class is empty"),
        (LONG.replace("1998,adult", '1998,"adult'), "line 2.*quotation mark"),
        ("year,count\n98,5\n99,6\n00,7\n", "Write years in full"),
        ("year;count\n2000;1.200\n2001;950\n", "line 2.*ambiguous.*decimal"),
        ("year\tcount\n2000\t1,200\n2001\t950\n", "line 2.*ambiguous.*decimal"),
        ("year,count\n2000,1.200\n2001,13.400\n", "line 2.*ambiguous.*decimal"),
        ("year,Ålder,Größe\n2000,1,2\n".encode("mac_roman"), "encoding"),
        ("year a b\n2000 1 2\n2001 3\n", "line 3: 2 cells under 3 headers"),
        ("year,sex,count\n2000,f,5\n2000,m,7\n", 'line 3: the column "sex" mixes'),
        ("year,island,count\n2000,a,5\n2000,b,7\n2001,a,5\n2001,b,7\n", 'the column "island" mixes'),
        ("year,a,b,total\n2000,1,2,3\n2001,2,2,4\n2002,1,2,9\n", "line 4.*add up to 3"),
        ("year,count,count\n2000,1,2\n", "several count columns"),
        ("year,a,a\n2000,1,2\n", "same one as another"),
        ("year,count\n", "holds no counts"),
        ("", "is empty"),
        (b"\xd0\xcf\x11\xe0abc", "Save it as xlsx"),
        (bytes(range(256)), "not a text file|its encoding"),
    ],
)
def test_bad_files_name_the_cause(read, content, message):
    with pytest.raises(bd.InputError, match=message):
        read(content)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as huge:
        huge.truncate(10**9)
    tracemalloc.start()
    with pytest.raises(bd.InputError, match="limit of 50 MB"):
        bd.read_census(tmp_path / "huge.csv")
    assert tracemalloc.get_traced_memory()[1] < 10**7
    tracemalloc.stop()


def frame(**columns):
    return pd.DataFrame({"year": [2000, 2001, 2002], "class": "adult"} | columns)


@pytest.mark.parametrize(
    ("observation", "tables", "message"),
    [
        ({}, {"census": frame(count=[5, 0, 3])}, "row 2.*is zero.*lognormal"),
        ({"error": "poisson"}, {"census": frame(count=[5, 2.5, 3])}, "row 2.*a fraction"),
        ({"error": "poisson"}, {"census": frame(count=5, se=1)}, "standard error"),
        ({"sd": 0}, {"census": frame(count=5, se=[1, None, 1])}, "row 2.*taken as exact"),
        ({}, {"census": frame(count=5, **{"class": "adlut"})}, 'no class "adlut". Did you mean "adult"'),
        ({}, {"census": frame(count=[5, None, 3])}, "too few years"),
        ({}, {"survival": frame(at_risk=5, survived=[1, 6, 1])}, "row 2: more animals survived"),
        ({}, {"survival": frame(at_risk=5, survived=0.8)}, "fraction"),
        ({}, {"survival": frame(year=[1, 2, 3], at_risk=5, survived=4)}, "number their years"),
        ({}, {"fecundity": frame(mothers=5, offspring=2, **{"class": "young"})}, "no fecundity in the life cycle"),
        ({}, {"fecundity": frame(mothers=0, offspring=2)}, "no mothers"),
    ],
)
def test_tables_are_checked_against_the_model(observation, tables, message):
    with pytest.raises(bd.InputError, match=message):
        two_classes(observation=observation).fit(**({"census": frame(count=5)} | tables))


def test_messy_files(shared):
    messy = shared / "messy"
    parus = bd.read_census(messy / "parus.csv")
    assert parus["year"].tolist() == list(range(1960, 1987)) and set(parus["class"]) == {"total"}
    with pytest.raises(bd.InputError, match=r'"i", "ti", "Ni".*columns = \{ year = "...", count = "..." \}'):
        bd.read_census(messy / "grizzlydata.csv")
    bears = bd.read_census(messy / "grizzlydata.csv", columns={"year": "ti", "count": "Ni"})
    assert bears["year"].tolist() == list(range(1959, 1998)) and set(bears["class"]) == {"total"}
    for name in ("sealion.txt", "raill.csv"):
        with pytest.raises(bd.InputError, match="no year column"):
            bd.read_census(messy / name)
    assert bd.LifeCycle.from_life_table(messy / "sealion.txt") == bd.LifeCycle.from_life_table(
        shared / "data/matrices/steller_sea_lion_life_table.csv"
    )


LABELS = st.sampled_from(["adult", "5+", "Ad.", "Ålder 1", "=SUM(A1)", "+x", "-y", "@z", "a,b", 'say "b"', "a;b"])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.dictionaries(
        st.tuples(st.integers(1950, 2020), LABELS),
        st.integers(0, 10**12) | st.sampled_from([0.5, 12.25, 1e-4]),
        min_size=1,
    ),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
@pytest.mark.long
def test_tables_round_trip(tmp_path_factory, cells, separator, encoding):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    table = pd.DataFrame([(*key, float(count)) for key, count in cells.items()], columns=["year", "class", "count"])
    table.to_csv(path, sep=separator, decimal="," if separator == ";" else ".", encoding=encoding, index=False)
    first = bd.read_census(path)
    assert {(year, name): count for year, name, count in first.to_numpy()} == cells
    text = csv_text(first)
    assert not any(line.split(",")[1].startswith(tuple("=+-@")) for line in text.splitlines())
    path.write_text(text, "utf-8")
    assert np.array_equal(bd.read_census(path), first)
