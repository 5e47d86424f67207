"""Tables of estimates for a manuscript."""

import re
from collections.abc import Sequence

import pandas as pd

from bayesdemog.errors import choice, names
from bayesdemog.files import csv_text
from bayesdemog.results import wording
from bayesdemog.results.fit import Fit

# Symbol in plain text, symbol in LaTeX, and meaning.
QUANTITIES = {
    "lambda": ("λ", r"\lambda", "growth factor of the mean matrix"),
    "lambda_local": ("λ_local", r"\lambda_\mathrm{local}", "the same without immigrants"),
    "r": ("r", "r", "ln λ"),
    "s": ("s", "s", "long-run stochastic growth rate"),
    "sigma2_e": ("σ²_e", r"\sigma^2_e", "environmental variance"),
    "sigma2_d": ("σ²_d", r"\sigma^2_d", "demographic variance"),
    "tau": ("τ", r"\tau", "effect of autocorrelation on growth"),
    "D": ("D", "D", "total density dependence"),
    "mu_D": ("μD", r"\mu D", "adult mortality times D"),
    "gamma": ("γ", r"\gamma", "rate of return to equilibrium"),
    "K": ("K", "K", "equilibrium size"),
    "R2": ("R²", "R^2", "share of variance explained"),
}
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": "--",
}


def _latex(text: str) -> str:
    return re.sub(r"[\\~^<>|–&%$#_{}]", lambda found: _LATEX.get(found[0], "\\" + found[0]), text)


def _markdown(text: str) -> str:
    return re.sub(r"[\\|*`<>&~$(]|(?<![^\W_])_|_(?![^\W_])", lambda found: "\\" + found[0], " ".join(text.split()))


def estimate_rows(fit: Fit, parameters: Sequence[str] | None, probability: float, interval: str) -> pd.DataFrame:
    summary = fit.summary(probability=probability, interval=interval)
    if parameters is None:
        chosen = wording.headline_rows(summary, fit._problem.years[-1])
    else:
        chosen = summary.loc[list(names(parameters, summary.index, "parameters"))]
    return (
        wording.estimate_texts(chosen)
        .assign(note=[wording.remarks(summary, name) for name in chosen.index])
        .reset_index()
    )


def table(
    fit: Fit,
    format: str = "markdown",
    *,
    parameters: Sequence[str] | None = None,
    probability: float = 0.95,
    interval: str = "equal-tailed",
) -> str:
    """Medians and intervals ("equal-tailed" or "hdi") as "markdown", "latex" (booktabs) or "csv".

    Digits follow each estimate's precision. `parameters` names rows of `fit.summary()`.
    """
    choice(format, ("markdown", "latex", "csv"), "format")
    rows = estimate_rows(fit, parameters, probability, interval)
    warning = "This fit has warnings; see its report." if fit.diagnostics.warnings else ""
    warning = warning if fit.diagnostics.ok else "This fit failed its diagnostics."
    if format == "csv":
        plain = {c: pd.to_numeric(rows[c].str.replace(",", ""), errors="coerce") for c in ("median", "lower", "upper")}
        return csv_text(rows.assign(**plain, note=(rows["note"] + " " + warning).str.strip()))
    header = ["Quantity", "Median", f"{100 * probability:g}% {'HDI' if interval == 'hdi' else 'interval'}", "Note"]
    body = [[name, median, "" if lo == hi else f"{lo} to {hi}", note] for name, median, lo, hi, note in rows.to_numpy()]
    if format == "markdown":
        body = [[QUANTITIES.get(name, (name,))[0], *rest] for name, *rest in body]
        lines = [" | ".join(map(_markdown, row)) for row in (header, *body)]
        return "".join(f"| {line} |\n" for line in (lines[0], ":-- | --: | :-- | :--", *lines[1:])) + (
            warning and f"\n**{warning}**\n"
        )
    lines = [" & ".join(map(_latex, header)) + r" \\ \midrule"]
    for name, *rest in body:
        cells = [re.sub(r"(?<!\w)-(?=\d)", "$-$", _latex(cell)) for cell in rest]
        lines.append(" & ".join([f"${QUANTITIES[name][1]}$" if name in QUANTITIES else _latex(name), *cells]) + r" \\")
    lines += [rf"\multicolumn{{4}}{{l}}{{\textbf{{{warning}}}}} \\"] if warning else []
    return "\n".join([r"\begin{tabular}{lrll}", r"\toprule", *lines, r"\bottomrule", r"\end{tabular}", ""])
