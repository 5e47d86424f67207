"""The manual's build fails on what is broken, and its stored results are complete. `make docs` runs its examples."""

import re
import shutil

import nbformat
import pytest

import bayesdemog as bd
from bayesdemog.cli import commands
from docs.manual import site
from docs.manual.examples import LONG, BrokenExample, run_page
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
OUTPUT = '```text title="Output"\n{}```\n'


def python(code):
    return f"```python\n{code}\n```\n"


@pytest.fixture
def follow(tmp_path):
    def run(text, quick=False):
        for name in ("work", "figures", "examples"):
            (tmp_path / name).mkdir(exist_ok=True)
        (tmp_path / "examples" / "a.toml").write_text('model = "reproductive_value"\n')
        (tmp_path / "page.md").write_text(text)
        run_page(tmp_path / "page.md", tmp_path / "work", quick)
        return (tmp_path / "page.md").read_text()

    return run


def test_stale_output_and_figures_are_replaced(follow, tmp_path):
    code = python("import matplotlib.pyplot as plt\nplt.figure().savefig('a.png')\nprint(6 * 7)")
    picture = "![A figure](figures/a.png)\n"
    assert follow(code + OUTPUT.format("41\n") + picture) == code + OUTPUT.format("42\n") + picture
    assert (tmp_path / "figures" / "a.png").read_bytes().startswith(b"\x89PNG")


def test_markdown_output_is_quoted_in_place_of_the_old(follow):
    code = python("print('Words.', '| a |', sep='\\n')") + "<!-- output -->\n"
    fresh = f"{code}\n> Words.\n>\n> | a |\n\nText.\n"
    assert follow(f"{code}\nText.\n") == follow(f"{code}\n> Old.\n\nText.\n") == fresh


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Text.\n" + python("1 / 0"), "line 2: ZeroDivisionError"),
        ("```sh\nbayesdemog check absent.csv\n```\n", "exit status 2, not 0"),
        ("```sh\nbayesdemog check --no-such-option\n```\n", "SystemExit"),
        ("<!-- exit status 2 -->\n```sh\nbayesdemog init study\n```\n", "exit status 0, not 2"),
        ('```toml\nmodle = "autoregressive"\n```\n', "modle"),
        (python("x = 1") + "<!-- assert x == 2 -->", "AssertionError"),
        (python("x = 1") + OUTPUT.format("1\n"), "nothing to show"),
        ('```toml title="a.toml"\n```\n', "FileNotFoundError"),
        ("![A figure](figures/a.png)", "no example saves a.png"),
    ],
)
def test_a_broken_example_fails(follow, text, cause):
    with pytest.raises(BrokenExample, match=cause):
        follow(text)


def test_a_fit_that_fails_its_diagnostics_fails(follow):
    fit = "bd.ReproductiveValueModel().fit(pd.Series([50, 60, 40, 55], range(2000, 2004)).to_frame('count'), "
    with pytest.raises(BrokenExample, match="DIAGNOSTICS FAILED"):
        follow(python(f"import bayesdemog as bd, pandas as pd\nfit = {fit}seed=1, draws=50, chains=2)"))


def test_a_quick_build_stops_at_long_fits_and_notices_a_changed_file(follow):
    text = python("print(1)") + OUTPUT.format("old\n") + f"{LONG}\n" + python("1 / 0")
    assert follow(text, quick=True) == text
    with pytest.raises(BrokenExample, match="has changed"):
        follow(f'{LONG}\n[It](examples/a.toml)\n```toml title="a.toml"\nold\n```\n', quick=True)


@pytest.mark.parametrize(
    ("link", "complaint"),
    [
        ("README.md#here", None),
        ("absent.md", "absent.md"),
        ("README.md#absent", "#absent"),
        ("absent.png", "absent.png"),
    ],
)
@pytest.mark.long
def test_a_broken_link_or_anchor_fails(link, complaint, tmp_path, capfd):
    shutil.copy(ROOT / "mkdocs.yml", tmp_path / "real.yml")
    (tmp_path / "mkdocs.yml").write_text("INHERIT: real.yml\nnav: [README.md]\nplugins: []\n")
    (tmp_path / "out" / "site-source").mkdir(parents=True)
    (tmp_path / "out" / "site-source" / "README.md").write_text(f"# Here\n\n[A link]({link})\n")
    assert bool(site.build(tmp_path / "mkdocs.yml")) == bool(complaint)
    assert not complaint or complaint in capfd.readouterr().err


def test_the_reference_has_every_public_name_and_command():
    pages = site.reference_pages()
    assert sorted(re.findall(r"::: bayesdemog\.(\w+)\s", "\n".join([*pages.values(), ""]))) == sorted(
        set(bd.__all__) - {"__version__"}
    )
    own = {name for name, f in vars(commands).items() if getattr(f, "__module__", "") == commands.__name__}
    assert set(re.findall(r"^## (\w+)", pages["commands.md"], re.MULTILINE)) == {n for n in own if n[0] != "_"}


def test_every_figure_and_example_file_is_used():
    linked = {
        (page.parent / link).resolve()
        for page in PAGES
        for link in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    }
    assert {*ROOT.glob("docs/figures/*"), *ROOT.glob("docs/examples/*")} - linked == set()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_stored_small_and_with_output(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells)
    assert any(cell.outputs for cell in cells)
    assert path.stat().st_size < 100_000
