"""One self-contained HTML page: the answers first, then figures, tables and methods."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.files import PathLike, write_text
from bayesdemog.output import plots
from bayesdemog.output.manuscript import QUANTITIES, estimate_rows
from bayesdemog.output.methods import methods
from bayesdemog.output.style import OFF_SCREEN
from bayesdemog.results import summary, wording
from bayesdemog.results.fit import Fit
from bayesdemog.simulation.extinction import Extinction


def _estimate(values: Array, unit: str = "") -> str:
    median, lower, upper = wording.estimate_texts(summary.estimates({"": values})).iloc[0]
    return f"{median}{unit}" + (f" (95% interval {lower} to {upper})" if lower != upper else "")


def _trend(fit: Fit) -> str:
    """From s where that is the trend; a regulated population has none in the long run."""
    draws, years = fit._draws, fit._problem.years
    size = (
        f"The {'index' if fit._problem.is_index else 'population'} in {years[-1]} was {_estimate(draws['N'][:, -1])}."
    )
    if "D" not in draws:
        declining = np.mean(draws["s"] < 0)
        chance = "below 0.01" if declining < 0.01 else "above 0.99" if declining > 0.99 else f"{declining:.2f}"
        return (
            f"Long-run growth is {_estimate(100 * np.expm1(draws['s']), '%')} a year, and the probability that it is "
            f"negative is {chance}. {size}"
        )
    centred = years - years.mean()
    least = 1e-300 if fit._problem.is_index else 0.5  # an empty population has no logarithm
    growth = np.exp(np.log(np.maximum(draws["N"], least)) @ centred / (centred @ centred))
    return (
        f"From {years[0]} to {years[-1]} it changed by {_estimate(100 * (growth - 1), '%')} a year (the "
        f"least-squares slope of ln N over all those years). Density dependence D at a typical density is "
        f"{_estimate(draws.get('D_at_reference', draws['D']))}. {size}"
    )


def _picture(draw: Callable[[], Any]) -> str | None:
    before = OFF_SCREEN.set(True)
    try:
        figure = np.ravel(draw())[0].figure
    except InputError:  # this model has no such figure
        return None
    finally:
        OFF_SCREEN.reset(before)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return base64.b64encode(buffer.getvalue()).decode()


def write_report(fit: Fit, path: PathLike, *, extinction: Extinction | None = None) -> None:
    """Write the report. `extinction` is the forecast to show; by default, extinction within 100 years."""
    write_text(path, report_text(fit, extinction or fit.extinction()))


def report_text(fit: Fit, risk: Extinction) -> str:
    figures: dict[str, Callable[[], Any]] = {
        "Counts, fitted numbers and the forecast, with 95% bands.": lambda: plots.trajectory(fit),
        "Cumulative risk.": lambda: plots.extinction(risk),
        "Total reproductive value, which filters out fluctuations in age structure, and total numbers.": lambda: (
            plots.reproductive_value(fit)
        ),
        "The parts of the long-run growth rate.": lambda: plots.growth_parts(fit),
        "Elasticities.": lambda: plots.elasticities(fit),
        "The empirical τ by class: each point is a year.": lambda: plots.class_tau(fit),
        "Priors and posteriors. Where the two agree, the data said little.": lambda: plots.prior_posterior(fit),
        "One-step residuals. About 95% should lie between the dotted lines.": lambda: plots.residuals(fit),
        "Predictive checks. Intervals should cross the diagonal, and the curve should stay in the band.": lambda: (
            plots.predictive(fit)
        ),
        "The life cycle.": lambda: plots.life_cycle(fit.model),
    }
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    rows = estimate_rows(fit, None, 0.95, "equal-tailed")
    return page.render(
        title=fit.model.title,
        diagnostics=fit.diagnostics,
        verdict=repr(fit.diagnostics).split("\n")[:2],
        trend=_trend(fit),
        risk=repr(risk).split("\n"),
        mostly_prior=[name for name in rows["parameter"] if name in fit._run["mostly_prior"]],
        figures={caption: picture for caption, draw in figures.items() if (picture := _picture(draw))},
        rows=rows.to_dict("records"),
        quantities=QUANTITIES,
        methods=methods(fit).split("\n\n"),
        model=fit.model.to_toml(),
    )
