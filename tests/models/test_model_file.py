import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.models.model_file import model_from_spec
from tests.support import CASES, ROOT, shipped

TEXT = (CASES / "stages" / "model.toml").read_text("utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[observation]", "[observaton]", 'line 32.*Did you mean "observation"'),
        ('fecundity = "f"', 'fecundty = "f"', 'line 14.*Did you mean "fecundity"'),
        ('to = "juvenile"', 'to = "juvenle"', 'line 12.*Did you mean "juvenile"'),
        (', fecundity = "f"', "", "nobody can breed"),
        ('f = { dist = "LogNormal", mu = -1.5, sigma = 1 }', "f = 0", "cannot vary|nobody can breed"),
        ('g = { dist = "LogitNormal", mu = -1, sigma = 1 }', "", '"g" is used but undefined'),
        ("[rates]", "[rates]\nh = 0.5", '"h" is unused'),
        (
            'g = { dist = "LogitNormal", mu = -1, sigma = 1 }',
            "g = { mean = 2, sd = 1 }",
            "line 20.*outside the support",
        ),
        ('adult = "g", juvenile = "rest"', "adult = 0.7, juvenile = 0.6", "add up to 1.3, which is above 1"),
        ('adult = "g",', 'adult = "g", calf = 0.9,', "above 1"),
        ('juvenile = "rest"', "juvenile = 0.5", 'exactly one of them "rest"'),
        ('rates = ["f"]', 'rates = ["ff"]', 'Did you mean "f"'),
        ('error = "lognormal"', 'error = "poisson"', "no meaning with"),
        ("[60, 105, 160]", "[60, 105]", "needs 3 numbers"),
        ('"post-breeding"', "“post-breeding”", "not valid TOML.*curly"),
        ('survival = "s_young"', "survival = \"__import__('os').system('false')\"", "used but undefined"),
        ('title = "Simulated: stages"', 'model = "autoregresive"', 'Did you mean "autoregressive"'),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    assert old in TEXT
    (tmp_path / "model.toml").write_text(TEXT.replace(old, new), "utf-8")
    with pytest.raises(bd.InputError, match=f"model.toml.*({message})"):
        bd.load_model(tmp_path / "model.toml")


def leaves(node, path=()):
    for key, value in node.items():
        yield (*path, key)
        yield from leaves(value, (*path, key)) if isinstance(value, dict) else ()


@pytest.mark.parametrize("name", ["heino_scrub_jay", "heino_perennial", "wild_dog", "engen2007_bighorn_value"])
def test_a_value_of_the_wrong_kind_is_never_a_crash(name):
    model, refused = shipped(name), 0
    for *parents, key in leaves(model.to_dict()):
        for junk in ("x", -1, True, [], [[1]], {"y": 1}, 1e400):
            spec = node = model.to_dict()
            for parent in parents:
                node = node[parent]
            node[key] = junk
            try:
                model_from_spec(spec)
            except bd.InputError:
                refused += 1
    assert refused > 100


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_models_round_trip(path):
    model = bd.load_model(path)
    assert model_from_spec(tomllib.loads(model.to_toml())) == model


PRIORS = st.sampled_from(
    [0.5, {}, {"mean": 0.4, "sd": 0.1}, {"lower": 0.2, "upper": 0.9}, {"dist": "Beta", "alpha": 2, "beta": 3}]
)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.text(min_size=1, max_size=6).filter(str.strip), min_size=2, max_size=4, unique=True),
    PRIORS,
    PRIORS,
    st.booleans(),
)
def test_python_and_files_round_trip(tmp_path_factory, names, survival, fecundity, post):
    size, path = len(names), tmp_path_factory.getbasetemp() / "round_trip.toml"
    cycle = bd.LifeCycle.stages(
        ["s"] * size, [0.4] * (size - 1), ["f"] * size, names=names, census="post-breeding" if post else "pre-breeding"
    )
    model = bd.StructuredModel(
        cycle, rates={"f": fecundity, "s": survival}, environment={names[0]: {"rates": ["f"]}}, title=names[1]
    )
    model.save(path)
    assert bd.load_model(path) == model and repr(bd.load_model(path)) == repr(model)


def test_saving_elsewhere_keeps_the_data_in_reach(tmp_path):
    bd.load_model(CASES / "few" / "model.toml").save(tmp_path / "deep" / "copy.toml")
    assert len(bd.load_model(tmp_path / "deep" / "copy.toml")._definition.sources.read().tables["census"]) > 70


def test_data_that_cannot_be_shipped_says_where_it_is_published():
    with pytest.raises(bd.InputError, match=r"published in: Ginsberg.*--data"):
        shipped("wild_dog").fit()


def test_a_model_is_not_changed_through_its_inputs():
    rates = {"s": {"mean": 0.5, "sd": 0.1}}
    model = bd.StructuredModel(bd.LifeCycle.leslie(["s"], [0.5]), rates=rates)
    rates["s"]["mean"] = model.to_dict()["rates"]["s"]["mean"] = 0.9
    assert model.to_dict()["rates"]["s"]["mean"] == 0.5


def test_defaults_are_shown():
    assert repr(bd.StructuredModel(bd.LifeCycle.leslie(["s"], ["f"]))).count("(default)") == 3


@pytest.mark.parametrize(
    ("cycle", "matrix"),
    [
        (bd.LifeCycle.leslie([0.5, 0.8], [0, 1, 2]), [[0, 1, 2], [0.5, 0, 0], [0, 0.8, 0]]),
        (bd.LifeCycle.leslie([0.5, 0.8], [0, 2]), [[0, 2], [0.5, 0.8]]),
        (bd.LifeCycle.leslie([0.5, 0.8], [0, [2, 0.5]], census="post-breeding"), [[0.5, 0.8], [0.5, 0.8]]),
        (bd.LifeCycle.stages([0.5, 0.8], [0.4], [0, 2]), [[0.3, 2], [0.2, 0.8]]),
        (
            bd.LifeCycle.from_life_table(pd.DataFrame({"age": [0, 1], "survival": [0.5, 0.8], "fecundity": [0, 1]})),
            [[0.5, 0.8], [0.5, 0.8]],
        ),
        (
            bd.LifeCycle.from_life_table(
                pd.DataFrame({"age": [0, 1], "survival": [0.5, 0.8], "fecundity": [0, 1]}), census="pre-breeding"
            ),
            [[1.3]],
        ),
    ],
)
def test_builders_give_the_textbook_matrix(cycle, matrix):
    np.testing.assert_allclose(bd.StructuredModel(cycle).analyse()["mean_matrix"], matrix)
