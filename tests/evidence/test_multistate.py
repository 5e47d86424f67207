"""Histories that tell the class, against sums over every life."""

import itertools

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayesdemog as bd
from bayesdemog.results.marked_years import marked_estimates
from tests.support import CASES, QUICK, ROOT, altered, cjs, dynamics_of, log_likelihood, series
from tests.verification import returns
from tests.verification.cases import agreement, reference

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
        self.rates = list(bd.StructuredModel(cycle, **sections)._definition.population.rates)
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
    problem = study.model._definition.dynamics(
        study.model._definition.sources.read(rings={"path": rings, "first_year": YEARS[0]})
    )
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
            assert study.model._definition.sources.read(rings=rings).reading and study.model._definition.dynamics(
                study.model._definition.sources.read(rings=rings)
            )
        else:
            with pytest.raises(bd.InputError, match="row 2"):
                study.model._definition.dynamics(study.model._definition.sources.read(rings=rings))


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


def leavers(**keys):
    classes = {
        "here": {"survival": "s", "to": {"away": "leaves", "here": "rest"}},
        "away": {"survival": "s", "to": "away"},
    }
    return bd.StructuredModel(
        {"classes": classes}, recaptures={"rings": {"seen_as": {"A": "here"}, "detection": "p"} | keys}
    )


def test_survival_and_emigration_are_confounded_without_recoveries():
    with_dead = leavers(found_dead="D", reporting="r")
    rings = with_dead.simulate(8, seed=1)["rings"]
    clean, unreported, alive = (
        " ".join(dynamics_of(model, rings=x).notes)
        for model, x in ((with_dead, rings), (with_dead, rings.replace("D", "0")), (leavers(), rings.replace("D", "0")))
    )
    assert "Warning" not in clean and 'no code for "away"' in clean
    assert "no animal is found dead" in unreported and '"s", "leaves" are confounded' in alive


def test_more_animals_need_no_more_formulas():
    model = leavers(found_dead="D", reporting="r")
    rings = model.simulate(5, seed=1, marked=3000)["rings"].drop(columns="id")
    few, many = (dynamics_of(model, rings=x) for x in (rings, pd.concat([rings] * 3)))
    assert len(many.data.tables["rings"]) == len(few.data.tables["rings"]) < 60
    assert many.space.terms[0].log_density() is few.space.terms[0].log_density()


@pytest.mark.parametrize(
    ("design", "fault", "check", "word"),
    [
        ("two classes", "none", None, ""),
        ("two classes", "transients", "p_transients", "transients"),
        ("two classes", "trap-shy", "p_trap_dependence", "trap-shy"),
        ("one class", "trap-happy", "p_trap_dependence", "trap-happy"),
    ],
)
@pytest.mark.statistics
def test_the_check_of_the_m_array_names_a_planted_fault(design, fault, check, word):
    fit = returns.MODELS[design].fit(rings=returns.histories(design, fault, 100), **QUICK)
    found, warnings = (
        fit.goodness_of_fit().loc["rings", ["p_transients", "p_trap_dependence"]],
        fit.diagnostics.warnings,
    )
    assert found.index[found < 0.01].tolist() == ([check] if check else [])
    assert len(warnings) == bool(check) and word in " ".join(warnings)


@pytest.mark.statistics
def test_the_breeders_have_their_reference_posterior(case_fit):
    found = agreement(case_fit("breeders"), reference(CASES / "breeders"), 0.15)
    assert found["met"], found


@pytest.mark.statistics
def test_the_storks_agree_with_jags(fitted, shared):
    """The figures are of `tests/verification/stork.R each pooled`, whose Monte Carlo errors are 0.05 sd."""
    fit = fitted(ROOT / "models" / "white_stork.toml", shared / "data")
    rows = fit.summary().loc[["rate[s]", "rate[fidelity]", "rate[r]", "environment_sd[survival]"]]
    assert fit.diagnostics.ok and (abs(rows["mean"] - [0.820, 0.915, 0.049, 0.514]) < 0.2 * rows["sd"]).all()


def test_the_cormorants_are_read(shared):
    problem = dynamics_of(bd.load_model(ROOT / "models" / "cormorant.toml", data=shared / "data"))
    assert sum(term.observed.sum() for term in problem.space.terms if term.data_set == "rings") == 4043


@pytest.fixture(scope="module")
def seabirds():
    """The manual's study, with a few counts."""
    model = bd.load_model(ROOT / "docs" / "examples" / "breeders.toml")
    cycle = model.life_cycle.to_dict()
    cycle["classes"]["breeder"]["fecundity"] = [0.5, "s_chick"]
    rings = {"path": str(ROOT / "docs" / "examples" / "breeders.csv"), "first_year": 2011}
    return altered(model, life_cycle=cycle, data={"rings": rings}, observation={"sd": 0.2})


@pytest.mark.long
def test_uncertain_histories_go_all_the_way(seabirds, tmp_path):
    seabirds.fit(series([500, 520, 480, 530, 510], 2015), **QUICK).save(tmp_path / "fit.nc")
    fit = bd.load_fit(tmp_path / "fit.nc")
    assert fit.model == seabirds and np.isfinite(fit.loo(refit=False).data_sets["rings"].elpd)
    rows = fit.summary().loc[["rate[starts]", "rate[skips]", "rate[untold]", "rate[found]"]]
    assert (abs(rows["mean"] - [0.4, 0.2, 0.2, 0.15]) < 3 * rows["sd"]).all()
    assert "multistate" in bd.methods(fit) and fit.goodness_of_fit().loc["rings"].filter(like="p_").min() > 0.01
    assert len(bd.plots.yearly(fit)[0].lines[-1].get_ydata()) == 13
    with pytest.raises(bd.InputError, match="span years"):
        fit.lfo()


def test_pymc_has_the_same_likelihood_and_its_gradient(seabirds):
    model = altered(seabirds, environment={})
    problem = dynamics_of(model)
    with model.to_pymc() as built:
        marks = built.logp([built["rings"], built["rings_afterwards"]])
        outputs = [marks, pt.grad(marks, built.rvs_to_values[built["rate_skips"]])]
        value, slope = built.compile_fn(
            outputs, inputs=built.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
        )(built.initial_point())
    above, below = (log_likelihood(problem, skips=special.expit(x)) for x in (1e-5, -1e-5))
    assert [value, slope] == pytest.approx([log_likelihood(problem), (above - below) / 2e-5], rel=1e-6)


def test_yearly_estimates_of_the_dipper_are_marks(shared):
    """With detection at MARK's estimate under φ(t) p(.)."""
    model = cjs(rates={"phi": {}, "p": 0.9020662}, environment={"year": {"rates": ["phi"], "autocorrelation": 0}})
    found = marked_estimates(model.fit(rings=shared / "data" / "dipper" / "histories.csv", **QUICK)._posterior)
    assert found["year"].tolist() == list(range(1981, 1987))
    assert found["estimate"].tolist() == pytest.approx([0.6258, 0.4542, 0.4784, 0.6244, 0.6079, 0.5833], abs=2e-4)
