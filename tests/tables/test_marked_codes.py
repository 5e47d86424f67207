"""Histories with codes: the forms that mean the same, and what is refused, with its line."""

# ruff: noqa: E501 (a case a line)

import string

import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import cjs, dynamics_of, log_likelihood

CLASSES = {
    "young": {"survival": "s", "to": "breeder"},
    "breeder": {"survival": "s", "to": {"resting": "skips", "breeder": "rest"}},
    "resting": {"survival": "s", "to": {"breeder": "returns", "resting": "rest"}},
}
KEYS = {
    "seen_as": {"Y": "young", "B": "breeder", "R": "resting"},
    "detection": {"breeder": "p", "resting": "q"},
    "unsure": {"code": "U", "rate": "u"},
    "found_dead": "D",
    "reporting": "r",
}
HISTORIES = ["YB0R", "BUD0", "0RUB", "0B00", "0B00", "00BU"]
RATES = {"s": 0.8, "skips": 0.2, "returns": 0.4, "p": 0.7, "q": 0.3, "u": 0.25, "r": 0.1}


def model(rates=None, **keys):
    return bd.StructuredModel({"classes": CLASSES}, rates=rates, recaptures={"rings": KEYS | keys})


def strings(*histories):
    return "ch\n" + "\n".join(histories)


def columns(histories=HISTORIES, header="2001,2002,2003,2004"):
    return header + "\n" + "\n".join(map(",".join, histories))


@pytest.fixture
def read(tmp_path):
    def problem(text, of=None, **options):
        path = tmp_path / ("rings.inp" if ";" in text else "rings.csv")
        path.write_text(text)
        return dynamics_of(of or model(), rings={"path": path, "first_year": 2001, **options})

    return problem


DIGITS = str.maketrans("YBRUD", "12345")
BY_DIGIT = {"seen_as": {1: "young", 2: "breeder", 3: "resting"}, "unsure": {"code": 4, "rate": "u"}, "found_dead": 5}
WORDS = {"Y": "chick", "B": "nesting", "R": "R"}
VISITS = ["Y0B00R", "B0U0D0", "0RU0UB", "0B0000", "00B000", "0000BU"]
FORMS = {
    "frequencies": ("ch,freq\nYB0R,1\nBUD0,1\n0RUB,1\n0B00,2\n00BU,1\n000B,9", {}, {}),
    "columns": (columns(), {}, {}),
    "empty cells": (columns().replace(",0", ","). replace("\n0", "\n"), {}, {}),
    "nothing after death": (columns().replace("D,0", "D,NA"), {}, {}),
    "beside a covariate": (columns([x + "0110"[i % 2 :][:3] for i, x in enumerate(HISTORIES)], "x2001,x2002,x2003,x2004,y2001,y2002,y2003"), {}, {}),
    "commas": (strings(*(f'"{",".join(x)}"' for x in HISTORIES)), {}, {}),
    "MARK": ("/* birds */\nYB0R 1 0;\nBUD0 0 1;\n0RUB 1 0;\n0B00 2 0;\n00BU 0 1;", {}, {}),
    "digits": (columns([x.translate(DIGITS) for x in HISTORIES]), BY_DIGIT, {}),
    "words and synonyms": (
        columns([[WORDS.get(x, x) for x in HISTORIES[0]], *(x.replace("R", "r") for x in HISTORIES[1:])]),
        {"seen_as": {"chick": "young", "nesting": "breeder", "B": "breeder", "R": "resting", "r": "resting"}}, {},
    ),
    "visits": (strings(*VISITS), {}, {"occasions": [2001, 2002, 2002, 2003, 2003, 2004]}),
}  # fmt: skip


@pytest.mark.parametrize("name", FORMS)
def test_the_same_animals_give_the_same_likelihood(read, name):
    text, keys, options = FORMS[name]
    found, clean = (
        log_likelihood(x, **RATES) for x in (read(text, model(**keys), **options), read(strings(*HISTORIES)))
    )
    assert found == pytest.approx(clean)


def test_any_letter_can_be_a_code():
    for code in string.ascii_letters:
        rings = pd.DataFrame([[code, 0, code], [code, code, 0], [0, code, code]], columns=[2001, 2002, 2003])
        assert (
            "3 as adult, with 3 seen"
            in cjs(None, keys={"seen_as": {code: "adult"}})._definition.sources.read(rings=rings).reading[0]
        )


def test_live_dead_pairs_reach_a_year_past_their_last_sighting(read):
    pairs = read("Y0B000 1;\nB0U100 2;\n00R0U1 1;\nB00001 1;\n0000B0 3;", live_dead=True)
    dated = read("YB00 1;\nBUD0 2;\n0RUD 1;\nB00D 1;\n00B0 3;", model(no_effort={"alive": 2004}))
    assert log_likelihood(pairs, **RATES) == pytest.approx(log_likelihood(dated, **RATES))
    assert "2001 to 2004. No sightings in 2004." in pairs.data.reading[0]


def test_one_class_is_the_plain_model_and_its_dead_have_burnhams_chances(read):
    rings, told = "1101 2;\n1010 1;\n0110 -1;\n0100 4;", cjs(None, keys={"seen_as": {1: "adult"}})
    assert log_likelihood(read(rings, told), phi=0.6) == pytest.approx(log_likelihood(read(rings, cjs()), phi=0.6))
    dead = read("100011 1;", cjs(keys={"found_dead": "D", "reporting": "r"}), live_dead=True)
    assert 2.718281828 ** log_likelihood(dead, phi=0.6, p=0.3, r=0.2) == pytest.approx(
        0.6 * 0.7 * 0.6 * 0.3 * 0.4 * 0.2
    )


FIXED = dict.fromkeys(RATES, 0.5)


@pytest.mark.parametrize(
    ("text", "of", "options", "message"),
    [
        (strings("B0R0", "BBX0"), None, {}, 'line 3: the code "X" is unknown'),
        (columns(["B0R0", "Bb00"]), None, {}, 'line 3: under "2002", the code "b" is unknown'),
        (strings("BBR0", "0UB0"), None, {}, 'line 3: "U" in 2002 does not tell the class'),
        (strings("BBR0", "0D00"), None, {}, "line 3.*before marking"),
        (strings("BBR0", "BD0B"), None, {}, 'line 3: "B" in 2004 comes after the animal was found dead'),
        (strings("BBR0", "0YR0"), None, {}, 'line 3.*"young" in 2002.*2003.*cannot move from "young" to "resting"'),
        (strings("BBR0", "B0Y0"), None, {}, 'line 3.*from "breeder" to "young" in 2 years'),
        (strings("BBR0", "BB00"), model(detection={"breeder": "p", "resting": 0}), {}, 'line 2.*"resting", for which'),
        (strings("BBBB", "BRB0"), model(FIXED | {"returns": 0}), {}, 'line 3.*from "resting" to "breeder"'),
        (strings("BBBB", "B0B0"), model(FIXED | {"p": 1, "q": 1}), {}, "line 3.*alive and unseen"),
        (strings("BBBB", "BD00"), model(reporting=0), {}, "line 3.*never reported"),
        (strings("BB0B", "B0D0"), model(no_effort=2003), {}, r"line 3.*no_effort = \{ alive = \[2003\] \}"),
        (strings("BCB0"), model(seen_as={"C": "offspring", "B": "breeder", "R": "resting"}, offspring_survival=1), {}, "comes first"),
        (strings("BR00"), None, {"occasions": [2001, 2001, 2002, 2003]}, "a year has one"),
        ("B0R100 2;\n00B0B1 1;", None, {}, "live_dead = true"),
        ("B0R200 2;", None, {"live_dead": True}, "Barker"),
        ("B1R000 2;", None, {"live_dead": True}, "after it was found dead"),
        ("year,2002,2003,never\n2001,3,1,9\n2002,0,4,9", None, {}, "m-array"),
        (columns(header="2001,2002,2003,2004*"), None, {}, "one more occasion"),
        (strings("BBR0"), model(seen_as={"B": "breeder", "R": "young"}), {}, 'no code for it'),
        (strings("BBR0"), model(detection={"breeder": "p"}), {}, 'no entry for "resting"'),
    ],
)  # fmt: skip
def test_bad_histories_are_refused(read, text, of, options, message):
    with pytest.raises(bd.InputError, match=message):
        read(text, of, **options)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"marked_as": "breeder"}, "remove marked_as"),
        ({"seen_as": {"B": "breder"}}, 'Did you mean "breeder"'),
        ({"seen_as": {"0": "breeder"}}, "cannot be a code"),
        ({"seen_as": {"B": "breeder", "A": ["breeder", "resting"]}}, "one code only"),
        ({"seen_as": {"C": "offspring"}}, "offspring_survival"),
        ({"found_dead": "B"}, "two meanings"),
        ({"reporting": None}, "go together"),
        ({"unsure": {"code": "U"}}, "is written"),
        ({"seen_as": None, "marked_as": "breeder"}, "goes with seen_as"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(bd.InputError, match=message):
        model(**keys)
