"""Figures. Each takes optional axes and returns those it drew on; save with `ax.figure.savefig("name.pdf")`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesdemog import expression as ex
from bayesdemog.errors import InputError, names
from bayesdemog.output import style
from bayesdemog.output.life_cycle_graph import life_cycle
from bayesdemog.output.style import BLUE, GREY, ORANGE, VERMILION, panels
from bayesdemog.results import learning, summary
from bayesdemog.results.fit import Fit
from bayesdemog.simulation.extinction import Extinction
from bayesdemog.tables import TOTAL

__all__ = [
    "class_tau", "comparison", "elasticities", "extinction", "growth_parts", "life_cycle", "predictive",
    "prior_posterior", "reproductive_value", "residuals", "trajectory",
]  # fmt: skip


def _needs(fit: Fit, variable: str, what: str) -> Any:
    if variable not in fit._draws:
        raise InputError(f"This figure needs {what}.")
    return fit._draws[variable]


def trajectory(fit: Fit, horizon: int = 20, *, ax: Any = None) -> list[Axes]:
    """Counts against the fitted and forecast numbers, by class, with 95% bands. `horizon=0` omits the forecast."""
    problem, draws = fit._problem, fit._draws
    n = draws.get("n", draws["N"][:, :, None])
    classes = problem.coords.get("class", [TOTAL])
    shown: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(classes)}
    if len(classes) > 1:
        shown |= {c.label: c.classes for c in problem.counts if c.classes not in shown.values()}
    future = fit.trajectories(horizon, replicates=2000) if horizon else None
    axes = panels(ax, len(shown))
    for panel, (label, members) in zip(axes, shown.items(), strict=True):
        style.band(panel, problem.years, n[:, :, list(members)].sum(axis=2), BLUE, "Fitted")
        counted = [c for c in problem.counts if len(classes) == 1 or c.classes == members]
        for counts in counted:
            detection = np.median(ex.evaluate(counts.family.share_seen(), draws))
            name = "Count" if detection == 1 else "Count / detection"
            panel.plot(
                problem.years[counts.seen],
                counts.observed[counts.seen] / detection,
                "o",
                color="black",
                markersize=2.5,
                label=name,
            )
        seen_top = panel.get_ylim()[1]
        if future is not None:
            style.band(panel, future["year"], future.values[:, :, list(members)].sum(axis=2), ORANGE, "Forecast", "--")
        style.count_axis(
            panel, panel.get_ylim()[1] > 5 * seen_top, problem.is_index
        )  # or the forecast flattens the data
        style.title(panel, label if counted or not problem.counts else f"{label} (not counted alone)")
        style.year_axis(panel, len(axes) > 1)
    style.legend(axes)
    return axes


def reproductive_value(fit: Fit, *, ax: Any = None) -> Axes:
    """ln V against ln N. Their difference is the fluctuation in age structure."""
    log_value = _needs(fit, "ln_V", "a model of reproductive value")
    (ax,), unit = panels(ax), "index" if fit._problem.is_index else "animals"
    with np.errstate(divide="ignore"):
        style.band(ax, fit._problem.years, np.log(fit._draws["N"]), ORANGE, f"ln N ({unit})", "--")
    style.band(ax, fit._problem.years, log_value, BLUE, "ln V (total reproductive value)")
    ax.set_ylabel("Natural logarithm")
    style.year_axis(ax)
    style.legend([ax])
    return ax


def prior_posterior(fit: Fit, parameters: Sequence[str] | None = None, *, ax: Any = None) -> list[Axes]:
    """Prior against posterior, for the free parameters (at most 24) or for named rows of the summary."""
    prior, posterior = learning.prior_rows(fit._problem, fit.seed, 4000), fit._variables.usual_rows()
    free = [p.name for p in fit._problem.parameters if p.prior and p.name in posterior][:24]
    if not (chosen := free if parameters is None else names(parameters, prior, "parameters")):
        raise InputError("This figure needs a parameter with a prior.")
    axes = panels(ax, len(chosen), height=1.6)
    for panel, name in zip(axes, chosen, strict=True):
        before, after = (x[np.isfinite(x)] for x in (prior[name], posterior[name]))
        lower, upper = np.quantile(after, [0.001, 0.999])
        reach = np.clip(np.quantile(before, [0.005, 0.995]), 2 * lower - upper, 2 * upper - lower)
        edges = np.linspace(min(lower, reach[0]), max(upper, reach[1]) + 1e-12, 41)
        for values, look in (
            (after, {"fill": True, "color": BLUE, "alpha": 0.6, "label": "Posterior"}),
            (before, {"color": "black", "label": "Prior"}),
        ):
            panel.stairs(np.histogram(values, edges)[0] / len(values) / np.diff(edges), edges, **look)
        panel.set(yticks=[], ylabel="Density", xlabel=style.text(name))
        panel.locator_params("x", nbins=4)
    style.legend(axes)
    return axes


def growth_parts(fit: Fit, *, ax: Any = None) -> Axes:
    """The long-run growth rate s and its three parts."""
    tau, draws = _needs(fit, "tau", "a model with a long-run growth rate"), fit._draws
    parts = {
        "r (mean matrix)": draws["r"],
        "−σ²ₑ/2 (environmental variance)": -draws["sigma2_e"] / 2,
        "τ/λ (autocorrelation)": tau / draws["lambda"],
        "s (their sum)": draws["s"],
    }
    return style.intervals(ax, summary.estimates(parts), list(parts), "Growth per year (median and 95% interval)")


def class_tau(fit: Fit, *, ax: Any = None) -> list[Axes]:
    """Mean individual reproductive value against relative abundance, by class (Engen et al. 2013, Fig. 5).

    Each point is a year, and a panel's covariance is that class's part of τ.
    """
    parts = _needs(fit, "tau_empirical_by_class", "a fit to individual records")
    value, n = (np.median(fit._draws[name], axis=0) for name in ("reproductive_value", "n"))
    records = fit.individual_values().groupby(["class", "year"])["median"].mean()
    shares = pd.DataFrame(n / np.maximum(n @ value, 1e-300)[:, None], fit._problem.years, fit._problem.coords["class"])
    shown = [name for j, name in enumerate(shares) if value[j] > 0 and name in records]
    axes = panels(ax, len(shown), height=2.3)
    for panel, name in zip(axes, shown, strict=True):
        median, lower, upper = np.quantile(parts[:, shares.columns.get_loc(name)], [0.5, 0.025, 0.975])
        panel.plot(shares.loc[records[name].index, name], records[name], "o", color=BLUE, markersize=3)
        panel.set_title(f"{style.text(name)}\nτ: {median:.2g} ({lower:.2g} to {upper:.2g})", fontsize=8, loc="left")
        panel.set(xlabel="Relative abundance, n/V", ylabel="Mean individual value")
        panel.locator_params("x", nbins=4)
    return axes


def elasticities(fit: Fit, *, ax: Any = None) -> Axes:
    """The elasticity of λ to each rate; in the autoregressive model, of each rate to density."""
    if "density_elasticity" in fit._draws:
        variable, dimension, label = "density_elasticity", "acting_on", "Elasticity to adult density"
    else:
        _needs(fit, "rate_elasticity", "a life cycle with named rates")
        variable, dimension, label = "rate_elasticity", "rate_name", "Elasticity of λ"
    rows = summary.estimates(fit._variables.flat([variable]))
    return style.intervals(ax, rows, fit._variables.coords[dimension], f"{label} (median and 95% interval)")


def extinction(results: Extinction | Mapping[str, Extinction], *, ax: Any = None) -> Axes:
    """Cumulative probabilities with their 95% bands over draws: one result, or several by scenario name."""
    named = results if isinstance(results, Mapping) else {"Probability, with its 95% band over draws": results}
    (ax,) = panels(ax)
    for i, (name, result) in enumerate(named.items()):
        table, colour = result.table, style.COLOURS[i % len(style.COLOURS)]
        years = table.get("year", table["years_ahead"])
        ax.fill_between(years, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0)
        # The leading space keeps matplotlib from hiding a name that starts with an underscore.
        ax.plot(years, table["probability"], style.LINES[i % 4], color=colour, label=" " + style.text(name, 45))
    if not any(result.probability() for result in named.values()):
        ax.text(0.5, 0.5, "No run reached the threshold", transform=ax.transAxes, ha="center", color=GREY)
    style.year_axis(ax)
    ax.set(ylim=(-0.02, 1.02), ylabel="Cumulative probability", xlabel="Year" if "year" in table else "Years ahead")
    ax.set_title(style.text(f"Risk that {result.threshold}", 90), fontsize=9, loc="left")
    style.legend([ax])
    return ax


def residuals(fit: Fit, *, ax: Any = None) -> list[Axes]:
    """One-step residuals of all classes by year, and their autocorrelation with rough 95% limits."""
    table = fit.residuals()
    lagged = fit.residual_autocorrelation(min(8, len(table) - 2))
    axes = by_year, by_lag = panels(ax, 2)
    by_year.plot(table.index, table.to_numpy(), "o", color=BLUE, markersize=2.5, alpha=0.7)
    by_lag.plot(lagged.index, lagged.to_numpy(), "o", color=BLUE, markersize=3.5, alpha=0.7)
    for panel, limit in ((by_year, 1.96), (by_lag, 1.96 / np.sqrt(max(table.count().mean(), 1)))):
        for level, line in ((0, "-"), (limit, ":"), (-limit, ":")):
            panel.axhline(level, color=GREY, linewidth=0.8, linestyle=line)
    style.year_axis(by_year, True)
    by_year.set_ylabel("Standardised residual")
    by_lag.set(xlabel="Lag (years)", ylabel="Autocorrelation", xticks=lagged.index)
    return axes


def predictive(fit: Fit, kind: str = "posterior", *, ax: Any = None) -> list[Axes]:
    """Counts against their replicates' 95% intervals, and the distribution of LOO-PIT values."""
    table, pit = fit.predictive(kind), np.sort(fit.loo_pit()["pit"])
    axes = replicated, calibration = panels(ax, 2)
    replicated.vlines(table["count"], table["lower"], table["upper"], color=BLUE, alpha=0.4, linewidth=0.8)
    replicated.plot(table["count"], table["median"], "o", color=BLUE, markersize=2.5)
    ends = [table["count"].min(), table["count"].max()]
    replicated.plot(ends, ends, color="black", linewidth=0.8)
    if kind == "prior" or ends[1] > 30 * max(ends[0], 1):
        replicated.set(xscale="symlog", yscale="symlog")
    else:
        replicated.locator_params("x", nbins=4)
    replicated.set(xlabel="Observed count", ylabel=f"Replicated count ({kind})")
    # The Dvoretzky-Kiefer-Wolfowitz band; counts of one population are not quite independent.
    line, width = np.array([0, 1]), 1.36 / np.sqrt(len(pit))
    calibration.fill_between(line, line - width, line + width, color=GREY, alpha=0.2, linewidth=0)
    calibration.plot(line, line, color="black", linewidth=0.8)
    calibration.ecdf(pit, color=VERMILION)
    calibration.set(xlim=(0, 1), ylim=(0, 1.01), xlabel="LOO-PIT", ylabel="Cumulative share of counts")
    return axes


def comparison(table: pd.DataFrame, *, ax: Any = None) -> Axes:
    """The table of `compare`: each model's elpd less the best one's, with two standard errors."""
    difference, error = table["elpd_diff"], 2 * table["dse"]
    rows = {"median": difference, "lower": difference - error, "upper": difference + error}
    return style.intervals(ax, rows, list(table.index), "Difference in elpd from the best model (± 2 standard errors)")
