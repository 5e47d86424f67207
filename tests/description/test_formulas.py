"""Formulas, from their text to the rates."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.description.formulas import parse_formula
from bayesdemog.description.life_cycle import stages_of
from bayesdemog.models.model_file import model_from_spec
from tests.support import altered, dynamics_of, one_class, series

COUNTS = series([50, 55, 48, 60, 52, 57])
EFFORT = pd.DataFrame({"year": range(2000, 2005), "effort": [1.0, 2, 0, 3, 4]})


def value_of(text, **values):
    return parse_formula(text, "x").at({name: ex.constant(x) for name, x in values.items()})[0].payload


def with_rates(survival="s", **rates):
    classes = {"adult": {"survival": survival, "to": "adult", "fecundity": "f"}}
    return bd.StructuredModel({"classes": classes}, rates={"f": 0.3} | rates)


def hunted(formula="exp(-q * effort)", **rates):
    return with_rates(s={"formula": formula}, **rates or {"q": {"mean": 0.1, "sd": 0.05}})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - a - b", -4),
        ("a / b / 2", 1 / 3),
        ("-a^2", -4),
        ("a^b^2", 512),
        ("a^-1 * -b", -1.5),
        ("(-a)^3 + 0^b", -8),
        ("(1 - b)^2 + a^0.5 + 1e-1 + .5", 4.6 + 2**0.5),
        ("min(a, b, 1) + max(a, b)", 4),
        ("ilogit(logit(1 / b) + log(exp(`a`)))", expit(logit(1 / 3) + 2)),
    ],
)
def test_arithmetic(text, expected):
    assert value_of(text, a=2, b=3) == pytest.approx(expected)


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from([" + ", "-", " * "]), part).map("".join),
        part.map("({})^2".format),
        part.map("-{}".format),
    ),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(ARITHMETIC)
def test_precedence_is_that_of_python(text):
    assert value_of(text, a=0.7, b=1.3) == pytest.approx(eval(text.replace("^", "**"), {"a": 0.7, "b": 1.3}))


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text("ab19e.+-*/^(), `logminx_", max_size=12))
def test_any_text_parses_or_is_refused(text):
    try:
        formula = parse_formula(text, "x")
    except bd.InputError:
        return
    assert all(name in text for name in formula.names)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("exp(-q * (1 + q)", 'character 4, this "\\(" is never closed'),
        ("q q", 'character 3, "q" stands where one of'),
        ("q *", "character 4, it ends where"),
        ("q ** 2", 'write "\\^"'),
        ("ilgoit(q)", 'Did you mean "ilogit"'),
        ("exp(q, 2)", "takes one value"),
        ("q / (1 - 1)", "divides by zero"),
        ("q + log(-1)", "character 5, this is outside"),
        ("q * 10^400", "not a finite number"),
        ("__import__('os').system('x')", "not a function"),
        ("(" * 40 + "q" + ")" * 40, "more than 32 deep"),
        ("q+" * 600 + "q", "limit is 1,000"),
        ("exp(-qq * 2)", 'character 6, "qq" is not a rate.*Did you mean "q"'),
        ("s * q", "in a circle, s needs s"),
    ],
)
def test_a_mistake_is_pointed_at(text, cause):
    with pytest.raises(bd.InputError, match=f"rates.s.*{cause}"):
        hunted(text)


@pytest.mark.parametrize(
    "make",
    [
        lambda: with_rates("1 - h", h=0.2),
        lambda: with_rates({"formula": "1 - h"}, h=0.2),
        lambda: with_rates(s="1 - h", h=0.2),
        lambda: bd.StructuredModel({"classes": {"a": {"survival": "1-h", "to": "a", "fecundity": "f"}}}),
        lambda: altered(one_class(), observation={"error": "binomial", "detection": "1 - s"}),
    ],
)
def test_a_formula_in_place_of_a_name_says_how_to_write_it(make):
    with pytest.raises(bd.InputError, match="formula"):
        make()


def test_a_misspelt_column_or_a_gap_in_one_is_named():
    with pytest.raises(bd.InputError, match=r'character 10, "efort" is neither.*Did you mean "effort"'):
        dynamics_of(hunted("exp(-q * efort)"), census=COUNTS, covariates=EFFORT)
    with pytest.raises(bd.InputError, match='"effort" has no value for 2003'):
        dynamics_of(hunted(), census=COUNTS, covariates=EFFORT.drop(3))
    with pytest.raises(bd.InputError, match="in 2002 its formula does not give a probability"):
        dynamics_of(hunted("ilogit(q * log(effort))"), census=COUNTS, covariates=EFFORT)


def test_a_column_is_needed_only_where_it_is_used_and_growth_is_over_those_years():
    longer = pd.concat([EFFORT, pd.DataFrame({"year": [1999, 2005], "effort": 5})])
    for table in (EFFORT, longer):
        found = altered(hunted(q=0.1), data={"census": COUNTS, "covariates": table}).analyse()
        risk = 0.1 * EFFORT["effort"].to_numpy()[: len(COUNTS) - 1]
        assert (found["rate"]["s"], found["lambda"]) == pytest.approx((np.exp(-0.2), np.exp(-risk).mean() + 0.3))
        assert found["rate_elasticity"]["q"] == pytest.approx(-np.mean(risk * np.exp(-risk)) / found["lambda"])
    seen = one_class(observation={"error": "binomial", "detection": "s"}).to_dict()["life_cycle"]
    model = bd.StructuredModel(
        seen,
        rates={"s": 0.8, "f": 0.2, "p": {"formula": "effort / 5"}},
        observation={"error": "binomial", "detection": "p"},
    )
    dynamics_of(model, census=COUNTS.drop([2, 5]), covariates=EFFORT.drop(2))
    with pytest.raises(bd.InputError, match="no value for 2005"):
        dynamics_of(model, census=COUNTS, covariates=EFFORT)


def test_the_range_of_a_rate_that_only_formulas_use():
    rates = hunted(
        "ilogit(a + b + c + d)",
        a={"mean": 1, "sd": 1},
        b={"dist": "Normal"},
        c={"link": "identity"},
        d={"dist": "Beta", "alpha": 1, "beta": 1},
    )._definition.population.rates
    assert [(rates[k].parameter.support.lower, rates[k].link) for k in "abcd"] == [
        (0, "log"), (-np.inf, "identity"), (-np.inf, "identity"), (0, "logit"),
    ]  # fmt: skip
    with pytest.raises(bd.InputError, match='link = "identity"'):
        hunted("ilogit(b)", b=-1)
    with pytest.raises(bd.InputError, match="does not give a probability"):
        hunted("1 - h", h=1.5)


def test_the_prior_that_a_range_removes_is_stated_and_never_drawn():
    problem = dynamics_of(hunted("1 - h", h={"dist": "Uniform", "upper": 2}), census=COUNTS)
    (note,) = (note for note in problem.notes if "prior mass" in note)
    assert 48 <= int(note.split("removed ")[1][:2]) <= 52
    h = problem.draw_parameters(np.random.default_rng(1), 2000)["rate[h]"]
    assert h.max() <= 1 and h.mean() == pytest.approx(0.5, abs=0.03)


def test_a_range_of_ages_is_the_classes_written_out():
    short = {"calf": {"survival": 0.5, "to": "age1"}, "age": {"ages": [1, 3], "survival": "s", "fecundity": "f"}}
    for last, survival in (({}, [0.5, "s", "s"]), ({"to": "age3"}, [0.5, "s", "s", "s"])):
        cycle = bd.LifeCycle(short | {"age": short["age"] | last})
        long = bd.LifeCycle.leslie(survival, [0, "f", "f", "f"], names=["calf", "age1", "age2", "age3"])
        assert stages_of(cycle) == long._stages
        model = bd.StructuredModel(cycle)
        assert model_from_spec(tomllib.loads(model.to_toml())) == model and "ages = [1, 3]" in model.to_toml()
    with pytest.raises(bd.InputError, match="declared twice"):
        bd.LifeCycle(short | {"age2": {}})


def test_a_prior_on_the_unit_interval_gives_the_logit_link():
    rates = {"f": 0.3, "each": {"dist": "Beta", "alpha": 7, "beta": 3}, "s": {"formula": "each ^ 2"}}
    model = bd.StructuredModel({"classes": {"adult": {"survival": "s", "to": "adult", "fecundity": "f"}}}, rates=rates)
    assert model._definition.population.rates["each"].link == "logit"
