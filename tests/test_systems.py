"""The papers' systems."""

import numpy as np
import pytest

import bayesdemog as bd
from tests.support import QUICK, ROOT, altered, shipped

HEINO = {0: (0.70, 0.22, 0.03, 0.00), 0.5: (0.66, 0.30, 0.20, 0.07), 0.9: (0.50, 0.37, 0.36, 0.31)}
LIFE_HISTORIES = ("annual", "semelparous", "iteroparous", "perennial")


def risk(model, **options):
    return model.extinction(horizon=50, replicates=10_000, seed=1, **options).probability()


@pytest.mark.parametrize("kappa", HEINO)
def test_heino_and_sabadell_table(kappa):
    assert [risk(bd.systems.heino_sabadell(name, autocorrelation=kappa)) for name in LIFE_HISTORIES] == pytest.approx(
        HEINO[kappa], abs=0.04
    )


@pytest.mark.parametrize("name", LIFE_HISTORIES)
def test_life_histories_are_standardised(name):
    assert bd.systems.heino_sabadell(name, r0=50, size=80).analyse()["K_total"] == pytest.approx(80)
    assert shipped(f"heino_{name}") == bd.systems.heino_sabadell(name)


def test_red_noise_in_capacity_does_not_raise_the_semelparous_risk():
    white, red = (
        risk(bd.systems.heino_sabadell("semelparous", noise_in="capacity", autocorrelation=k)) for k in (0, 0.9)
    )
    assert 0 < red < white + 0.02


def test_scrub_jay():
    jay = shipped("heino_scrub_jay")
    assert risk(jay, scenario=bd.Scenario(set={"autocorrelation[noise]": 0.8})) > risk(jay) + 0.1
    runs = jay.trajectories(30, replicates=500, seed=1)
    assert runs.sel({"class": ["novice", "helped", "unhelped"]}).sum("class").max() == 20
    assert (runs.sel({"class": "helped"}) <= runs.sel({"class": ["helper", "old_helper"]}).sum("class")).all()
    with pytest.raises(bd.InputError, match="simulated but not fitted"):
        jay.fit(jay.simulate(10, seed=1)["census"])


@pytest.mark.parametrize(
    ("w", "absolute", "scaled", "years"),
    [(0.0001, 0.6921, 0.8060, 47.32), (0.5, 0.3488, 0.4062, 55.99), (0.9999, 0.3180, 0.3703, 57.17)],
)
def test_lee_system_1(w, absolute, scaled, years):
    model = altered(shipped("lee_system1"), rates={"s": 0.85, "s0": 0.25, "t1": 0.5, "w": w})
    found, bias = model.analyse(), bd.systems.autocorrelation_bias(model)["median"]
    assert (found["lambda"], found["sigma2_d_absolute"], found["sigma2_d"]) == pytest.approx(
        (0.9266, absolute, scaled), abs=5e-5
    )
    assert bias["years"] == pytest.approx(years, abs=5e-3)
    leslie = bd.StructuredModel(bd.systems.equivalent_leslie(model)).analyse()
    # The Leslie model meets the luck of breeding a year later than w = 0.5 does, so it is close but not equal.
    assert (leslie["lambda"], leslie["sigma2_d"]) == pytest.approx((found["lambda"], bias["sigma2_d_leslie"]))
    assert round(leslie["sigma2_d_absolute"], 2) == 0.35


@pytest.mark.statistics
def test_a_moose_like_cycle_is_recovered_from_records():
    model = shipped("lee_moose_like")
    tables = model.simulate(20, seed=1, individuals=True)
    fit = model.fit(individuals=tables["individuals"], seed=1, progress=False)
    truth, summary = tables["parameters"].set_index("parameter")["value"], fit.summary()
    assert fit.diagnostics.ok
    assert (abs(summary["mean"] - truth) / summary["sd"]).max() < 3
    assert (fit.learned().loc[truth.index, "contraction"] > 0.5).all()
    before, after = bd.systems.autocorrelation_bias(model), bd.systems.autocorrelation_bias(fit)
    assert np.ptp(after.loc["sigma2_d", ["lower", "upper"]]) < np.ptp(before.loc["sigma2_d", ["lower", "upper"]])


def test_the_simulated_herd_has_the_bighorn_estimates():
    found = shipped("engen2007_bighorn_simulated").analyse()
    assert (found["s"], found["sigma2_e"], found["sigma2_d"]) == pytest.approx((0.088, 0.0036, 0.112), rel=2e-3)


SELF_CONTAINED = sorted(
    {path.stem for path in (ROOT / "models").glob("*.toml")}
    - {
        "killer_whale",
        "wild_dog",
        "white_stork",
        "cormorant",
        "elk",
        "black_grouse",
        "penguin",
        "barn_swallow",
        "heino_scrub_jay",
        "engen2007_bighorn_value",
        "lee_moose_like",
        "lande2002_simulated",
    }
)


@pytest.mark.parametrize("name", SELF_CONTAINED)
@pytest.mark.statistics
def test_each_system_fits_what_it_simulates(name):
    model = shipped(name)
    recorded = name.startswith("lee")
    tables = model.simulate(10, seed=2, individuals=recorded)
    fit = model.fit(**{key: tables[key] for key in ["individuals" if recorded else "census"]}, **QUICK)
    truth = tables["truth"].groupby("year")["animals"].sum()
    fitted = fit.summary(["N"], probability=0.999).set_axis(truth.index)
    assert ((fitted["lower"] * 0.999 <= truth) & (truth <= fitted["upper"] * 1.001)).all()
