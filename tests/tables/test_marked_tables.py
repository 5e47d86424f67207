"""Reading marked animals: what is refused, with its line, and what changes nothing."""

import pytest

import bayesdemog as bd
from tests.support import cjs, dynamics_of, log_likelihood

RECOVERIES = bd.StructuredModel(
    {"classes": {"adult": {"survival": "phi", "to": "adult"}}},
    recoveries={"rings": {"marked_as": "adult", "reporting": "p"}},
)
PLAIN = "ch\n1101\n1000\n0110\n0100\n0011\n"
YEARS = "id,2001,2002,2003,2004\n"
ARRAY = "year,2002,2003,2004,never\n"


@pytest.fixture
def read(tmp_path):
    def problem(text, model=None, **options):
        path = tmp_path / ("rings.inp" if ";" in text else "rings.csv")
        path.write_text(text)
        dated = {"first_year": 2001} if ";" in text or text.startswith("ch") else {}
        return dynamics_of(model or cjs(), rings={"path": path, **dated, **options})

    return problem


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        ("ch\n1101\n110\n11\n", None, "line 3.*leading zeros"),
        ("ch\n1101\n0110\n01100\n", None, "line 4.*unequal length"),
        (YEARS + "a,1,1,0,1\nb,0,1,0,0\na,0,1,1,0\n", None, 'line 4.*"a" is repeated from line 2'),
        (YEARS + "a,1,0,2,0\nb,0,2,1,0\n", RECOVERIES, "line 3.*before marking"),
        (YEARS + "a,1,0,1,0\nb,1,1,0,1\n", RECOVERIES, "line 3.*second recovery"),
        (PLAIN, cjs(keys={"no_effort": [2003]}), "line 4.*no effort"),
        (ARRAY + "2001,3,1,0,9\n2002,2,4,1,9\n", None, "line 3.*do not line up"),
        (ARRAY + "2001,3,1,0,9\n2001,0,4,1,9\n", None, "line 3.*do not line up"),
        ("year,2002,2003,2003,never\n2001,3,1,0,9\n", None, "do not line up"),
        ("ch,age\n1101,adult\n0110,chick\n", cjs({"adult": "adult"}), 'line 3.*no label "chick"'),
        ("1101 2;\n1.01 1;\n0110 3;\n", None, "line 2.*a dot"),
        ("1101 2;\n0A01 1;\n", None, "line 2.*not a history"),
        ("10010000 2;\n00101001 1;\n00001000 3;\n", None, "live-dead"),
        ("1101 2 31;\n0110 3 28;\n", None, "groups"),
        ("ch,n\n1101,4\n0110,2\n", None, "number of animals with each history"),
    ],
)
def test_bad_input_is_refused(read, text, model, message):
    with pytest.raises(bd.InputError, match=message):
        read(text, model)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (PLAIN + "0000\n", "no capture"),
        (PLAIN + "0001\n", ""),
        ("/* birds */ 1101 1 0 17.5;\n1000 0 1 19.2;\n0110 1 0 18;\n0100 0 1 16;\n0011 1 0 17;\n", "covariates"),
        (ARRAY + "2001,1,0,0,1\n2002,0,1,1,1\n2003,0,0,1,1\n", ""),
    ],
)
def test_the_same_animals_give_the_same_likelihood(read, text, note):
    assert log_likelihood(problem := read(text), phi=0.6) == pytest.approx(log_likelihood(read(PLAIN), phi=0.6))
    assert note in " ".join(problem.notes)


def test_a_skipped_year_and_marks_dots_mean_no_effort(read):
    stated = read("ch\n1001\n1100\n0101\n", cjs(keys={"no_effort": 2003}))
    for problem in (read("2001,2002,2004\n1,0,1\n1,1,0\n0,1,1\n"), read("10.1 1;\n11.0 1;\n01.1 1;\n")):
        assert log_likelihood(problem) == pytest.approx(log_likelihood(stated))
    assert log_likelihood(stated) != pytest.approx(log_likelihood(read("ch\n1001\n1100\n0101\n")))


def test_a_loss_on_capture_is_not_released_again(read):
    kept, lost = (log_likelihood(read(f"110 {sign}1;\n001 1;\n"), phi=0.6, p=0.5) for sign in ("", "-"))
    assert [2.718281828**x for x in (kept, lost)] == pytest.approx([0.3 * 0.7, 0.3])


def test_live_dead_pairs_are_read_as_recoveries(read):
    pairs = read("110000 1;\n100001 1;\n001000 2;\n", RECOVERIES, live_dead=True)
    assert log_likelihood(pairs) == pytest.approx(log_likelihood(read("1100 1;\n1001 1;\n0100 2;\n", RECOVERIES)))
