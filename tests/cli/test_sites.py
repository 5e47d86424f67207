import io
import json
import shutil

import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.cli import main
from bayesdemog.output import report
from tests.support import ROOT, altered, two_classes

NAMES = ["=1+1", "<b>$x^$</b>", "_plain"]
SHORT = ["--seed", "1", "--draws", "30", "--tune", "40", "--chains", "1", "--quiet", "--horizon", "4"]
MODEL = two_classes(initial={"median": [15, 35]}, sites={"by": "colony", "pooled": ["f"]})
FILES = ("site_risks.csv", "site_occupancy.csv")


@pytest.fixture(scope="module")
def scheme(once):
    def make(folder):
        folder.mkdir()
        census = MODEL.simulate(8, seed=1, sites=NAMES)["census"].round()
        census.to_csv(folder / "census.csv", index=False)
        altered(MODEL, data={"census": str(folder / "census.csv")}).save(folder / "model.toml")
        one = {"path": str(folder / "census.csv"), "select": {"colony": "_plain"}}
        two_classes(data={"census": one}).save(folder / "one.toml")
        assert main(["fit", str(folder / "model.toml"), "--out", str(folder / "out"), "--threshold", "40", *SHORT]) == 3

    return once("scheme", make)


@pytest.mark.long
def test_fit_writes_each_site_s_risk_and_names_stay_text(scheme, run):
    fit, (risks, left) = bd.load_fit(scheme / "out"), (pd.read_csv(scheme / "out" / name) for name in FILES)
    assert list(risks["site"]) == ["'=1+1", *NAMES[1:], "total"]
    pd.testing.assert_frame_equal(left, fit.occupancy(40, 4), check_dtype=False)
    again = run("extinction", scheme / "out", "--threshold", 40, "--horizon", 4).out
    assert again == (scheme / "out" / "extinction.csv").read_text("utf-8")
    own = run("extinction", scheme / "out", "--threshold", 40, "--horizon", 4, "--site", NAMES[1]).out
    assert 0 < pd.read_csv(io.StringIO(own))["probability"].iloc[-1] == risks["probability"][1]
    page = (scheme / "out" / "report.html").read_text("utf-8")
    assert "<b>" not in page and "&lt;b&gt;$x^$" in page and page.count("<img") >= 7


@pytest.mark.parametrize(
    ("model", "options", "emptied"), [("one", [], FILES), ("model", ["--decline", 0.5], FILES[1:])]
)
@pytest.mark.long
def test_no_earlier_run_s_sites_are_left(scheme, model, options, emptied, run, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "report_text", lambda *_: "")
    out = shutil.copytree(scheme / "out", tmp_path / "out")
    before = {name: pd.read_csv(out / name) for name in FILES}
    run("fit", scheme / f"{model}.toml", "--out", out, *SHORT, *options, status=3)
    for name in FILES:
        after = pd.read_csv(out / name)
        assert list(after) == list(before[name]) and after.empty == (name in emptied) and not after.equals(before[name])


def test_a_fit_without_sites_leaves_the_user_s_file_of_that_name(scheme, run, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "report_text", lambda *_: "")
    (tmp_path / FILES[0]).write_text("site,flooding\nA,high\n")
    run("fit", scheme / "one.toml", "--out", tmp_path, *SHORT, status=3)
    assert "flooding" in (tmp_path / FILES[0]).read_text("utf-8") and not (tmp_path / FILES[1]).exists()


def test_check_and_ltre_go_by_site(scheme, run):
    cells = pd.read_csv(io.StringIO(run("check", scheme / "model.toml", "--csv").out))
    written = pd.read_csv(scheme / "census.csv").query("colony == '_plain'").assign(site="_plain")
    assert len(cells) == 48 and len(cells.merge(written.astype({"count": int}))) == 16
    assert list(cells["site"].unique()) == ["'=1+1", *NAMES[1:]]
    assert ["_plain", "young", "2000", "2007", "8"] in [
        line.split()[:5] for line in run("check", scheme / "model.toml").out.splitlines()
    ]
    parts = json.loads(run("ltre", scheme / "out", "--json").out)
    assert list(parts) == NAMES and parts["_plain"]["rate[f]"]["sd"] > 0


def test_what_cannot_go_by_site_says_so(scheme, run, tmp_path):
    assert "no [sites]" in run("extinction", ROOT / "tests/stored/simulated_format_4.nc", "--site", "a", status=2).err
    assert "not with a model file" in run("extinction", scheme / "model.toml", "--site", "a", status=2).err
    assert "Remove [sites]" in run("batch", scheme / "model.toml", "--by", "colony", "--out", tmp_path, status=2).err


@pytest.mark.parametrize("model", [bd.ReproductiveValueModel(), two_classes()], ids=lambda model: model.kind)
@pytest.mark.parametrize("by", ["colony", "columns"])
def test_several_sites_without_the_section_are_offered_it(model, by):
    wide = pd.DataFrame({"year": range(2000, 2006), "Holm": range(50, 56), "Skerry": range(300, 306)})
    with pytest.raises(bd.InputError, match=rf'(?s)(?=.*batch).*\[sites\] by = "{by}"'):
        model.fit(wide if by == "columns" else wide.melt("year", var_name=by, value_name="count"))
