"""The manual's examples run, and it names all that is public."""

import re
import shlex
import shutil
import tomllib

import pytest

import bayesdemog as bd
from bayesdemog.cli import main
from bayesdemog.models.model_file import model_from_spec
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=lambda page: page.stem
)
def test_examples_run(page, project, tmp_path, monkeypatch):
    text, namespace = page.read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    if "\nbayesdemog init" not in text:
        shutil.copytree(project, tmp_path / "study")
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            assert model_from_spec(tomllib.loads(code)).analyse()
        for line in re.findall(r"^bayesdemog (.*)", code, re.MULTILINE):
            arguments = shlex.split(line, comments=True)
            assert main([*arguments, *(["--seed", "1"] if arguments[0] == "fit" else [])]) == 0


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    members = [name for kind in (bd.Fit, bd.AutoregressiveModel) for name in dir(kind)]
    public = [
        name for name in (*bd.__all__, *bd.plots.__all__, *bd.systems.__all__, *members) if not name.startswith("_")
    ]
    assert [name for name in public if f"`{name}" not in text] == []
