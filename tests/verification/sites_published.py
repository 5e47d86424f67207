"""The African penguin and the barn swallow beside their published results."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.expression import Array
from tests.verification import sites_jara
from tests.verification.page import ROOT, Section, markdown, need, outside_cases

LIMIT = 0.15
_JARA = ["0.329 (0.294 to 0.364)", "", "21,153 (18,127 to 25,546)", "-54.4%"]
_THREE_GENERATIONS = 3 * 9.9
_STARTS = 1, 1, 1, 1, 1, 3, 3, 3, 4  # the year in which the book takes up each site


def _penguin_column(noise: Array, error: Array, total: Array) -> list[Array]:
    """`total` is by draw × year, to 2017."""
    years = np.arange(total.shape[1])
    before = np.exp([np.interp(years[-1] - _THREE_GENERATIONS, years, x) for x in np.log(total)])
    return [noise, error, total[:, -1], total[:, -1] / before - 1]


def _penguin_cells(column: list[Array]) -> list[str]:
    middles = np.median(column[0]), np.median(column[1]), column[2].mean()
    cells = [
        "{:{form}} ({:{form}} to {:{form}})".format(middle, *np.quantile(x, [0.025, 0.975]), form=form)
        for middle, x, form in zip(middles, column, (".3f", ".3f", ",.0f"), strict=False)
    ]
    return [*cells, f"{np.median(column[3]):.1%}"]


def penguin(fit: bd.Fit, folder: Path) -> tuple[pd.DataFrame, bool]:
    counts, draws = pd.read_csv(folder / "pairs.csv", index_col=0), fit._posterior.draws
    *sds, logs = sites_jara.draws(counts, floor=0.1)
    *own_sds, own_logs = sites_jara.draws(counts, floor=None)
    columns = {
        "exact, as JARA": _penguin_column(*sds, np.exp(logs - logs.var(axis=0) / 2).sum(axis=1)),
        "not shrunk": _penguin_column(*sds, np.exp(logs).sum(axis=1)),
        "exact, our priors": (exact := _penguin_column(*own_sds, np.exp(own_logs).sum(axis=1))),
        "bayesdemog": (ours := _penguin_column(draws["noise_sd"], draws["observation_sd"], draws["N"])),
    }
    rows = {"": ["`noise_sd`", "`observation_sd`", "total in 2017", "change in three generations"], "JARA": _JARA}
    agrees = all(abs(x.mean() - y.mean()) < LIMIT * y.std() for x, y in zip(ours, exact, strict=True))
    return pd.DataFrame(rows | {title: _penguin_cells(x) for title, x in columns.items()}), agrees


def _growth_by_site_and_year(sizes: Array) -> dict[str, Array]:
    """The book's second analysis: all draws of ln growth are data, with an effect of each site and of each year."""
    (_, count, years), growth, rng = sizes.shape, np.diff(np.log(sizes)), np.random.default_rng(1)
    site, year = np.nonzero(np.arange(1, years) >= np.array(_STARTS)[:, None])
    design = np.hstack([np.eye(count)[site], np.eye(years - 1)[year] - 1 / (years - 1)])
    effects = np.linalg.lstsq(design, growth[:, site, year].mean(axis=0))[0]
    within = np.mean((growth[:, site, year] - design @ effects) ** 2)
    between = np.sum(effects[count:] ** 2) / rng.chisquare(years - 2, 100_000)
    level = rng.normal(0, np.sqrt(between / (years - 1)))
    found = {"ICC": between / (between + within), "tau2": between, "ypsilon2": np.array([within])}
    return found | {f"mu[{k + 1}]": effects[k] + level for k in range(count)}


def _counts_alone(folder: Path, priors: str) -> dict[str, Array]:
    script = ROOT / "tests" / "verification" / "sites_swallow.R"
    command = [need("Rscript", "jags r-cran-rjags"), script, folder / "pairs.csv", priors, *map(str, _STARTS)]
    drawn = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return _growth_by_site_and_year(np.array(drawn.split(), float).reshape(-1, len(_STARTS), 7))


def swallow(fit: bd.Fit, folder: Path) -> pd.DataFrame:
    published, sites = pd.read_csv(folder / "published.csv", index_col=0), fit.idata.posterior["site"].values.tolist()
    found = _growth_by_site_and_year(np.concatenate(fit.idata.posterior["N@site"].values))
    words = {"ICC": "share of the variance in growth that is common", "tau2": "common variance", "ypsilon2": "the rest"}
    words |= {f"mu[{k}]": f"mean growth at {site}" for k, site in enumerate(sites, 1)}
    rows = {name: (words[name], x.mean(), x.std()) for name, x in found.items()}
    for k, site in enumerate(sites[:5], 1):
        yearly = fit.site(site).yearly().query("quantity == 'rate[s_young]'")
        for t, row in enumerate(yearly.head(3).itertuples(), 1):
            rows[f"phij[{k},{t}]"] = f"`rate[s_young]` at {site} in {row.year}", row.mean, row.sd
    table = pd.DataFrame(
        [
            (f"`{name}`", rows[name][0], f"{mean:.3f} ({sd:.3f})", "{:.3f} ({:.3f})".format(*rows[name][1:]))
            for name, (mean, sd) in published.iterrows()
        ],
        columns=["book", "here", "published", "bayesdemog"],
    )
    for title, priors in (("counts alone, the book's priors", "book"), ("counts alone, like ours", "ours")):
        alone = _counts_alone(folder, priors)
        table[title] = [f"{alone[name].mean():.3f}" if name in alone else "" for name in published.index]
    return table


def section(penguins: bd.Fit, swallows: bd.Fit, data: Path) -> Section:
    table, agrees = penguin(penguins, data / "penguin")
    parts = [
        "`models/penguin.toml` on default settings, beside what the R package JARA reports for the same counts: "
        "medians and 95% intervals, but the total's mean. `tests/verification/sites_jara.py` solves both models by "
        "linear algebra. JARA's sd and total come back once the counting error has a floor of 0.1, and each colony's "
        "size is multiplied by exp(-½ the posterior variance of its logarithm), as JARA's code does. That floor is a "
        "setting, which we inferred from the match. It moves variance from the years to the counts, and the shrinking "
        "lowers the total by 4%. The change is over the 29.7 years to 2017; JARA rounds its window to whole years.",
        markdown(table),
        "`models/barn_swallow.toml` on default settings, beside the posterior means (sds) of Schaub and Kéry (2022). "
        "Pooling draws the sites' first-year survival together. At Tavannes no nestling was found again, and the "
        "book's prior, with an sd of 32 on the logit, then gives zero. The other rows repeat the book's analysis of "
        "the draws of ln growth. Its declines are steeper because a site's first size is the sum of three uniform "
        "numbers up to its largest count, and so half as large again as that count, while each site's own vague "
        "counting error lets that prior act. `tests/verification/sites_swallow.R` shows this in JAGS from the counts "
        "alone: with those two priors it gives the book's figures, and with a lognormal first year and one error it "
        "gives ours. Two gaps remain. Wauwil has no count in its first year, whose growth we take from the other "
        "sites; and at Dompierre, with four counts, the priors account for only half of the difference.",
        markdown(swallow(swallows, data / "barn_swallow")),
    ]
    met = agrees and penguins.diagnostics.ok and swallows.diagnostics.ok
    return Section("Penguins and swallows", "\n\n".join(parts), met)


def run() -> Section:
    data = outside_cases().parent / "data"
    models = [bd.load_model(ROOT / "models" / f"{name}.toml", data=data) for name in ("penguin", "barn_swallow")]
    return section(*(model.fit(seed=1, progress=False) for model in models), data)
