"""Growth rates and variances against the papers' figures and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesdemog as bd
from bayesdemog.cli import main
from bayesdemog.theory.perron import leading
from tests.support import altered, one_class, shipped, two_classes


def analysed(model, tmp_path, capsys):
    model.save(tmp_path / "model.toml")
    assert main(["analyse", str(tmp_path / "model.toml"), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def coloured(name, phi):
    model = shipped(name)
    return altered(model, environment={"noise": model.to_dict()["environment"]["noise"] | {"autocorrelation": phi}})


@pytest.mark.parametrize(
    ("phi", "expected"), [(0.5, (-0.00271, -0.01759, 0.01218)), (0.9, (-0.00521, -0.02012, 0.07714))]
)
def test_engen_2013_figure_3(phi, expected, tmp_path, capsys):
    found = analysed(coloured("engen2013_three_classes", phi), tmp_path, capsys)
    names = ("tau", "s", "long_run_variance", "r", "sigma2_e", "sigma2_e_absolute")
    assert [found[name] for name in names] == pytest.approx([*expected, -0.01281, 0.00406, 0.00396], abs=5e-6)


def test_engen_2013_seven_classes():
    found = shipped("engen2013_seven_classes").analyse()
    assert (found["s"], found["long_run_variance"]) == pytest.approx((-0.01020, 0.00408), abs=5e-6)


@pytest.mark.parametrize(
    ("name", "expected"), [("fecundity", (0.006944, 0.009259, 0.048611)), ("survival", (0.004444, 0.001481, 0.004444))]
)
def test_engen_2007_figures_1_and_2(name, expected, tmp_path, capsys):
    found = analysed(shipped(f"engen2007_{name}"), tmp_path, capsys)
    assert (found["sigma2_e"], found["structure_variance"], found["ln_N_variance"]["1"]) == pytest.approx(
        expected, abs=5e-7
    )
    assert [
        found["lambda"],
        *found["stable_structure"].values(),
        *found["reproductive_value"].values(),
    ] == pytest.approx([1, 2 / 3, 1 / 3, 0.5, 2])


def test_variance_of_ln_n_over_longer_intervals_matches_simulation():
    model = shipped("engen2007_survival")
    log_n = np.log(
        altered(model, initial={"counts": [2e9, 1e9]}).trajectories(25, replicates=20_000, seed=1).sum("class").values
    )
    for interval in (2, 5):
        assert np.var(log_n[:, 20 + interval] - log_n[:, 20]) / interval == pytest.approx(
            model.analyse()["ln_N_variance"][str(interval)], rel=0.05
        )


EIGENVALUES = {
    "killer_whale": 1.025441, "teasel": 2.334006, "desert_tortoise_low": 0.874088, "desert_tortoise_med_low": 0.918503,
    "desert_tortoise_med_high": 0.958059, "desert_tortoise_high": 0.981896, "polar_bear_2001": 1.059088,
    "polar_bear_2002": 1.061444, "polar_bear_2003": 1.036267, "polar_bear_2004": 0.764975, "polar_bear_2005": 0.799121,
}  # fmt: skip


@pytest.mark.parametrize("name", EIGENVALUES)
def test_published_matrices(name, shared, tmp_path, capsys):
    rows = pd.read_csv(shared / "data/matrices/matrices.csv").query("matrix == @name")
    order = list(rows["from_class"].unique())
    matrix = rows.pivot(index="to_class", columns="from_class", values="value").loc[order, order]
    births = np.zeros(matrix.shape, dtype=bool)
    births[0, 1:] = True
    births[:, -1] |= name == "teasel"
    model = bd.StructuredModel(bd.LifeCycle.from_matrices(matrix * ~births, matrix * births))
    assert analysed(model, tmp_path, capsys)["lambda"] == pytest.approx(EIGENVALUES[name], abs=1e-6)


@pytest.mark.parametrize("classes", [1, 2, 7, 60])
@pytest.mark.parametrize("kind", ["dense", "ages", "breeds once", "a million eggs"])
def test_the_leading_root_and_vectors_are_lapacks(kind, classes):
    rng, ages = np.random.default_rng(classes), np.arange(classes - 1)
    matrices = np.zeros((20, classes, classes))
    matrices[:, ages + 1, ages] = rng.uniform(0.5, 1, (20, classes - 1))
    matrices[:, 0, -1 if kind == "breeds once" else 0 :] = rng.lognormal(size=(20, 1))
    if kind == "dense":
        matrices = rng.lognormal(size=matrices.shape)
    elif kind == "a million eggs":
        matrices[:, 0, 1:] *= 1e6
        matrices[:, 1:, 0] /= 1e6
    root, right, left = leading(matrices)
    np.testing.assert_allclose(root, np.linalg.eigvals(matrices).real.max(axis=1), rtol=1e-9)
    np.testing.assert_allclose(np.einsum("sij,sj->si", matrices, right), root[:, None] * right, rtol=1e-9)
    np.testing.assert_allclose(np.einsum("si,sij->sj", left, matrices), root[:, None] * left, rtol=1e-9)


def test_a_periodic_cycle_takes_the_positive_root():
    found = bd.StructuredModel(bd.LifeCycle.leslie([0.6], [0, 2])).analyse()
    assert (found["lambda"], found["generation_time"], found["structure_variance"]) == pytest.approx(
        (1.2**0.5, 2, np.inf)
    )


def test_a_lingering_post_reproductive_class_sets_neither_growth_nor_structure():
    cycle = bd.LifeCycle.from_matrices([[0.2, 0, 0], [0.3, 0, 0], [0, 0.5, 0.95]], [[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    found = bd.StructuredModel(cycle).analyse()
    assert found["lambda"] == pytest.approx(0.1 + 0.31**0.5)
    assert found["stable_structure"]["stage3"] == found["reproductive_value"]["stage3"] == 0
    assert sum(found["stable_structure"].values()) == pytest.approx(1)


def test_a_class_that_animals_pass_through_keeps_its_share():
    found = bd.StructuredModel(bd.LifeCycle.leslie([0.5], [0, 2], census="post-breeding")).analyse()
    assert [found["lambda"], *found["stable_structure"].values()] == pytest.approx([1, 2 / 3, 1 / 3])


def test_an_immortal_stage_has_infinite_life_expectancy(tmp_path, capsys):
    assert analysed(one_class(s=1), tmp_path, capsys)["life_expectancy"] == {"adult": np.inf}
    assert one_class(s=0.8).analyse()["life_expectancy"]["adult"] == pytest.approx(5)


def test_the_mean_matrix_averages_over_the_links():
    def mean(function):
        return integrate.quad(lambda z: function(z) * stats.norm.pdf(z), -10, 10)[0]

    def survival(z):
        return special.expit(special.logit(0.8) + 0.6 * z)

    found = one_class(environment={"e": {"rates": ["s", "f"], "sd": 0.6, "autocorrelation": 0}}).analyse()
    growth = mean(survival) + 0.2 * np.exp(0.18)
    assert found["lambda"] == pytest.approx(growth)
    assert found["sigma2_e_absolute"] == pytest.approx(
        mean(lambda z: (survival(z) + 0.2 * np.exp(0.6 * z) - growth) ** 2)
    )
    assert found["sigma2_d_absolute"] == pytest.approx(
        mean(lambda z: survival(z) * (1 - survival(z))) + 0.2 * np.exp(0.18)
    )


def test_many_factors_equal_one_with_their_summed_variance():
    many = one_class(
        environment={f"e{i}": {"rates": ["f"], "sd": 0.1, "autocorrelation": 0.5} for i in range(9)}
    ).analyse()
    one = one_class(environment={"e": {"rates": ["f"], "sd": 0.3, "autocorrelation": 0.5}}).analyse()
    for name in ("lambda", "sigma2_e", "long_run_variance"):
        assert many[name] == pytest.approx(one[name], rel=0.02)


def test_elasticities_and_generation_time():
    rates = {"s_young": 0.5, "s_adult": 0.75, "f": 0.5}
    found = two_classes(rates=rates, environment=None).analyse()
    assert found["generation_time"] == pytest.approx(2 + 0.75 / 0.25)
    assert np.sum(found["elasticity"]) == pytest.approx(1)
    for name, value in rates.items():
        nudged = two_classes(rates=rates | {name: value * (1 + 1e-6)}, environment=None).analyse()
        assert found["rate_elasticity"][name] == pytest.approx((nudged["r"] - found["r"]) / 1e-6, rel=1e-4)


@pytest.mark.parametrize("form", ["gompertz", "ricker", "beverton-holt", "modified-ricker"])
def test_density_dependence_is_landes_sum_of_elasticities(form):
    density = {
        "rates": ["f", "s_adult"],
        "classes": ["adult"],
        "form": form,
        "reference": 500,
        "strength": {"f": 0.4, "s_adult": 0.2},
    }
    found = two_classes(rates={"s_young": 0.5, "s_adult": 0.75, "f": 0.5}, environment=None, density=density).analyse()
    # Eq. 3.2a: s/(1 - s) times the elasticity of survival, which under a logit link is (1 - s) × strength.
    assert found["D_by_rate"] == pytest.approx({"f": 0.4, "s_adult": 0.75 * 0.2})
    assert (found["K"], found["K_total"], found["gamma"], found["stable_equilibrium"]) == pytest.approx(
        (500, 750, 0.55 / 5, 1)
    )


@pytest.mark.parametrize(
    ("form", "capacity"), [("gompertz", 400), ("ricker", 100 + 200 * np.log(2)), ("beverton-holt", 300)]
)
def test_the_equilibrium_of_each_form(form, capacity):
    assert one_class(f=0.4, density={"rates": ["f"], "form": form, "reference": 100, "strength": 0.5}).analyse()[
        "K"
    ] == pytest.approx(capacity)


def test_no_equilibrium_and_an_unstable_one_are_reported():
    allee = one_class(f=0.4, density={"rates": ["f"], "reference": 100, "strength": -0.2}).analyse()
    assert np.isnan(allee["K"]) and np.isnan(allee["D"]) and allee["D_at_reference"] < 0
    chaotic = bd.systems.heino_sabadell("annual", r0=50, shape=1).analyse()
    assert (chaotic["D"], chaotic["stable_equilibrium"]) == pytest.approx((np.log(50), 0))
