"""A fit's own equations, in plain text. Those of a life cycle are printed from the formulas that were fitted."""

from collections.abc import Mapping

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.series import Autoregression
from bayesdemog.evidence.census import Census
from bayesdemog.expression import Expr
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.series import OneSeries

_SIGNS = {"add": (" + ", 1), "subtract": (" − ", 1), "multiply": (" × ", 2), "divide": (" / ", 2)}
_FUNCTIONS = {"maximum": "max", "minimum": "min", "expit": "ilogit", "negative": "−"}
_ERRORS = {
    "lognormal": "ln y ~ Normal(ln μ, sd² + ln(1 + (se/y)²))",
    "normal": "y ~ Normal(μ, sd² + se²)",
    "poisson": "y ~ Poisson(μ)",
    "negative-binomial": "y ~ NegativeBinomial(mean μ, variance μ + sd²μ²)",
    "binomial": "y ~ Binomial(n, detection)",
    "exact": "y = n",
}


def written(x: Expr, names: Mapping[Expr, str], binding: int = 0) -> str:
    """With brackets if it binds less tightly than what it stands in."""
    if x.is_constant:
        return f"{x.payload:.6g}"
    if x in names or not x.arguments:
        return names.get(x, x.payload)
    if x.operation not in _SIGNS:
        return f"{_FUNCTIONS.get(x.operation, x.operation)}({', '.join(written(a, names) for a in x.arguments)})"
    (sign, own), (left, right) = _SIGNS[x.operation], x.arguments
    text = (
        f"−{written(right, names, 2)}"
        if left is ex.ZERO
        else written(left, names, own) + sign + written(right, names, own + (x.operation in ("subtract", "divide")))
    )
    return f"({text})" if own < binding else text


def _rates(population: Population) -> tuple[list[str], dict[str, Expr]]:
    """And what stands for each in the life cycle."""
    noise = [ex.symbol(f"z_{x.name}(t)") for x in population.factors]
    covariates = [ex.symbol(f"{x.name}(t)") for x in population.covariates]
    inputs = {name: ex.symbol(f"{name}(t)") for name in population.input_names}
    crowded, crowding = population.among([ex.symbol(f"n_{name}(t)") for name in population.classes])
    origin = population.trend.origin if population.trend else 0
    rates = crowded.yearly_rates(noise, covariates, crowding, None, ex.symbol(f"(t − {origin:g})"), inputs)
    lines, names, symbols = [], dict[Expr, str](), {}
    for name, formula in rates.items():
        symbols[name] = ex.symbol(f"{name}(t)") if formula.arguments else formula
        if formula.arguments:
            lines.append(f"{name}(t) = {written(formula, names)}")
            names[formula] = f"{name}(t)"
    for z, x in zip(noise, population.factors, strict=True):
        sd, phi = written(x.scale, {}), written(x.autocorrelation, {})
        kind = (
            f"a random walk whose steps have the sd {sd}"
            if x.walks
            else f"AR(1), with mean 0, the sd {sd} and the autocorrelation {phi}"
        )
        lines.append(f"{z.payload} is normal and {kind}")
    return lines + [f"{x.payload} is standardised" for x in covariates], symbols


def _life_cycle(population: Population, has_numbers: bool) -> list[str]:
    (rates, symbols), classes, lines = _rates(population), population.classes, []
    vitals = population.vitals_at(symbols)
    for i, name in enumerate(classes if has_numbers else ()):
        terms = [x * ex.symbol(f"n_{classes[j]}(t)") for (k, j), x in sorted(vitals.matrix.items()) if k == i]
        lines.append(f"E n_{name}(t+1) = {written(ex.total(terms) + vitals.immigrants.get(i, ex.ZERO), {})}")
    return [*lines, *rates]


def _series(dynamics: OneSeries) -> list[str]:
    series, size = dynamics.series, "V" if dynamics.scale == "ln V" else "N"
    lagged = " + ".join(f"b{i} ln N(t−{i})" for i in range(1, series.lags + 1))
    mean = f"a + {lagged}" if isinstance(series, Autoregression) else f"ln {size}(t−1) + s"
    mean += "".join(f" + effect × {x.name}(t−1)" for x in series.covariates)
    lines = [
        f"ln {size}(t) ~ Normal({mean} + z(t−1) − σ²_d / 2{size}(t−1), σ²_d / {size}(t−1))",
        "z(t) is normal and AR(1), with mean 0, the sd noise_sd and the autocorrelation autocorrelation[noise]",
    ]
    return lines + ["mu_D = 1 − Σb, and D = mu_D / (1 − adult_survival)"] * isinstance(series, Autoregression)


def _counts(series: Census) -> str:
    effects = " × exp(effects on that count)" * bool(series.effects.columns)
    mean = f", with μ = n{' × scale' * series.is_scaled}{effects}" * ("μ" in _ERRORS[series.error.name])
    return f"{series.name}: {_ERRORS[series.error.name]}{mean}, for a count y of n animals"


def equations(dynamics: Dynamics) -> list[str]:
    """Of one site. Normal distributions have their variance as second argument."""
    process = (
        _series(dynamics)
        if isinstance(dynamics, OneSeries)
        else _life_cycle(dynamics.structured.declared, dynamics.has_numbers)
    )
    return [*process, *(_counts(x) for x in dynamics.study.counts(dynamics.data))]
