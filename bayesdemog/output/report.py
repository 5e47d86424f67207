"""One self-contained HTML page: the answers first, then figures, tables and methods."""

import base64
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.files import PathLike, write_text
from bayesdemog.findings import chance
from bayesdemog.output import overview, plots, site_methods, site_overview
from bayesdemog.output.check_plots import chains
from bayesdemog.output.doubts import POOR_FIT, main_doubt
from bayesdemog.output.drivers import driver
from bayesdemog.output.equations import equations
from bayesdemog.output.manuscript import estimate_rows, html_table
from bayesdemog.output.methods import methods
from bayesdemog.output.red_list import RedList
from bayesdemog.output.risk_plots import LEAST_RISK
from bayesdemog.output.site_report import site_figures, site_table
from bayesdemog.output.style import OFF_SCREEN, png
from bayesdemog.problem.specification import definition_of
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.symbols import MEANINGS, in_words
from bayesdemog.results.wording import conditions, main_rows
from bayesdemog.simulation.extinction import Extinction


def _picture(draw: Callable[[], Any]) -> str | None:
    before = OFF_SCREEN.set(True)
    try:
        figure = np.ravel(draw())[0].figure
    except InputError:  # this model has no such figure
        return None
    finally:
        OFF_SCREEN.reset(before)
    return base64.b64encode(png(figure)).decode()


def write_report(
    fit: Fit, path: PathLike, *, extinction: Extinction | None = None, generation_time: float | None = None
) -> None:
    """Write one self-contained HTML page, with the answers, figures, tables, checks and methods.

    Args:
        fit: The fit to report. With `[sites]` it is the whole fit, whose report has a row for each site.
        path: The file to write or replace.
        extinction: The forecast to show; by default `fit.extinction()`.
        generation_time: In years, for Red List criterion A. Without it, a model that gives none leaves that out.

    Examples:
        >>> fit = bd.load_fit("walk.nc")
        >>> bd.write_report(fit, "report.html", extinction=fit.extinction(threshold=20, horizon=10))
    """
    posterior_of(fit).need_the_whole("The report")
    if extinction and not set(fit.sites) <= set(extinction.runs.times):
        raise InputError("The report of several sites takes the forecast of their total, from fit.extinction().")
    risk = extinction or (fit.extinction() if posterior_of(fit).problem.has_numbers else None)
    write_text(path, report_text(fit, risk, generation_time, stated_scenarios(fit, risk)))


type Figures = dict[str, Callable[[], Any]]
type Pictures = dict[str, dict[str, str]]  # by heading and caption

SCENARIO_COLUMNS = (
    "probability",
    "lower",
    "upper",
    "difference",
    "difference_lower",
    "difference_upper",
    "probability_best",
)
_LEARNED = "Where a posterior follows its prior, the data said little about that quantity."
_CYCLE = (
    "Solid arrows carry survivors and dashed ones offspring, in one year. The rates that multiply along each stand "
    "beside the class that it leaves."
)


def _risk_figures(risk: Extinction | None) -> Figures:
    if risk is None:
        return {}
    if risk.probability() < LEAST_RISK:
        return {
            "Hardly any run reaches the threshold, so this shows how low the population gets. Pick a size that would "
            "worry you, and read off the chance of falling that far.": lambda: plots.smallest_size(risk)
        }
    return {
        "The line is the risk to report. The band shows how far better knowledge of the rates could move it.": lambda: (
            plots.extinction(risk)
        ),
        "Each bar is the share of simulated futures that first reach the threshold then. A long tail means that the "
        "date is poorly known, whatever the risk.": lambda: plots.extinction_times(risk),
    }


def _figures(fit: Fit, risk: Extinction | None) -> dict[str, Figures]:
    def of(plot: Callable[[Fit], Any]) -> Callable[[], Any]:
        return lambda: plot(fit)

    def predictive(kind: str = "posterior") -> Any:
        posterior_of(fit).need_one_site()  # for many sites it would take longer than the fit
        return plots.predictive(fit, kind)

    def value_against_numbers() -> Any:
        if posterior_of(fit).problem.has_numbers and np.allclose(
            np.exp(posterior_of(fit).draws.get("ln_V", 0)), posterior_of(fit).draws["N"], rtol=0.02
        ):
            raise InputError("V is N in this model.")
        return plots.reproductive_value(fit)

    held = "; ".join(conditions(posterior_of(fit), {"lambda": np.ones(1)}).get("lambda", []))
    held = held and f" Here λ is taken {held.replace(';', ' and')}, so it is not the population's trend."
    elasticities = f"What could move λ: at an elasticity of 0.5, a change of 1% in a rate brings one of 0.5%.{held}"
    if "density_elasticity" in posterior_of(fit).draws:
        elasticities = "How the rates answer crowding: at -0.5, a rate falls by 0.5% when adults increase by 1%."
    return {
        "Numbers and risk": {
            "Bands are 95% intervals of the true numbers, so counts may scatter outside them. The forecast's band "
            "holds both chance and doubt about the rates, and may run off the panel.": of(plots.trajectory),
            **_risk_figures(risk),
        },
        "The sites": site_figures(fit, risk) if fit.sites else {},
        "What moved the population": {
            "A rate is dated by the year that starts its step. Fitted values are drawn towards the mean where a "
            "year's data are few. Rings are the most likely values from marked animals, with the other rates as "
            "fitted.": of(plots.yearly),
            "How the model splits the ups and downs of these years; among rates that no data measure, its priors "
            "decide. The remainder is chance in births and deaths, and the rates' nonlinear interaction. A rate that "
            "offsets others can be negative.": of(plots.ltre),
            elasticities: of(plots.elasticities),
            "Good and bad years lower long-run growth below the mean year's; runs of them can act either way."
            + held: of(plots.growth_parts),
            "Chance in single animals' fates. Fecundity's part holds its covariance with survival.": lambda: (
                plots.growth_parts(fit, "sigma2_d")
            ),
            "V weighs each animal by its future offspring. Where N departs from it, the age structure is out of "
            "balance, and N will drift back.": value_against_numbers,
            "Each point is a year. A class that does well just when it is common raises long-run growth.": of(
                plots.class_tau
            ),
        },
        "Growth and density": {
            "The curve is the growth that the model expects at each density, with its 95% band; K is where it crosses "
            "1. Points are fitted years, before any removals or releases. Chance alone tilts such points downwards, "
            "as does a set number of immigrants, so judge regulation by its probability, not by this slope.": of(
                plots.regulation
            )
        },
        "Checks of the model": {
            "At most about one point in twenty should miss its bar, and fewer where a rate is fitted year by year. For "
            "marked animals, a point is how many of that year's release were ever found again.": of(plots.data_sets),
            "Each count against its prediction from the years before. About 95% should lie between the dotted "
            "lines; runs of one sign suggest a missing trend or autocorrelation.": of(plots.residuals),
            "Left: intervals should cross the diagonal. Right: the curve should stay in the band, or predictions are "
            "too sure or too vague.": predictive,
            "What the day, the observer or the method did to a count. A covariate's effect is for one standard "
            "deviation.": of(plots.count_effects),
            _LEARNED: of(plots.prior_posterior),
        },
        "The life cycle": {_CYCLE: lambda: plots.life_cycle(fit.model)},
        "Chains and the prior": {
            "The draws of each chain, in order. They should overlap, without drifting.": of(chains),
            "Left: what the priors alone predict for each count. The intervals should be wide, and should cross the "
            "diagonal. Right: as above.": lambda: predictive("prior"),
        },
    }


def _pictures(fit: Fit, risk: Extinction | None) -> Pictures:
    return {
        heading: {caption: picture for caption, draw in figures.items() if (picture := _picture(draw))}
        for heading, figures in _figures(fit, risk).items()
    }


def _overview(fit: Fit, risk: Extinction | None, red_list: str, goodness: pd.DataFrame) -> dict[str, str]:
    problem, several = posterior_of(fit).problem, len(fit.sites) > 1
    topics = {
        "Trend": (site_overview if fit.sites else overview).trend(fit),
        "Size": overview.size_text(fit),
        "Risk": site_overview.risk_text(fit, risk) if fit.sites and risk else overview.risk_text(problem, risk),
        "Red List": red_list,
        "Regulation": overview.regulation_text(fit) if problem.has_numbers else "",
        "Main driver": "" if fit.sites else driver(fit),
        "Synchrony": site_overview.synchrony(fit) if several else "",
        "How the sites differ": site_overview.differences(fit) if several else "",
        "Main doubt": main_doubt(fit, goodness),
    }
    return {topic: text for topic, text in topics.items() if text}


def stated_scenarios(fit: Fit, risk: Extinction | None) -> pd.DataFrame | None:
    """Those of the model file, for the same event as that risk."""
    if not (risk and definition_of(fit.model).scenarios):
        return None
    rule, runs = risk.threshold, {"replicates": len(risk.times), "seed": risk.seed}
    return fit.scenarios(
        None, rule.level, risk.horizon, decline=rule.decline, classes=rule.classes, measure=rule.measure, **runs
    )


def _leading(rows: pd.DataFrame) -> list[dict[Any, Any]]:
    """Of one population, or of the total."""
    stems = rows["parameter"].str.replace(r"\[\d+]|@total$", "", regex=True)
    return [
        row | {"meaning": meaning}
        for name, meaning in MEANINGS.items()
        for row in rows[stems == name].to_dict("records")
    ]


def report_text(
    fit: Fit, risk: Extinction | None, generation_time: float | None = None, scenarios: pd.DataFrame | None = None
) -> str:
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    rows = estimate_rows(fit, main_rows(posterior_of(fit), posterior_of(fit).rows), 0.95, "equal-tailed")
    goodness, red_list = fit.goodness_of_fit(), RedList.of(fit, risk, generation_time)
    return page.render(
        red_list.for_page(),
        sites=site_table(fit, risk, red_list) if fit.sites else None,
        overview=_overview(fit, risk, red_list.in_words(), goodness),
        title=fit.model.title,
        diagnostics=fit.diagnostics,
        verdict=repr(fit.diagnostics).split("\n")[:1],
        risk=repr(risk).split("\n") if risk else [],
        has_numbers=posterior_of(fit).problem.has_numbers,
        chance=chance,
        goodness=goodness.dropna(subset="p_value").reset_index().to_dict("records"),
        poor_fit=POOR_FIT,
        mostly_prior=[in_words(name) for name in rows["parameter"] if name in posterior_of(fit).mostly_prior],
        figures=_pictures(fit, risk),
        rows=rows.to_dict("records"),
        in_words=in_words,
        leading=_leading(rows),
        scenarios=None if scenarios is None else html_table(scenarios[list(SCENARIO_COLUMNS)]),
        equations=equations(posterior_of(fit).problem.typical),
        priors=site_methods.priors(fit),
        methods=methods(fit).split("\n\n"),
        model=fit.model.to_toml(),
    )
