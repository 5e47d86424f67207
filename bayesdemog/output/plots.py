"""Figures. Each takes optional axes and returns those it drew on; save with `ax.figure.savefig("name.pdf")`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesdemog.checks import learning
from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, names
from bayesdemog.inference import summary
from bayesdemog.inference.posterior import Posterior
from bayesdemog.output import style
from bayesdemog.output.check_plots import data_sets, predictive, residuals
from bayesdemog.output.life_cycle_graph import life_cycle
from bayesdemog.output.regulation_plot import regulation
from bayesdemog.output.risk_plots import extinction, extinction_times, smallest_size, sweep
from bayesdemog.output.site_plots import occupancy, site_parameters, site_risks, sites
from bayesdemog.output.style import BLUE, ORANGE, panels
from bayesdemog.output.trajectory_plot import trajectory
from bayesdemog.output.yearly_plots import ltre, yearly
from bayesdemog.problem.variables import rows_of, split_place
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.symbols import QUANTITIES
from bayesdemog.tables import TOTAL

__all__ = [
    "autocorrelation_bias", "class_tau", "comparison", "count_effects", "data_sets", "elasticities", "extinction",
    "extinction_times", "growth_parts", "life_cycle", "ltre", "occupancy", "predictive", "prior_posterior",
    "regulation", "reproductive_value", "residuals", "site_parameters", "site_risks", "sites", "smallest_size", "sweep",
    "trajectory", "yearly",
]  # fmt: skip


def _needs(fit: Fit, variable: str, what: str) -> Any:
    if variable not in posterior_of(fit).draws:
        raise InputError(f"This figure needs {what}.")
    return posterior_of(fit).draws[variable]


def reproductive_value(fit: Fit, *, ax: Any = None) -> Axes:
    """Draw ln V and ln N by year, with 95% bands. Their difference is the fluctuation in age structure.

    Args:
        fit: That of a structured or reproductive-value model.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.reproductive_value(fit)

    References:
        Engen, Lande, Sæther and Festa-Bianchet (2007). Journal of Theoretical Biology 244:208-217.
    """
    log_value = _needs(fit, "ln_V", "a model of reproductive value")
    if not posterior_of(fit).problem.has_scale:
        raise InputError("This figure needs numbers, and nothing fixes the scale of this fit.")
    (ax,), unit = panels(ax), "index" if posterior_of(fit).problem.is_index else "animals"
    with np.errstate(divide="ignore"):
        style.band(
            ax, posterior_of(fit).problem.years, np.log(posterior_of(fit).draws["N"]), ORANGE, f"ln N ({unit})", "--"
        )
    style.band(ax, posterior_of(fit).problem.years, log_value, BLUE, "ln V (total reproductive value)")
    ax.set_ylabel("Natural logarithm")
    style.year_axis(ax)
    style.legend([ax])
    return ax


def _as_viewed(posterior: Posterior, rows: Draws) -> Draws:
    """The whole fit's rows under the names that a site's view has for them. A pooled value's prior is the joint one."""
    split = {row: split_place(row, [posterior.place] if posterior.view_of else []) for row in rows}
    return rows | {name: rows[row] for row, (name, place) in split.items() if place}


def prior_posterior(fit: Fit, parameters: Sequence[str] | None = None, *, ax: Any = None) -> list[Axes]:
    """Draw each parameter's posterior over its prior.

    Args:
        fit: The fit to draw.
        parameters: Rows of `fit.summary()`; by default the first 24 parameters that have a prior. Of
            several sites, those are the ones that they have in common.
        ax: Axes to draw on, one for each panel; by default those of a new figure.

    Returns:
        The axes, one for each parameter.

    Examples:
        >>> axes = bd.plots.prior_posterior(fit, ["rate[f]", "lambda"])
    """
    fitted = posterior_of(fit)
    if fitted.place != TOTAL:
        fitted.need_one_site()
    if parameters is None:
        prior = fitted.prior_draws(fitted.rng("prior"), 20_000)
    else:
        prior = _as_viewed(fitted, learning.prior_rows(fitted.whole.problem, fit.seed, 4000))
        prior = {name: x for name, x in prior.items() if name in fitted.rows}
    posterior = fitted.rows
    free = [
        p.name
        for p in posterior_of(fit).problem.parameters
        if p.prior and p.name in posterior and not p.name.startswith("group_effect[")
    ]
    free = ([name for name in free if not split_place(name, fit.sites)[1]] or free)[:24]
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


def growth_parts(fit: Fit, quantity: str = "s", *, ax: Any = None) -> Axes:
    """Draw the parts of s, σ²_e, σ²_d or D from `Fit.parts`, as medians with 95% intervals.

    Args:
        fit: The fit to draw.
        quantity: `"s"`, `"sigma2_e"`, `"sigma2_d"` or `"D"`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.growth_parts(fit, "sigma2_d")
    """
    posterior_of(fit).need_one_site()
    rows = fit.parts(quantity)
    if not rows.any(axis=None):
        raise InputError(f"In this fit {quantity} is zero, so it has no parts to draw.")
    labels = {
        "r": "r (mean matrix)", "-sigma2_e/2": "−σ²ₑ/2 (environmental variance)", "tau/lambda": "τ/λ (autocorrelation)",
        "higher orders": "Higher orders of the noise", "total": f"{QUANTITIES[quantity][0]} (their sum)",
    }  # fmt: skip
    what = "Growth per year" if quantity == "s" else QUANTITIES[quantity][2].capitalize()
    ax = style.intervals(ax, rows, [labels.get(x, x) for x in rows.index], f"{what} (median and 95% interval)")
    if "share_of_draws" in rows:
        ax.set_title(f"In the {rows['share_of_draws'].min():.0%} of draws that have it", fontsize=9, loc="left")
    return ax


def autocorrelation_bias(table: pd.DataFrame, *, ax: Any = None) -> list[Axes]:
    """Draw σ²_d and the time to extinction with and without the memory of past breeding.

    Args:
        table: That of `systems.autocorrelation_bias`.
        ax: Two axes to draw on; by default those of a new figure.

    Returns:
        The two axes.

    Examples:
        >>> cycle = bd.LifeCycle.by_offspring_number(
        ...     3, survival=0.85, transitions=[[0.9, 0.1], [0.1, 0.9]], first_litter=[0.5, 0.5], young_survival=0.25
        ... )
        >>> axes = bd.plots.autocorrelation_bias(bd.systems.autocorrelation_bias(bd.StructuredModel(cycle)))
    """
    axes = panels(ax, 2, columns=1, height=1.1)
    for panel, (row, what) in zip(axes, (("sigma2_d", "σ²_d"), ("years", "Mean years to extinction")), strict=True):
        labels = ["With reproductive autocorrelation", "Without (Leslie model)"]
        style.intervals(panel, table.loc[[row, f"{row}_leslie"]], labels, f"{what} (median and 95% interval)")
    return axes


def class_tau(fit: Fit, *, ax: Any = None) -> list[Axes]:
    """Draw mean individual reproductive value against relative abundance, by class.

    Each point is a year, and a panel's covariance is that class's part of τ.

    Args:
        fit: One to individual records.
        ax: Axes to draw on, one for each panel; by default those of a new figure.

    Returns:
        The axes, one for each recorded class that has reproductive value.

    Examples:
        >>> axes = bd.plots.class_tau(bd.load_fit("records.nc"))

    References:
        Engen et al. (2013). Methods in Ecology and Evolution 4:573-584. Figure 5.
    """
    posterior_of(fit).need_one_site()
    parts = _needs(fit, "tau_empirical_by_class", "a fit to individual records")
    value, n = (np.median(posterior_of(fit).draws[name], axis=0) for name in ("reproductive_value", "n"))
    records = fit.individual_values().groupby(["class", "year"])["median"].mean()
    shares = pd.DataFrame(
        n / np.maximum(n @ value, 1e-300)[:, None],
        posterior_of(fit).problem.years,
        posterior_of(fit).problem.coords["class"],
    )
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
    """Draw the elasticity of λ to each named rate, as medians with 95% intervals.

    Args:
        fit: That of a structured model. For an autoregressive one, the elasticities are of each rate to density.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.elasticities(fit)
    """
    posterior_of(fit).need_one_site()
    if "density_elasticity" in posterior_of(fit).draws:
        variable, dimension, label = "density_elasticity", "acting_on", "Elasticity to adult density"
    else:
        _needs(fit, "rate_elasticity", "a life cycle with named rates")
        variable, dimension, label = "rate_elasticity", "rate_name", "Elasticity of λ"
    variables = posterior_of(fit).variables
    rows = summary.estimates(rows_of(variables, [variable])).set_axis(variables.indexes[dimension])
    if variable == "rate_elasticity":  # a detection has none
        rows = rows[(rows["lower"] != 0) | (rows["upper"] != 0)]
    return style.intervals(ax, rows, list(rows.index), f"{label} (median and 95% interval)")


def count_effects(fit: Fit, *, ax: Any = None) -> Axes:
    """Draw the effects on single counts, as medians with 95% intervals.

    Of more than 20 pooled effects, such as those of observers, it draws the 20 furthest from zero.

    Args:
        fit: That of a model with `covariates`, `pooled` or `own` in `[observation]` or a survey.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> windy = bd.ReproductiveValueModel(observation={"covariates": ["wind"]})
        >>> ax = bd.plots.count_effects(windy.fit(windy.simulate(10, seed=1)["census"], seed=1, progress=False))
    """
    posterior = posterior_of(fit)
    tables = tuple(
        f"{stem}[{e.name}:" for e in posterior.problem.evidence for stem in ("effect", "group_sd", "group_effect")
    )
    rows = summary.estimates({name: x for name, x in posterior.rows.items() if name.startswith(tables)})
    if rows.empty:
        raise InputError("This figure needs effects on single counts.")
    pooled = rows[rows.index.str.startswith("group_effect[")]
    rows = pd.concat(
        [rows.drop(pooled.index), pooled.loc[pooled["median"].abs().nlargest(20).index].sort_values("median")]
    )
    labels = [
        ("sd of " if x.startswith("group_sd") else "") + x.partition("[")[2][:-1].replace(":", ": ") for x in rows.index
    ]
    return style.intervals(ax, rows, labels, "Effect on a count's log or logit (median and 95% interval)")


def comparison(table: pd.DataFrame, *, ax: Any = None) -> Axes:
    """Draw each model's elpd less the best one's, with two standard errors either way.

    Args:
        table: The result of `compare`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> table = bd.compare({"random walk": bd.load_fit("walk.nc"), "regulated": bd.load_fit("regulated.nc")})
        >>> ax = bd.plots.comparison(table)
    """
    difference, error = table["elpd_diff"], 2 * table["dse"]
    rows = {"median": difference, "lower": difference - error, "upper": difference + error}
    return style.intervals(ax, rows, list(table.index), "Difference in elpd from the best model (± 2 standard errors)")
