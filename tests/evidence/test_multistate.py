"""Histories that tell the class, against sums over every life."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesdemog as bd
from tests.support import altered, log_likelihood

YEARS = range(2001, 2007)


class RandomStudy:
    """A small life cycle whose every rate varies by year, with plain lists beside the model that states it."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        names = self.names = [f"c{j}" for j in range(rng.integers(2, 5))]
        self.post_breeding, has_dead, has_unsure, has_young = rng.random(4) < (0.4, 0.6, 0.6, 0.6)
        self.to = {x: rng.permutation(names)[: rng.integers(1, 3)].tolist() for x in names}
        self.survival = {x: f"s{rng.integers(3)}" for x in names}
        self.code = {x: rng.choice(["A", "B", "C", "D", ""]).item() for x in names} | {names[-1]: "E"}
        self.detection = {x: f"p{rng.integers(2)}" if self.code[x] else 0 for x in names}
        self.unsure = {x: f"u{rng.integers(2)}" if has_unsure else 0 for x in names}
        classes = {x: {"survival": self.survival[x], "to": self.split(x)} for x in names}
        self.to["offspring"], self.survival["offspring"] = names[:2], "j"
        classes[names[-1]] |= {"fecundity": 1, "offspring_to": self.split("offspring")}
        self.reporting = {x: f"r{rng.integers(2)}" if has_dead else 0 for x in self.to}
        seen_as = {code: [x for x in names if self.code[x] == code] for code in self.code.values() if code}
        self.idle = {"alive": [2003 + int(rng.integers(6))], "dead": [2003 + int(rng.integers(6))]}
        keys = {"detection": self.detection, "no_effort": self.idle if has_dead else self.idle["alive"]}
        if has_young and not self.post_breeding:
            seen_as["Y"], keys["offspring_survival"] = ["offspring"], "j"
        keys |= {"found_dead": "X", "reporting": self.reporting} if has_dead else {}
        keys |= {"unsure": {"code": "U", "rate": self.unsure}} if has_unsure else {}
        self.marking = {code: shown[0] for code, shown in seen_as.items() if len(shown) == 1}
        cycle = {"classes": classes, "census": "post-breeding" if self.post_breeding else "pre-breeding"}
        sections = {"recaptures": {"rings": keys | {"seen_as": seen_as}}}
        self.rates = list(bd.StructuredModel(cycle, **sections)._population.rates)
        self.model = bd.StructuredModel(cycle, environment={"e": {"rates": self.rates, "shared": False}}, **sections)

    def split(self, x):
        return dict(zip(self.to[x][::-1], ["rest", f"m_{x}"], strict=False))

    def step(self, before, year, rates):
        """Every next class (None is dead) and code, with its chance."""
        if before is None:
            return [(None, "0", 1.0)]

        def rate(name, at=year):
            return rates[name][at - YEARS[0]] if name else 0

        lives, found = rate(self.survival[before]), rate(self.reporting[before]) * (year + 1 not in self.idle["dead"])
        ways = [(None, "X", (1 - lives) * found), (None, "0", (1 - lives) * (1 - found))]
        shares = [rate(f"m_{before}"), 1 - rate(f"m_{before}")] if len(self.to[before]) > 1 else [1]
        for now, share in zip(self.to[before], shares, strict=True):
            p, u = (
                rate(self.detection[now], year + 1) * (year + 1 not in self.idle["alive"]),
                rate(self.unsure[now], year + 1),
            )
            ways += [
                (now, x, lives * share * q) for x, q in (("0", 1 - p), ("U", p * u), (self.code[now], p * (1 - u)))
            ]
        return [way for way in ways if way[2] > 0]

    def chances(self, noise):
        """Of every possible history, summed over all the paths that give it."""
        rates, found = dict(zip(self.rates, special.expit(noise.T), strict=True)), {}
        for (code, start), first in itertools.product(self.marking.items(), YEARS[:-1]):
            paths = [("0" * (first - YEARS[0]) + code, start, 1.0)]
            for year in range(first, YEARS[-1]):
                ways = {at: self.step(at, year, rates) for at in (None, *self.names, start)}
                paths = [(ch + x, now, p * q) for ch, before, p in paths for now, x, q in ways[before]]
            for ch, _, p in paths:
                found[ch] = found.get(ch, 0) + p
        return pd.Series(found)


@pytest.mark.parametrize("seed", range(24))
def test_the_likelihood_is_the_sum_over_all_paths(seed):
    study = RandomStudy(seed)
    noises = study.rng.normal(size=(3, len(YEARS), len(study.rates)))
    exact = [study.chances(noise) for noise in noises]
    assert exact[0].sum() == pytest.approx(5 * len(study.marking))
    chosen = study.rng.permutation(exact[0].index)[:150]
    rings = pd.DataFrame({"ch": chosen, "freq": study.rng.integers(1, 4, len(chosen))})
    problem = study.model._problem(study.model._read(rings={"path": rings, "first_year": YEARS[0]}))
    start = problem.years[0] - YEARS[0]
    gaps = [
        log_likelihood(problem, noise[start:], **dict.fromkeys(study.rates, 0.5))
        - np.log(x[chosen]) @ rings["freq"].to_numpy()
        for noise, x in zip(noises, exact, strict=True)
    ]
    assert np.ptp(gaps) < 1e-8  # they differ by the multinomial coefficients


@pytest.mark.parametrize("seed", range(8))
def test_just_the_histories_that_no_path_gives_are_refused(seed):
    study = RandomStudy(seed)
    possible = study.chances(np.zeros((len(YEARS), len(study.rates)))).index
    codes = sorted({x for ch in possible for x in ch})
    for ch in study.rng.choice([ch for ch in possible if ch[0] != "0"], 6):
        at = study.rng.integers(1, len(ch))
        changed = ch[:at] + study.rng.choice(codes) + ch[at + 1 :]
        rings = {"path": pd.DataFrame({"ch": [max(possible), changed]}), "first_year": YEARS[0]}
        if changed in possible:
            assert study.model._read(rings=rings).reading and study.model._problem(study.model._read(rings=rings))
        else:
            with pytest.raises(bd.InputError, match="row 2"):
                study.model._problem(study.model._read(rings=rings))


@pytest.mark.parametrize("seed", range(4))
def test_simulated_histories_have_the_chances_of_their_paths(seed):
    study = RandomStudy(seed)
    noise = np.tile(study.rng.normal(size=len(study.rates)), (len(YEARS), 1))
    rates = dict(zip(study.rates, special.expit(noise[0]), strict=True))
    model = altered(study.model, environment={}, rates=rates)
    rings = model.simulate(len(YEARS), first_year=YEARS[0], seed=1, marked=2000)["rings"].drop(columns="id")
    drawn, expected = pd.Series(map("".join, rings.to_numpy())).value_counts(), 2000 * study.chances(noise)
    assert set(drawn.index) <= set(expected.index)
    common = expected[expected > 5]
    assert (
        stats.chi2.sf(((drawn.reindex(common.index, fill_value=0) - common) ** 2 / common).sum(), len(common)) > 0.001
    )
