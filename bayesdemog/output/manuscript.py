"""Tables of estimates for a manuscript."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesdemog.description.sites import at_site
from bayesdemog.errors import InputError, choice, names
from bayesdemog.files import csv_text
from bayesdemog.problem.variables import rows_of
from bayesdemog.results import wording
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.symbols import QUANTITIES, in_words

# The columns of a comparison, with their headings and decimal places.
_SCORES = {
    "elpd": ("elpd", 1),
    "se": ("SE", 1),
    "elpd_diff": ("Difference", 1),
    "dse": ("SE of difference", 1),
    "p": ("Effective parameters", 1),
    "weight": ("Weight", 2),
}
_FAULTS = {"failed": "failed its diagnostics", "n_high_k": "unreliable scores", "n_failed_refits": "refits failed"}
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": "--",
    "λ": r"$\lambda$",
    "σ": r"$\sigma$",
    "τ": r"$\tau$",
    "²": "$^2$",
}


def _latex(text: str) -> str:
    return re.sub(r"[\\~^<>|–λστ²&%$#_{}]", lambda found: _LATEX.get(found[0], "\\" + found[0]), text)


def _markdown(text: str) -> str:
    special = r"[\\|*`<>&~$]|(?<=\])\(|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(special, lambda found: "\\" + found[0], " ".join(text.split()))


def estimate_rows(fit: Fit, parameters: Sequence[str] | None, probability: float, interval: str) -> pd.DataFrame:
    posterior = posterior_of(fit)
    if parameters is None:
        own = [at_site(name, site) for name in posterior.problem.differing for site in fit.sites]
        parameters = [*wording.main_rows(posterior, posterior.rows), *(row for row in own if row in posterior.rows)]
    wanted = list(names(parameters, posterior.rows, "parameters"))
    # The diagnostics of all rows of many sites take long.
    having = [x for x in map(str, posterior.variables) if not set(wanted).isdisjoint(rows_of(posterior.variables, [x]))]
    summary = fit.summary(
        having if posterior.problem.totals.places else None, probability=probability, interval=interval
    )
    chosen = summary.loc[wanted]
    return (
        wording.estimate_texts(chosen)
        .assign(note=[wording.remarks(summary, name) for name in chosen.index])
        .reset_index()
    )


@dataclass(frozen=True)
class _Table:
    header: list[str]
    alignment: str  # "l" or "r" for each column
    body: list[list[str]]
    values: pd.DataFrame  # the same for a spreadsheet
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    of_quantities: bool = True  # whether the first column names rows of a summary

    def markdown(self) -> str:
        body = [[in_words(name) if self.of_quantities else name, *rest] for name, *rest in self.body]
        header, *lines = (" | ".join(map(_markdown, row)) for row in (self.header, *body))
        rule = " | ".join(":--" if side == "l" else "--:" for side in self.alignment)
        below = [*map(_markdown, self.notes), *(f"**{_markdown(text)}**" for text in self.warnings)]
        return "".join([*(f"| {line} |\n" for line in (header, rule, *lines)), *(f"\n{text}\n" for text in below)])

    def latex(self) -> str:
        lines = [" & ".join(map(_latex, self.header)) + r" \\ \midrule"]
        for name, *rest in self.body:
            first = _latex(in_words(name) if self.of_quantities else name)
            if self.of_quantities and (stem := name.partition("@")[0]) in QUANTITIES:
                first = f"${QUANTITIES[stem][1]}${first.removeprefix(_latex(QUANTITIES[stem][0]))}"
            first = "{}" + first if first.startswith(("[", "*")) else first  # or the line break would read it
            cells = [re.sub(r"(?<!\w)-(?=\d)", "$-$", _latex(cell)) for cell in rest]
            lines.append(" & ".join([first, *cells]) + r" \\")
        below = [*map(_latex, self.notes), *(rf"\textbf{{{_latex(text)}}}" for text in self.warnings)]
        below = [re.sub(r'"([^"]*)"', r"``\1''", text) for text in below]
        lines += [r"\midrule"] if below else []
        lines += [rf"\multicolumn{{{len(self.header)}}}{{p{{0.8\linewidth}}}}{{{text}}} \\" for text in below]
        start = rf"\begin{{tabular}}{{{self.alignment}}}"
        return "\n".join([start, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}", ""])


def _warning(fit: Fit, subject: str = "This fit") -> str:
    if not fit.diagnostics.ok:
        return f"{subject} failed its diagnostics."
    return f"{subject} has warnings; see its report." if fit.diagnostics.warnings else ""


def _values(rows: pd.DataFrame, warning: str) -> pd.DataFrame:
    plain = {c: pd.to_numeric(rows[c].str.replace(",", ""), errors="coerce") for c in ("median", "lower", "upper")}
    return rows.assign(**plain, note=(rows["note"] + " " + warning).str.strip())


def _interval_name(probability: float, interval: str) -> str:
    return f"{100 * probability:g}% {'HDI' if interval == 'hdi' else 'interval'}"


def _of_one_fit(fit: Fit, parameters: Sequence[str] | None, probability: float, interval: str) -> _Table:
    rows, warning = estimate_rows(fit, parameters, probability, interval), _warning(fit)
    header = ["Quantity", "Median", _interval_name(probability, interval), "Note"]
    body = [[name, median, "" if lo == hi else f"{lo} to {hi}", note] for name, median, lo, hi, note in rows.to_numpy()]
    return _Table(header, "lrll", body, _values(rows, warning), [warning] if warning else [])


def _of_several_fits(
    fits: Mapping[str, Fit], parameters: Sequence[str] | None, probability: float, interval: str
) -> _Table:
    """A column for each model. The remarks on its estimates become numbered notes."""
    known = {model: posterior_of(fit).rows for model, fit in fits.items()}
    every = dict.fromkeys(name for rows in known.values() for name in rows)
    chosen = None if parameters is None else names(parameters, every, "parameters")
    cells: dict[str, dict[str, str]] = {name: {} for name in chosen or ()}
    remarks: dict[str, int] = {}
    values = []
    for model, fit in fits.items():
        if (own := chosen and [name for name in chosen if name in known[model]]) == []:
            continue
        rows = estimate_rows(fit, own, probability, interval)
        values.append(_values(rows, _warning(fit)).assign(model=model)[["model", *rows]])
        for name, median, lower, upper, note in rows.to_numpy():
            marks = [str(remarks.setdefault(text, len(remarks) + 1)) for text in note.split("; ") if text]
            text = median if lower == upper else f"{median} ({lower} to {upper})"
            cells.setdefault(name, {})[model] = f"{text} [{', '.join(marks)}]" if marks else text
    body = [[name, *(row.get(model, "") for model in fits)] for name, row in cells.items()]
    key = [f"Median ({_interval_name(probability, interval)}).", *(f"[{i}] {text}." for text, i in remarks.items())]
    warnings = [text for model, fit in fits.items() if (text := _warning(fit, f'The fit "{model}"'))]
    return _Table(
        ["Quantity", *map(str, fits)], "l" * (1 + len(fits)), body, pd.concat(values), warnings, [" ".join(key)]
    )


def _of_comparison(scores: pd.DataFrame) -> _Table:
    scores = scores.set_index("model") if "model" in scores else scores
    columns = {key: look for key, look in _SCORES.items() if key in scores}
    texts = pd.DataFrame({key: scores[key].map(f"{{:z.{places}f}}".format) for key, (_, places) in columns.items()})
    faults = scores.assign(failed=~scores["diagnostics_ok"].astype(bool)).to_dict("records")
    remarks = ["; ".join(text for key, text in _FAULTS.items() if row.get(key)) for row in faults]
    header, alignment = ["Model", *(title for title, _ in columns.values())], "l" + "r" * len(columns)
    body = [[str(model), *row] for model, row in zip(scores.index, texts.to_numpy(), strict=True)]
    if any(remarks):
        header, alignment = [*header, "Note"], alignment + "l"
        body = [[*row, remark] for row, remark in zip(body, remarks, strict=True)]
    notes = []
    if "verdict" in (facts := scores.attrs):  # a table that was read back from a file has none
        score = (
            f"Leave-future-out scores at year t + {facts['ahead']}" if facts.get("ahead") else "Leave-one-out scores"
        )
        notes = [f"{score}, on the scale of {facts['scale']}; higher is better. {facts['verdict']}"]
    values = texts.astype(float).assign(note=remarks).rename_axis("model").reset_index()
    return _Table(header, alignment, body, values, notes=notes, of_quantities=False)


def _of_results(results: pd.DataFrame) -> _Table:
    """Any other table of a fit. An estimate with its interval takes one column, and the digits that it can bear."""
    values = results.reset_index(drop=results.index.names == [None])
    cells: dict[str, list[str]] = {}
    centres = {
        "lower": next((x for x in ("median", "change", "probability") if x in values), ""),
        "difference_lower": "difference",
    }
    intervals = {x: (low, low.replace("lower", "upper")) for low, x in centres.items() if {low, x} <= set(values)}
    hidden = {*(end for ends in intervals.values() for end in ends), *(("mean", "sd") if "median" in intervals else ())}
    for key, column in ((str(key), column) for key, column in values.items() if key not in hidden):
        heading = key.replace("mc_", "Monte Carlo ").replace("_", " ")
        heading = key if key == results.attrs.get("swept") else heading[:1].upper() + heading[1:]
        if key in intervals:
            texts = wording.estimate_texts(
                values[[key, *intervals[key]]].set_axis(["median", "lower", "upper"], axis=1)
            )
            if key in ("probability", "difference"):  # their digits are limited by the number of runs
                texts = values[[key, *intervals[key]]].map("{:z.3f}".format)
            cells[f"{heading} (95% interval)"] = [
                x if lo == hi else f"{x} ({lo} to {hi})" for x, lo, hi in texts.to_numpy()
            ]
        else:
            cells[heading] = [in_words(x) if key in ("quantity", "parameter") else _cell(x, key) for x in column]
    numeric = [pd.api.types.is_numeric_dtype(column) for key, column in values.items() if key not in hidden]
    notes = [f"{results.attrs['risk']}."] if "risk" in results.attrs else []
    notes += results.attrs.get("assumptions", [])
    body = [list(row) for row in zip(*cells.values(), strict=True)]
    return _Table(list(cells), "".join("lr"[x] for x in numeric), body, values, notes=notes, of_quantities=False)


def html_table(results: pd.DataFrame) -> dict[str, Any]:
    """For a template, which escapes it."""
    return vars(_of_results(results))


def _cell(value: Any, column: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "–"
    if column.startswith(("probability", "at_least")) or column.endswith("mc_error"):
        return f"{value:.3f}"
    return f"{value:.0f}" if 1000 <= abs(value) < math.inf else f"{value:z.3g}"


def table(
    fit: Fit | Mapping[str, Fit] | pd.DataFrame,
    format: str = "markdown",
    *,
    parameters: Sequence[str] | None = None,
    probability: float = 0.95,
    interval: str = "equal-tailed",
) -> str:
    """A table of estimates or of scores, for a manuscript.

    Estimates are medians with intervals, and their digits follow their precision. Failed diagnostics are stated.

    Args:
        fit: A fit, several fits by name (a column each), or a table of results, such as that of `compare`, `scenarios`,
            `sweep`, `yearly`, `parts`, `iucn`, `reduction` or `learned`.
        format: `"markdown"`, `"latex"` (which needs booktabs) or `"csv"`.
        parameters: Rows of `fit.summary()`; by default the main ones, and of single sites what is pooled or own. A
            model that lacks one has an empty cell.
        probability: The share of the posterior that an interval holds.
        interval: `"equal-tailed"`, or `"hdi"` for the shortest.

    Returns:
        The text of the table.

    Examples:
        >>> bd.table(fit, parameters=["lambda", "s"]).splitlines()[0]
        '| Quantity | Median | 95% interval | Note |'
    """
    choice(format, ("markdown", "latex", "csv"), "format")
    if isinstance(fit, Fit):
        made = _of_one_fit(fit, parameters, probability, interval)
    elif isinstance(fit, Mapping) and fit and all(isinstance(each, Fit) for each in fit.values()):
        made = _of_several_fits(fit, parameters, probability, interval)
    elif isinstance(fit, pd.DataFrame):
        if (parameters, probability, interval) != (None, 0.95, "equal-tailed"):
            raise InputError("A table of results is already worked out, so it takes no parameters or interval.")
        made = (_of_comparison if {"elpd", "elpd_diff", "dse", "diagnostics_ok"} <= set(fit) else _of_results)(fit)
    else:
        raise InputError(
            'table takes a fit, several by name as in table({"white": fit_a, "red": fit_b}), or a table of results. '
            f"This {type(fit).__name__} is none of them."
        )
    return csv_text(made.values) if format == "csv" else made.markdown() if format == "markdown" else made.latex()
