"""Regulated autoregressions at several sites: simulated counts and their exact posterior, with no code of the package.

Given the strengths and scales, ln N and the growths are jointly normal. So Metropolis moves only those few.
"""

from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats
from scipy.special import expit

YEARS, FIRST_YEAR, ROUNDS, SWEEPS = 20, 2001, (1500, 1500, 2000, 4000), 16_000
ERROR = 3  # its place among the sampled numbers


@dataclass(frozen=True)
class Scheme:
    """The last site has one count, the one before it starts late, and the first stops early."""

    sites: str  # a letter for each
    lags: int
    pools_growth: bool  # if not, each site has its own
    autocorrelated: bool
    default_priors: bool  # on mu_D and the sds between sites

    def counts(self) -> pd.DataFrame:
        rng, size = np.random.default_rng(len(self.sites)), len(self.sites)
        phi, lagged, pull = 0.4 * self.autocorrelated, 0.2 * (self.lags - 1), rng.normal(0.45, 0.15, size)
        x, z = [rng.normal(0, 0.4, size)] * 2, rng.normal(size=size + 1)
        for _ in range(YEARS - 1):
            z = phi * z + np.sqrt(1 - phi**2) * rng.normal(size=size + 1)
            x.append((1 - pull) * x[-1] + lagged * (x[-1] - x[-2]) + 0.25 * (0.6**0.5 * z[0] + 0.4**0.5 * z[1:]))
        counts = np.round(np.exp(rng.normal(5.5, 0.7, size) + x[1:] + rng.normal(0, 0.1, (YEARS, size))))
        counts[:, 1:-1][rng.random((YEARS, size - 2)) < 0.1] = np.nan
        counts[-4:, 0] = counts[:9, -2] = counts[np.arange(YEARS) != YEARS - 3, -1] = np.nan
        return pd.DataFrame(counts, pd.Index(FIRST_YEAR + np.arange(YEARS), name="year"), list(self.sites))

    def sections(self) -> dict:
        """The same model, for the package."""
        dynamics = {"sigma2_d": 0} | ({"autocorrelation": {}} if self.autocorrelated else {})
        pooled = {"mu_D": {} if self.default_priors else {"dist": "HalfNormal", "sigma": 0.2}}
        return {
            "life_history": {"age_at_maturity": self.lags},
            "dynamics": dynamics | ({} if self.default_priors else {"mu_D": {"mean": 0.4, "sd": 0.3}}),
            "sites": {"by": "columns"}
            | ({"pooled": pooled | {"growth": {}}} if self.pools_growth else {"pooled": pooled, "own": ["growth"]}),
        }


class _Posterior:
    """Rows are the counts, then each site's last ln N, each site's growth, and the common growth."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, table, size = scheme, np.log(scheme.counts()), len(scheme.sites)
        year, site = np.nonzero(table.notna().to_numpy())
        self.centre, self.broad = table.mean().to_numpy(), 1 + 2 * table.std().fillna(table.std().max()).to_numpy()
        self.y, self.year = table.to_numpy()[year, site] - self.centre[site], np.append(year, [YEARS - 1] * size)
        self.site = np.concatenate([site, range(size), range(size + 1)])
        self.same, self.rng = self.site[:, None] == self.site, np.random.default_rng(1)

    def parameters(self, x: np.ndarray) -> tuple[dict, float]:
        """And the log prior of `x`. A parameter that the scheme lacks has a standard normal in its place."""
        scheme, scales = self.scheme, np.log1p(np.exp(x[1:5]))
        between, sd, error, growth_sd = scales * [0.5 if scheme.default_priors else 0.2, 0.5, 0.3, 0.5] / 4
        rho, half = expit(x[5:7])
        prior = np.sum(np.log(expit(x[1:5])) - (scales / 4) ** 2 / 2) - x[7:] @ x[7:] / 2
        prior += np.log(rho * (1 - rho)) + 3 * np.log(half * (1 - half))
        mu = 0.4 + 0.3 * x[0]
        prior -= np.log(np.hypot(mu, 1 / YEARS)) if scheme.default_priors else x[0] ** 2 / 2
        found = {"mu_D": mu, "site_sd[mu_D]": between, "noise_sd": sd, "observation_sd": error, "synchrony[noise]": rho}
        found |= {f"mu_D@{site}": mu + between * z for site, z in zip(scheme.sites, x[8:], strict=True)}
        found |= {"site_sd[growth]": growth_sd} if scheme.pools_growth else {}
        found |= {"autocorrelation[noise]": 2 * half - 1} if scheme.autocorrelated else {}
        found |= {"lagged_change[1]": 0.4 * x[7]} if scheme.lags > 1 else {}
        return found, prior if -0.6 < mu < 1.9 or not scheme.default_priors else -np.inf

    def _covariance(self, p: dict) -> np.ndarray:
        lags, sites, lagged = self.scheme.lags, self.scheme.sites, p.get("lagged_change[1]", 0)
        kept, response = np.array([1 - p[f"mu_D@{x}"] for x in sites]), np.tile(np.eye(YEARS), (len(sites), 1, 1))
        for t in range(lags, YEARS):
            response[:, t] += (kept[:, None] + lagged) * response[:, t - 1] - lagged * response[:, t - 2]
        rows = np.pad(response[self.site[: len(self.year)], self.year], ((0, len(sites) + 1), (0, 0)))
        first, later = rows[:, :lags] * np.append(self.broad, 0)[self.site, None], rows[:, lags:]
        growth = np.append(later[: len(self.year)].sum(axis=1), np.ones(len(sites) + 1))
        own = growth * (self.site < len(sites))
        shared, apart = (0.3**2, p["site_sd[growth]"] ** 2) if self.scheme.pools_growth else (0, 0.3**2)
        noise = later @ linalg.toeplitz(p.get("autocorrelation[noise]", 0.0) ** np.arange(YEARS - lags)) @ later.T
        noise, rho = noise * p["noise_sd"] ** 2, p["synchrony[noise]"]
        within = first @ first.T + apart * np.outer(own, own) + (1 - rho) * noise
        return self.same * within + shared * np.outer(growth, growth) + rho * noise

    def __call__(self, x: np.ndarray) -> tuple[float, dict]:
        """The log posterior, and one draw of everything given `x`."""
        (p, prior), seen, sites = self.parameters(x), len(self.y), self.scheme.sites
        covariance = self._covariance(p)
        covariance[np.diag_indices(len(covariance))] += np.where(
            np.arange(len(covariance)) < seen, p["observation_sd"] ** 2, 1e-9
        )
        root, failed = linalg.lapack.dpotrf(covariance, lower=True)
        if failed:  # a site that explodes beyond the precision of floats
            return -np.inf, p
        e = linalg.solve_triangular(root[:seen, :seen], self.y, lower=True, check_finite=False)
        drawn = root[seen:] @ np.append(e, self.rng.normal(size=len(root) - seen))
        last, year = drawn[: len(sites)] + self.centre, FIRST_YEAR + YEARS - 1
        p |= {f"growth@{site}": g for site, g in zip(sites, drawn[len(sites) :], strict=False)}
        p |= {f"N[{year}]@{site}": n for site, n in zip(sites, last, strict=True)}
        p |= {f"N[{year}]": np.logaddexp.reduce(last)} | ({"growth": drawn[-1]} if self.scheme.pools_growth else {})
        return prior - e @ e / 2 - np.log(np.diag(root)[:seen]).sum(), p


def _proposal(evaluate: _Posterior, size: int) -> Any:
    """A Student t that is fitted to the posterior by rounds of importance sampling."""
    middle, shape = np.array([0, 1, 1.5, 1, -1.5, *[0] * (size - 5)]), np.eye(size) / 4
    middle = optimize.minimize(lambda x: -evaluate(x)[0], middle, options={"maxiter": 25}).x
    for number, draws in enumerate(ROUNDS):
        proposal = stats.multivariate_t(middle, shape, df=6, seed=number)
        points = proposal.rvs(draws)
        gap = np.nan_to_num([evaluate(x)[0] for x in points] - proposal.logpdf(points), nan=-np.inf)
        weights = np.exp(np.minimum(gap - np.sort(gap)[-50], 0))
        middle, shape = weights @ points / weights.sum(), np.cov(points.T, aweights=weights)
    return stats.multivariate_t(middle, shape, df=6, seed=len(ROUNDS))


def _recentred(evaluate: _Posterior, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A Metropolis move of the common mu_D and its sd that keeps each site's value, and so the likelihood."""
    new = x + np.append(rng.normal(0, [0.2, 0.5]), np.zeros(len(x) - 2))
    (was, _), (now, _) = evaluate.parameters(x), evaluate.parameters(new)
    new[8:] = (was["mu_D"] + was["site_sd[mu_D]"] * x[8:] - now["mu_D"]) / now["site_sd[mu_D]"]
    jacobian = len(x[8:]) * np.log(was["site_sd[mu_D]"] / now["site_sd[mu_D]"])
    return new if np.log(rng.random()) < evaluate.parameters(new)[1] - evaluate.parameters(x)[1] + jacobian else x


@np.errstate(all="ignore")
def posterior(scheme: Scheme) -> pd.DataFrame:
    """Its rows of N are of ln N, since the site with one count has no useful variance on any other scale."""
    evaluate, rng, rows = _Posterior(scheme), np.random.default_rng(2), []
    proposal = _proposal(evaluate, size := 8 + len(scheme.sites))
    x, steps = proposal.loc, rng.multivariate_normal(np.zeros(size), proposal.shape * 4 / size, SWEEPS)
    for step, fresh in zip(steps, proposal.rvs(SWEEPS), strict=True):
        x = _recentred(evaluate, x, rng)
        height, row = evaluate(x)
        for move in (step, np.eye(size)[ERROR] * rng.normal(0, 2), None):  # the error's tail towards zero is long
            new, is_fresh = fresh if move is None else x + move, move is None
            gain = proposal.logpdf(x) - proposal.logpdf(new) if is_fresh else 0
            if np.log(rng.random()) < (found := evaluate(new))[0] - height + gain:
                x, (height, row) = new, found
        rows.append(row)
    table = pd.DataFrame(rows[SWEEPS // 50 :])
    ess = table.apply(lambda draws: float(az.ess(draws.to_numpy().reshape(4, -1))))
    return pd.DataFrame({"mean": table.mean(), "sd": table.std(), "ess": ess})
