"""Counts that the declared error could not have given."""

import pandas as pd

from bayesdemog import limits
from bayesdemog.evidence.census import Census
from bayesdemog.evidence.families import Exact
from bayesdemog.tables.data import refuse_rows


def _has_no_error(census: Census, label: str) -> bool:
    """Apart from any standard errors in the table."""
    parameter = census.error_of(label)
    return census.error is Exact or bool(census.error.takes_se and parameter and parameter.is_zero)


def refuse_impossible_counts(census: Census, cells: pd.DataFrame, of_animals: bool = True) -> None:
    """They are of whole animals, or else in a model of ln count."""
    exact = census.is_exact(cells)
    on_log_scale = ~exact & census.scores_logarithms if of_animals else cells["count"].notna()
    counting = f'Set error = "negative-binomial" or "poisson" in [{census.where}]'
    remedy = counting if of_animals or cells["class"].nunique() == 1 else f"{counting} of a structured model"
    refuse_rows(
        cells,
        on_log_scale & (cells["count"] == 0),
        'the count for "{class}" in {year} is zero, which lognormal error, or any model of ln count, cannot give. '
        + f'{remedy}, or if that year was not surveyed, leave the cell empty or set zeros = "missing".',
    )
    refuse_rows(
        cells,
        ~on_log_scale & (exact | census.error.whole) & (cells["count"] % 1 > 0),
        'the count for "{class}" in {year} is {count:g}, a fraction, but this error counts whole animals. '
        'Use error = "lognormal" for estimates and indices.',
    )
    refuse_rows(
        cells,
        cells["se"].notna() & ((not census.error.takes_se) | (exact & (cells["se"] > 0))),
        'a standard error (se) can only be used with "lognormal" or "normal" error, outside exact_years. Change it '
        "(with sd = 0 for nothing beyond se), or remove the column.",
    )
    errorless = cells["class"].map(lambda label: _has_no_error(census, label)).astype(bool)
    refuse_rows(
        cells,
        errorless & cells["se"].isna() & cells["se"].notna().any() & ~exact,
        "this count has no se while others do, and with sd = 0 it would be taken as exact. Give its se (0 if exact).",
    )
    errorless &= cells["se"].fillna(0) == 0
    refuse_rows(
        cells,
        errorless & ~exact & (not census.scores_logarithms or census.is_scaled),
        'with sd = 0 this count has no error at all. Give an sd, or for counts of animals, error = "exact".',
    )
    exact |= errorless
    keys = ["year", "class"]
    refuse_rows(
        cells[exact],
        cells[exact].groupby(keys)["count"].transform("nunique") > 1,
        'exact counts of "{class}" in {year} differ. Keep one, or allow for counting error.',
    )
    refuse_rows(
        cells,
        cells.groupby(keys).cumcount() >= limits.SURVEYS_A_YEAR,
        f'"{{class}}" has more than {limits.SURVEYS_A_YEAR} counts in {{year}}, the limit. Are several sites mixed?',
    )
