"""Finding the header and the rows among titles, comments and years that run across."""

import re
from collections.abc import Callable
from typing import Any

from bayesdemog import limits
from bayesdemog.errors import InputError
from bayesdemog.tables import cells
from bayesdemog.tables.cells import folded, is_missing, label, parse_year
from bayesdemog.tables.grid import Grid, Row

type Layout = Callable[[Grid, str, str | None], tuple[list[Any], list[Row]]]  # finds the header and the rows

# Earlier names win when a table has several.
SYNONYMS = {
    "year": "year years yr censusyear surveyyear season date surveydate time år jahr année annee año jaar",
    "class": "class ageclass stage stageclass agegroup lifestage category age klass klasse classe",
    "count": "count counts abundance n number numbers pop population populationsize popsize estimate "
    "individuals nobs antal anzahl",
    "se": "se stderr standarderror stderror secount countse",
    "at_risk": "atrisk natrisk marked released",
    "survived": "survived survivors nsurvived surviving alive",
    "mothers": "mothers females nmothers nfemales",
    "offspring": "offspring young recruits noffspring daughters",
    "id": "id animal animalid individual individualid ring tag",
    "age": "age x",
    "survival": "survival surv sx px s p lx l survivorship",
    "birth_year": "birthyear yearofbirth yearborn born cohort yob",
    "death_year": "deathyear yearofdeath yeardied yod",
    "fecundity": "fecundity fec fertility fx mx f m",
    "survey": "survey visit replicate repeat date surveydate month observer",
    "unsexed": "",
    "cv": "cv coefficientofvariation",
    "log_se": "logse selog lnse seln sdlog logsd",
    "lower": "lower lcl lci lwr lowercl lowerci lower95 lcl95 lowerlimit cilower",
    "upper": "upper ucl uci upr uppercl upperci upper95 ucl95 upperlimit ciupper",
    "total": "total classified among outof trials",
    "trials": "trials",
    "events": "events successes",
    "estimate": "estimate mean value rate",
    "history": "ch history capturehistory encounterhistory eh",
    "frequency": "freq frequency",
    "never": "never neverseen neverrecaptured neverrecovered notseen notrecaptured notrecovered",
    "released": "released nreleased releases marked ringed banded total",
}
GROUPINGS = ("site", "sites", "sex", "population", "location", "colony", "region", "species", "area", "plot")


def header_key(header: Any) -> str:
    """A header without a bracketed unit: "Count (pairs)" is a count."""
    return folded(re.sub(r"(?<=\w)\s*[(\[].*[)\]]$", "", label(header)).lstrip("# "))


def _find_header(rows: list[Row], first_role: str, wanted: set[str]) -> int | None:
    """The first row that names the key column and has a year or age under it."""
    for i, (_, row) in enumerate(rows[:200]):
        for column, cell in enumerate(row):
            if header_key(cell) in wanted and sum(c != "" for c in row) > 1:
                below = [r[column : column + 2] for _, r in rows[i + 1 : i + 4] if not is_comment(r)]
                across = first_role == "year" and _years_across(row) is not None
                if any(header_key(c) in wanted for _, r in rows[i + 1 : i + 2] for c in r):
                    continue  # a title that mentions the year, just above the real header
                if not across and (not below or any(parse_year(c) is not None for r in below for c in r)):
                    return i
    return None


def _years_across(row: list[Any]) -> int | None:
    """The column at which a header's years start, if that is what it holds."""
    years = [(parse_year(cell) or 0) >= 1000 for cell in row]
    if sum(years) < 2 or any(cells.looks_numeric(c) and not y for c, y in zip(row, years, strict=True)):
        return None
    start = years.index(True)
    return start if all(y or c == "" for c, y in zip(row[start:], years[start:], strict=True)) else None


def is_comment(row: list[Any]) -> bool:
    return str(row[0]).startswith("#") and not is_missing(row[0])


def _unpivot(grid: Grid, header: list[Any], body: list[Row], start: int) -> tuple[list[Any], list[Row]]:
    """Years across as a long table."""
    names = [label(h) for h in header[:start]]
    if len(body) * len(header) > limits.ROWS:
        raise InputError(f"{grid.name} has more than {limits.ROWS:,} counts, the limit.")
    body = [(line, row + [""] * (len(header) - len(row))) for line, row in body]
    for line, row in body:
        if any(c != "" for c in row[len(header) :]):
            raise InputError(f"{grid.place(line)}: this row has more cells than there are years.")
    if names and not any(header_key(name) in SYNONYMS["class"].split() for name in names):
        free = [i for i, name in enumerate(names) if header_key(name) not in GROUPINGS]
        if free:
            names[free[-1]] = "class"
    long = [
        (line, [*row[:start], year, cell])
        for line, row in body
        for year, cell in zip(header[start:], row[start:], strict=False)
        if year != ""
    ]
    return [*names, "year", "count"], long


def layout(grid: Grid, first_role: str, named: str | None, wide: bool = False) -> tuple[list[Any], list[Row]]:
    rows = [(line, row) for line, row in grid.rows if any(cell != "" for cell in row)]
    if not rows:
        raise InputError(f"{grid.name} is empty.")
    wanted = {header_key(named)} if named else set(SYNONYMS[first_role].split())
    plain = [row for row in rows if not is_comment(row[1])]
    for candidates in (plain, rows):
        if (at := _find_header(candidates, first_role, wanted)) is not None:
            return candidates[at][1], [row for row in candidates[at + 1 :] if not is_comment(row[1])]
    at = next((i for i, (_, row) in enumerate(plain) if sum(c != "" for c in row) > 1), 0)
    if at and len(plain[at - 1][1]) > 1 and plain[at - 1][1][0] == "" and cells.looks_numeric(plain[at][1][1]):
        at -= 1  # one named column beside an unnamed index
    for i, (_, row) in enumerate(plain[at : at + 10], start=at):
        if wide and (start := _years_across(row)) is not None and (start or len(plain) == i + 2):
            return _unpivot(grid, row, plain[i + 1 :], start)
        if sum(map(cells.looks_numeric, row)) > 1:
            break
    return (plain or rows)[at][1], plain[at + 1 :]


def census_layout(grid: Grid, first_role: str, named: str | None) -> tuple[list[Any], list[Row]]:
    """Its years may run across."""
    return layout(grid, first_role, named, wide=True)


def square(grid: Grid, header: list[Any], body: list[Row]) -> tuple[list[str], list[Row]]:
    """Rows as wide as the header. A cell that would be lost or shifted is an error."""
    numbered = body and all(len(row) == len(header) + 1 and label(row[0]).isdigit() for _, row in body)
    has_year = any(header_key(cell) in SYNONYMS["year"].split() for cell in header)
    if numbered and not (has_year and int(label(body[0][1][0])) >= 1000) and any(r[-1] != "" for _, r in body):
        header = ["", *header]  # R leaves its row names without a header
    width = len(header)
    if width * len(body) > limits.CELLS:
        raise InputError(f"{grid.name} has more than {limits.CELLS:,} cells, the limit.")
    rows = []
    for line, row in body:
        if row[:width] == header or all(map(is_missing, row)):
            continue
        if any(cell != "" for cell in row[width:]) or (grid.delimiter == " " and len(row) < width):
            raise InputError(
                f"{grid.place(line)}: {len(row)} cells under {width} headers. Quote any cell that holds the "
                'separator, as in "1,200", write NA for a missing value, and start a comment line with #.'
            )
        rows.append((line, row[:width] + [""] * (width - len(row))))
    return [label(cell) for cell in header], rows
