"""A methods paragraph written from the model that was fitted."""

import re
from dataclasses import replace

from bayesdemog.description.population import Population
from bayesdemog.models.structured import StructuredModel
from bayesdemog.output import site_methods
from bayesdemog.problem.specification import definition_of
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.site_results import seen_as

_KINDS = {
    "structured": "a structured state-space model, with growth rates and variances defined as in Engen et al. "
    "(2007, 2013),",
    "reproductive_value": "a random walk with drift for the logarithm of total reproductive value (Engen et al. "
    "2007, 2013)",
    "autoregressive": "the autoregressive model of log adult numbers of Lande et al. (2002)",
}
REFERENCES = {
    "Bou-Rabee": "Bou-Rabee, Carpenter, Kleppe and Liu (2025). The within-orbit adaptive leapfrog No-U-Turn sampler. "
    "arXiv:2506.18746.",
    "Engen et al. (2007": "Engen, Lande, Sæther and Festa-Bianchet (2007). Using reproductive value to estimate "
    "key parameters in "
    "density-independent age-structured populations. Journal of Theoretical Biology 244:208-217.",
    "2013)": "Engen, Sæther, Armitage, Blumstein, Clutton-Brock, Dobson, Festa-Bianchet, Oli and Ozgul (2013). "
    "Estimating the effect of "
    "temporally autocorrelated environments on the demography of density-independent age-structured populations. "
    "Methods in Ecology "
    "and Evolution 4:573-584.",
    "Lande et al.": "Lande, Engen and Sæther (2002). Estimating density dependence in time-series of "
    "age-structured populations. "
    "Philosophical Transactions of the Royal Society B 357:1179-1184.",
    "Hoffman": "Hoffman and Gelman (2014). The No-U-Turn sampler. Journal of Machine Learning Research 15:1593-1623.",
    "Vihola": "Vihola, Helske and Franks (2020). Importance sampling type estimators based on approximate marginal "
    "Markov chain Monte Carlo. Scandinavian Journal of Statistics 47:1339-1376.",
    "Vehtari et al. 2024": "Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling. "
    "Journal of Machine Learning Research 25(72):1-58.",
    "Vehtari et al. 2021": "Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and "
    "localization. Bayesian Analysis 16:667-718.",
    "Yao et al.": "Yao, Vehtari, Simpson and Gelman (2018). Using stacking to average Bayesian predictive "
    "distributions. Bayesian Analysis 13:917-1007.",
    "Meng and Wong": "Meng and Wong (1996). Simulating ratios of normalizing constants via a simple identity: a "
    "theoretical exploration. Statistica Sinica 6:831-860.",
    "IUCN 2012": "IUCN (2012). IUCN Red List Categories and Criteria: Version 3.1. Second edition. IUCN, Gland and "
    "Cambridge.",
}


def _data(fit: Fit) -> list[str]:
    problem = posterior_of(fit).problem
    sentences = [evidence.sentence(problem.data) for evidence in problem.evidence]
    if management := next((x.management for x in problem.sites.values() if x.management), None):
        timings = {kind: management.timing(kind) for kind in management.kinds}
        acts = [
            f"{' and '.join(kind for kind in timings if timings[kind] == when)} acted {when}"
            for when in dict.fromkeys(timings.values())
        ]
        sentences.append(f"Known {', and '.join(acts)}, so growth rates are those without them.")
    return sentences


def _worked_out(population: Population, is_outdated: bool) -> list[str]:
    sentences = []
    if formulas := [
        f"{name} = {' '.join(x.formula.text.split())}" for name, x in population.rates.items() if x.formula
    ]:
        sentences.append(
            f"Some rates were worked out each year from others ({'; '.join(formulas)}), and values that put one "
            "outside its range had no prior mass."
        )
    if free := [name for name, rate in population.rates.items() if rate.each_year]:
        sentences.append(f"Each year had an independent value of {', '.join(free)}.")
    if is_outdated:
        return sentences
    if inputs := ", ".join(population.resampled_inputs):
        sentences.append(f"Growth rates and variances are those of years that take {inputs} from past years at random.")
    if population.has_dynamic_trend or population.follows_the_year or population.dynamic_walks:
        sentences.append("λ and what follows from it are at the rates of the last year.")
    return sentences


def _first_stage(fit: Fit) -> list[str]:
    if not (earlier := definition_of(fit.model).first_stage(posterior_of(fit).problem.data)):
        return []
    priors = "; ".join(f"{p.name}: {p.describe()}" for p in earlier.population.dynamic_parameters)
    return [
        f"A structured model with the classes {', '.join(earlier.cycle.classes)} was fitted first, to the same data "
        f"({priors}). Each draw of the random walk took {', '.join(posterior_of(fit).problem.supplied)} from one of "
        "its draws."
    ]


def _structure(fit: Fit) -> list[str]:
    if not isinstance(fit.model, StructuredModel):
        outline = [
            f"{line}."
            for line in definition_of(fit.model).outline()[:-1]
            if "\n" not in line and not line.startswith("Data sets")
        ]
        return [*outline, *_first_stage(fit), *_data(fit)]
    population, cycle = definition_of(fit.model).population, fit.model.life_cycle
    has_animals = posterior_of(fit).problem.has_numbers and posterior_of(fit).problem.has_scale
    noise = ", with demographic noise in all births, deaths and transitions" if has_animals else ""
    sentences = [
        f"The life cycle had {len(cycle.classes)} {'classes' if len(cycle.classes) > 1 else 'class'} "
        f"({', '.join(cycle.classes)}) and a {cycle.census} census{noise}."
    ]
    if cycle.seasons:
        sentences.append(
            f"The step from one census to the next had the seasons {', '.join(cycle.seasons)}, each with its own "
            "survival; growth rates and variances are those of the whole year."
        )
    sentences += _worked_out(population, bool(posterior_of(fit).remarks))
    stationary = [f for f in population.factors if not f.walks and not f.correlation]
    for correlation in population.correlations:
        is_white = next(f for f in population.factors if f.correlation is correlation).parameters[-1].is_zero
        sentences.append(
            f"Multivariate normal year effects{'' if is_white else ', with one AR(1) autocorrelation,'} acted on the "
            f"links of {', '.join(correlation.rates)}, with {correlation.wording}."
        )
    sentences += [
        f'A random walk, "{f.name}", acted on the link of {", ".join(f.weights)}.'
        for f in population.factors
        if f.walks
    ]
    white = [f for f in stationary if f.parameters[-1].is_zero and list(f.weights) == [f.name]]
    if white:
        sentences.append(f"Independent normal year effects acted on the links of {', '.join(f.name for f in white)}.")
    sentences += [
        f"{'A white-noise' if f.parameters[-1].is_zero else 'An AR(1)'} environmental factor, "
        f'"{f.name}", acted on {", ".join(f.weights)}.'
        for f in stationary
        if f not in white
    ]
    sentences += [
        f'The covariate "{c.name}" acted on {", ".join(c.effects)}{c.timing} (future values: {c.future}).'
        for c in population.covariates
    ]
    if density := population.density:
        sentences.append(f"There was density dependence {density.phrase}; D follows Lande et al. (2002).")
    if phrases := population.immigration.phrases(cycle.classes):
        sentences.append(f"Immigration was Poisson: {'; '.join(phrases)}.")
    if trend := posterior_of(fit).problem.typical.structured.population.trend:
        sentences.append(
            f"A linear trend, centred on {trend.origin:g}, acted on the link of {', '.join(trend.effects)}."
        )
    return sentences + _data(fit)


def _long_run(fit: Fit) -> list[str]:
    draws = posterior_of(fit).draws
    pairs = [(draws[x], draws[x.replace("_small_noise", "", 1)]) for x in draws if x.startswith("s_small_noise")]
    if all((formula == s).all() for formula, s in pairs):
        return []
    return ["Where the noise was too large for the papers' formula for s, that was found by quadrature and simulation."]


def _sampling(fit: Fit) -> list[str]:
    settings, found = posterior_of(fit).settings, fit.diagnostics
    chains = f"{settings.chains} chains" if settings.chains > 1 else "one chain"
    draws = f"{chains} of {settings.draws} draws after warm-up (seed {fit.seed})"
    if "weights_ess" in found.approximation:
        moves = " and by independence Metropolis steps" if found.approximation.get("independence_moves") else ""
        return [
            "Parameters were proposed by NUTS (Hoffman and Gelman 2014) with locally adapted steps (Bou-Rabee et al. "
            f"2025){moves}, with the hidden states integrated out by a Kalman approximation. Each proposal was "
            "weighted by a particle filter's unbiased estimate of the true likelihood (Vihola et al. 2020). The "
            f"weights were Pareto smoothed (Vehtari et al. 2024), and the proposals resampled to {draws}."
        ]
    sampler = re.sub(r"\bNUTS", f"NUTS (Hoffman and Gelman 2014; nutpie {fit.versions['nutpie']})", found.method)
    sampler = sampler.replace("WALNUTS", "NUTS with locally adapted steps (WALNUTS; Bou-Rabee et al. 2025)")
    reweighted = ["Draws were reweighted to correct the linearisation."] if found.approximation else []
    return [f"The posterior was sampled by {sampler}, in {draws}.", *reweighted]


def methods(fit: Fit) -> str:
    """Draft the methods of a paper: the model, data, priors, sampler, diagnostics and versions.

    Args:
        fit: The fit to describe. The tests, comparisons, forecasts and assessments that were run on it since it was
            made or loaded are described too. For `fit.site(NAME)` the methods are those of the joint fit.

    Returns:
        A paragraph of plain text, followed by what to cite.

    Examples:
        >>> bd.methods(fit)[:40]
        'We fitted a structured state-space model'
    """
    fit = seen_as(fit, posterior_of(fit).whole)
    problem, found, versions = posterior_of(fit).problem, fit.diagnostics, fit.versions
    used = [name for name in problem.data.tables if name != "census" or problem.scale != "records"]
    given = site_methods.priors(fit)
    hidden = ("partial_correlation[", *problem.unused)  # the first have a sentence of their own
    drawn = problem.supplied if definition_of(fit.model).first_stage(problem.data) else ()
    given = {name: text for name, text in given.items() if not name.startswith(hidden) and name not in drawn}
    stated = {re.sub(r"^yearly_rate\[(.*):\d+]", r"each year's \1", name): text for name, text in given.items()}
    priors = "; ".join(f"{name}: {text}" for name, text in stated.items())
    sentences = [
        f"We fitted {_KINDS[fit.model.kind]} to data for {problem.years[0]}-{problem.years[-1]} (tables: "
        f"{', '.join(used)}), using bayesdemog {versions['bayesdemog']}.",
        *_structure(fit),
        *(site_methods.structure(fit) if fit.sites else []),
        *(["The data sets were taken to be independent of one another."] if len(problem.evidence) > 1 else []),
        *_long_run(fit),
        *(
            [f"The model was then changed in PyMC: {'; '.join(x.changes)}."]
            if (x := posterior_of(fit).extension)
            else []
        ),
        *([f"Priors and fixed values were as follows. {priors}."] if priors else []),
        *site_methods.first_year(fit),
        *_sampling(fit),
        repr(replace(found, notes=[])).split("\n")[0],
        "R-hat and the bulk and tail effective sample sizes (ESS) are those of Vehtari et al. (2021).",
        "We report posterior medians with equal-tailed 95% credible intervals.",
        *posterior_of(fit).analyses,
    ]
    paragraph = " ".join(sentences)
    cited = [reference for key, reference in REFERENCES.items() if key.replace("(", "") in paragraph.replace("(", "")]
    return (
        "\n\n".join([paragraph, f"The bayesdemog developers. bayesdemog, version {versions['bayesdemog']}.", *cited])
        + "\n"
    )
