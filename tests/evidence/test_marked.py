"""The likelihood of marked animals, against MARK and against sums over every life."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import bayesdemog as bd
from tests.support import QUICK, cjs, dynamics_of, log_likelihood

SPELLINGS = {"histories.csv": {}, "marray.csv": {}, "ch.csv": {"first_year": 1981}, "dipper.inp": {"first_year": 1981}}


@pytest.fixture(scope="module")
def dippers(shared):
    return [{"path": shared / "data" / "dipper" / name, **options} for name, options in SPELLINGS.items()]


def test_the_dipper_likelihood_peaks_where_marks_does_in_every_spelling(dippers):
    problems = [dynamics_of(cjs(), rings=source) for source in dippers]
    assert np.ptp([log_likelihood(problem, phi=0.4, p=0.7) for problem in problems]) < 1e-9
    best = optimize.minimize(
        lambda x: -log_likelihood(problems[3], phi=x[0], p=x[1]), [0.5, 0.8], method="Nelder-Mead", tol=1e-9
    )
    assert best.x == pytest.approx([0.560243, 0.902584], abs=2e-6)


def test_survival_by_year_has_marks_deviance(dippers):
    yearly = dynamics_of(cjs(environment={"year": {"rates": ["phi"]}}), rings=dippers[1])
    noise = special.logit([[0.6258351, 0.4541914, 0.4783772, 0.6244043, 0.6079444, 0.5832982, 0.5]]).T
    gain = log_likelihood(yearly, noise, phi=0.5, p=0.9020662) - log_likelihood(yearly, phi=0.560243, p=0.9025835)
    assert 2 * gain == pytest.approx(666.8377 - 659.7301, abs=2e-4)


@pytest.mark.long
def test_a_fit_of_rates_alone_goes_all_the_way(dippers, tmp_path, run):
    cjs(data={"rings": dippers[3]}).save(tmp_path / "model.toml")
    assert "pooled" in run("check", tmp_path / "model.toml").err
    assert "rates alone" in run("fit", tmp_path / "model.toml", "--out", tmp_path, "--seed", 1).out
    fit = bd.load_fit(tmp_path)
    assert fit.summary().loc["rate[phi]", ["mean", "sd"]].tolist() == pytest.approx([0.5602, 0.0251], abs=0.003)
    assert not fit.summary().index.str.startswith(("N[", "lambda")).any() and fit.loo().n_points == 6
    assert "Cormack-Jolly-Seber" in (tmp_path / "report.html").read_text("utf-8")
    assert "rates alone" in run("extinction", tmp_path, status=2).err
    varying = cjs(environment={"year": {"rates": ["phi"], "autocorrelation": 0}}).fit(rings=dippers[0], **QUICK)
    assert varying.yearly()["year"].tolist() == list(range(1981, 1987)) and varying.yearly()["mean"].idxmin() == 1
    assert "cannot tell" in bd.compare({"constant": fit, "varying": varying}, refit=False).attrs["verdict"]
    males = cjs().fit(rings=dippers[0] | {"select": {"sex": "male"}}, **QUICK)
    with pytest.raises(bd.InputError, match="different observations"):
        bd.compare({"all": fit, "males": males})


CLASSES = {
    "young": {"survival": "a", "to": {"waiting": "g", "adult": "rest"}},
    "waiting": {"survival": "b", "to": "adult"},
    "adult": {"survival": "c", "to": {"waiting": "h", "adult": "rest"}, "fecundity": ["j", 2]},
}
FOUND = {"young": "p", "waiting": "q", "adult": "r"}


def chance_by_enumeration(history, rates, of_dead):
    """Summed over every sequence of classes; state 3 is a nestling and 4 is dead."""
    first, total = history.index(1), 0.0
    for path in itertools.product((0, 1, 2, 4), repeat=len(history) - first - 1):
        chance = 1.0
        for t, (before, now) in enumerate(itertools.pairwise((3, *path)), start=first):
            x, later = ({name: values[at] for name, values in rates.items()} for at in (t, t + 1))
            lives = [x["a"], x["b"], x["c"], x["j"], 0][before]
            moves = [[0, x["g"], 1 - x["g"]], [0, 0, 1], [0, x["h"], 1 - x["h"]], [1, 0, 0], [0, 0, 0]][before]
            chance *= 1 - lives if now == 4 else lives * moves[now]
            found = [x["p"], x["q"], x["r"], x["p"], 0][before] * (now == 4)
            found = found if of_dead else [later["p"], later["q"], later["r"], 0, 0][now]
            chance *= found if history[t + 1] else 1 - found
        total += chance
    return total


@pytest.mark.parametrize("of_dead", [False, True])
def test_hidden_classes_are_summed_over(of_dead):
    names, keys = list("abcghjpqr"), {"marked_as": "offspring", "offspring_survival": "j"}
    section = (
        {"recoveries": {"rings": keys | {"reporting": FOUND | {"offspring": "p"}}}}
        if of_dead
        else {"recaptures": {"rings": keys | {"detection": FOUND}}}
    )
    environment = {"year": {"rates": names, "shared": False}}
    model = bd.StructuredModel({"classes": CLASSES}, environment=environment, **section)
    histories = [h for h in itertools.product((0, 1), repeat=5) if any(h[:-1]) and not (of_dead and sum(h) > 2)]
    problem, gaps = dynamics_of(model, rings=pd.DataFrame(histories, columns=range(2001, 2006))), []
    for noise in np.random.default_rng(1).normal(size=(3, 5, len(names))):
        rates = dict(zip(names, special.expit(noise.T), strict=True))
        exact = sum(np.log(chance_by_enumeration(history, rates, of_dead)) for history in histories)
        gaps.append(log_likelihood(problem, noise, **dict.fromkeys(names, 0.5)) - exact)
    assert np.ptp(gaps) < 1e-8  # they differ by the multinomial coefficients


def test_an_m_array_cannot_tell_hidden_classes_apart():
    model = bd.StructuredModel({"classes": CLASSES}, recaptures={"rings": {"marked_as": "adult", "detection": FOUND}})
    array = pd.DataFrame({"year": [2001, 2002], "2002": [5, 0], "2003": [2, 6], "never": [9, 9]})
    with pytest.raises(bd.InputError, match="m-array cannot tell"):
        dynamics_of(model, rings=array)


def test_the_hoopoes_histories_and_m_arrays_agree(shared):
    folder = shared / "data" / "hoopoe"
    model = bd.load_model(shared / "cases" / "hoopoe" / "model.toml")
    arrays = pd.concat(pd.read_csv(folder / f"marray_{age}.csv").assign(age=age) for age in ("juvenile", "adult"))
    values = [log_likelihood(dynamics_of(model, rings=x), s_juvenile=0.1, p_adult=0.8) for x in (None, arrays)]
    assert values[0] == pytest.approx(values[1], abs=1e-8)


def test_simulated_rings_return_their_rates():
    keys = {"keys": {"no_effort": [2004]}}
    rings = cjs(rates={"phi": 0.7, "p": 0.4}, **keys).simulate(9, seed=1, marked=3000)["rings"]
    problem = dynamics_of(cjs(**keys), rings=rings)
    best = optimize.minimize(lambda x: -log_likelihood(problem, phi=x[0], p=x[1]), [0.5, 0.5], method="Nelder-Mead")
    assert best.x == pytest.approx([0.7, 0.4], abs=0.012) and not rings["2004"].sum() - 3000
    assert not any("Warning" in note for note in problem.notes)


def test_transients_are_warned_of():
    rings = cjs(rates={"phi": 0.7, "p": 0.6}).simulate(8, seed=1, marked=100)["rings"].drop(columns="id")
    passing = (rings.cumsum(axis=1).cumsum(axis=1) == 1).astype(int)
    assert any("transients" in note for note in dynamics_of(cjs(), rings=pd.concat([rings, passing])).notes)


def test_confounded_and_uninformed_rates_are_named():
    keys = {"marked_as": "offspring", "offspring_survival": ["a", "b"], "detection": "p"}
    cycle = {"classes": {"adult": {"survival": "phi", "to": "adult"}, "other": {"survival": "phi", "to": "adult"}}}
    model = bd.StructuredModel(cycle, recaptures={"rings": keys})
    rings = model.simulate(6, seed=1)["rings"]
    assert any('"a", "b" are confounded' in note for note in dynamics_of(model, rings=rings).notes)
    idle = bd.StructuredModel(cycle, recaptures={"rings": keys | {"detection": {"adult": "p", "other": "q"}}})
    with pytest.raises(bd.InputError, match='no data inform the rate "q"'):
        dynamics_of(idle, rings=rings)
