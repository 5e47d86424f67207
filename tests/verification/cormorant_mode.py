"""The cormorant model of Schaub and Kéry (2022, chapter 18) in plain NumPy, which shares no code with the package."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

_STEPS, _SITES = 13, np.arange(3)
_SIZES = {
    "year": _STEPS,
    "offset": 5,
    "kappa": 4,
    "slopes": 2,
    "p": 3 * _STEPS,
    "eta": 3,
    "nu": 3,
    "rho": 3,
    "sigma": 3,
    "first": 6,
}
_FIRST = np.array([[4270, 1710, 680, 3500, 1400, 560], [7940, 3180, 1270, 6500, 2600, 1040]])


def _m_array(histories: pd.DataFrame) -> np.ndarray:
    """Year and code of release × step and site of the next sighting. The last step is never."""
    cells = np.zeros((_STEPS + 1, 6, _STEPS + 1, 3))
    for *codes, animals in histories.itertuples(index=False):
        for now, then in pairwise([*np.flatnonzero(codes), None]):
            cells[now, codes[now] - 1, *((then - 1, codes[then] - 4) if then else (_STEPS, 0))] += animals
    return cells[:-1]


def _rates(x: np.ndarray, own_slopes: bool) -> dict[str, np.ndarray]:
    """Of many points (the first axis) at once; the yearly ones are point × step × site."""
    u = dict(zip(_SIZES, np.split(x, np.cumsum(list(_SIZES.values()))[:-1], axis=1), strict=True))
    phi = expit(u["year"][:, :, None] + np.pad(u["offset"], ((0, 0), (1, 0)))[:, None])
    slopes = u["kappa"][:, 1:2] + own_slopes * np.pad(u["slopes"], ((0, 0), (1, 0)))
    by_year = u["kappa"][:, :1, None] + slopes[:, None] * np.arange(1, _STEPS + 1)[:, None]
    away, odds = 1 - np.eye(3), {name: np.exp(u[name]) for name in ("eta", "nu")}
    eta = (odds["eta"] / (1 + 2 * odds["eta"]))[:, :, None] * away
    nu = (odds["nu"] / (1 + odds["nu"].sum(axis=1, keepdims=True)))[:, None, :] * away
    uniform = np.hstack([u[name] for name in ("year", "p", "rho", "sigma", "first")])
    normal = np.hstack([u[name] for name in ("offset", "kappa", "slopes", "eta", "nu")])
    return {
        "chick": phi[:, :, :3],
        "adult": phi[:, :, 3:],
        "kappa": expit(by_year + np.pad(u["kappa"][:, 2:], ((0, 0), (1, 0)))[:, None]),
        "slope": u["kappa"][:, 1],
        "p": expit(u["p"]).reshape(-1, _STEPS, 3),
        "eta": eta + np.eye(3) * (1 - eta.sum(axis=2, keepdims=True)),
        "nu": nu + np.eye(3) * (1 - nu.sum(axis=2, keepdims=True)),
        "rho": 4 * expit(u["rho"]),
        "sigma": 1000 * expit(u["sigma"]),
        "first": _FIRST[0] + (_FIRST[1] - _FIRST[0]) * expit(u["first"]),
        "log prior": np.log(expit(uniform) * expit(-uniform)).sum(axis=1) - (normal**2).sum(axis=1) / 200,
    }


def _log_posterior(r: dict[str, np.ndarray], cells: np.ndarray, counts: np.ndarray, by_release: bool) -> np.ndarray:
    moves = np.zeros((len(r["p"]), _STEPS, 9, 9))  # chicks, breeders, and those that wait
    moves[:, :, :3, 6:] = r["chick"][..., None] * r["eta"][:, None]
    moves[:, :, 3:6, 3:6] = r["adult"][..., None] * r["nu"][:, None]
    moves[:, :, 6 + _SITES, 3 + _SITES] = r["adult"] * r["kappa"]
    moves[:, :, 6 + _SITES, 6 + _SITES] = r["adult"] * (1 - r["kappa"])
    seen, missed = (
        moves[..., 3:6] * r["p"][:, :, None],
        moves * (1 - np.pad(r["p"], ((0, 0), (0, 0), (3, 3))))[:, :, None],
    )
    total, waiting, breeders = r["log prior"], r["first"][:, :3], r["first"][:, 3:]
    for t in range(_STEPS):
        unseen, never = np.eye(9)[:6], np.ones((len(moves), 6))
        for j in range(t, _STEPS):
            chance, unseen = unseen @ seen[:, j], unseen @ missed[:, t if by_release else j]
            total = total + (cells[t, :, j] * np.log(chance + 1e-300)).sum(axis=(1, 2))
            never -= chance.sum(axis=2)
        total += np.log(np.maximum(never, 1e-300)) @ cells[t, :, -1, 0]
    for t, counted in enumerate(counts):
        total -= (np.log(r["sigma"]) + ((counted - breeders) / r["sigma"]) ** 2 / 2).sum(axis=1)
        if t < _STEPS:
            after = np.einsum("ni,nij->nj", np.hstack([r["rho"] * breeders, breeders, waiting]), moves[:, t])
            breeders, waiting = after[:, 3:6], after[:, 6:]
    return total


def posterior_mode(folder: Path, by_release: bool, own_slopes: bool = False) -> dict[str, float]:
    """Under the book's names. With `by_release`, a bird that is missed keeps the rates of its year of release.

    `own_slopes` gives each colony its own trend in recruitment.
    """
    cells = _m_array(pd.read_csv(folder / "multistate_histories.csv"))
    counts = pd.read_csv(folder / "nests.csv").pivot(index="year", columns="site", values="count")[list("VMS")]
    start = np.concatenate([np.full(size, -4.0 if name in ("eta", "nu") else 0) for name, size in _SIZES.items()])
    shifts = 1e-6 * np.vstack([np.zeros(len(start)), np.eye(len(start))])

    def downhill(x: np.ndarray) -> tuple[float, np.ndarray]:
        values = -_log_posterior(_rates(x + shifts, own_slopes), cells, counts.to_numpy(), by_release)
        return values[0], (values[1:] - values[0]) / 1e-6

    with np.errstate(all="ignore"):
        r = _rates(minimize(downhill, start, jac=True, method="BFGS", options={"gtol": 0.02}).x[None], own_slopes)
    found = {"mu.kappa[2]": r["slope"][0]}
    for s in _SITES:
        found |= {f"mean.rho[{s + 1}]": r["rho"][0, s], f"sigma[{s + 1}]": r["sigma"][0, s]}
        found |= {f"mean.{name}[{s + 1},{k + 1}]": r[name][0, s, k] for name in ("eta", "nu") for k in _SITES}
        for t in range(_STEPS):
            found |= {f"{name}[{s + 1},{t + 1}]": r[name][0, t, s] for name in ("kappa", "p")}
            found |= {f"phi[{age},{s + 1},{t + 1}]": r[name][0, t, s] for age, name in ((1, "chick"), (2, "adult"))}
    return found
