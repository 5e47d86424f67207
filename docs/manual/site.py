"""Gathers the pages, laid out as in the repository so that their links hold in both, and runs MkDocs on them."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import bayesdemog as bd
from bayesdemog.cli.parser import build_parser
from docs.manual.notebooks import as_markdown

SOURCES = (
    "README.md", "CHANGELOG.md", "CONTRIBUTING.md", "data/README.md", "models/README.md", "docs", "notebooks",
    "tests/verification/results.md", "tests/benchmarks/results.md",
)  # fmt: skip
_ONE_DIMENSIONAL = ("AutoregressiveModel", "ReproductiveValueModel")
_OWN_PAGE = {
    "Models": ("load_model", "StructuredModel", *_ONE_DIMENSIONAL, "LifeCycle"),
    "Fits": (
        "load_fit",
        "Fit",
        "inference.diagnostics.Diagnostics",
        "simulation.extinction.Extinction",
        "checks.loo.Loo",
    ),
    "Plots": ("plots",),
    "Systems": ("systems",),
}
_OPTIONS = {
    "Scenario": "members: false",  # its methods are internal
    **dict.fromkeys(_OWN_PAGE["Fits"][1:], "merge_init_into_class: false"),  # users do not build these
    **dict.fromkeys(_ONE_DIMENSIONAL, "inherited_members: false"),
}
_PREAMBLE = """The examples go on from [Getting started](../docs/getting-started.md), after `import bayesdemog as bd`,
`model = bd.load_model("study/model.toml")` and `fit = bd.load_fit("study/out")`. The files `walk.nc`, `regulated.nc`
and `records.nc` stand for saved fits of a random walk, an autoregressive model and individual records."""


def _entry(name: str) -> str:
    entry = f"::: bayesdemog.{name}\n    options: {{ {_OPTIONS.get(name, '')} }}"
    return f"{entry}\n\nIts other methods are those of `StructuredModel`." if name in _ONE_DIMENSIONAL else entry


def _help(*command: str) -> str:
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit), patch.dict(os.environ, COLUMNS="90"):
        build_parser().parse_args([*command, "--help"])
    return f"```text\n{printed.getvalue()}```"


def reference_pages() -> dict[str, str]:
    """Everything public, from its docstring, and every command, from its help."""
    placed = {"__version__", *(name for names in _OWN_PAGE.values() for name in names)}
    groups = _OWN_PAGE | {"Other names": [name for name in bd.__all__ if name not in placed]}
    pages = {title: [_PREAMBLE, *map(_entry, names)] for title, names in groups.items()}
    commands = re.findall(r"^    (\w+)", _help(), re.MULTILINE)
    pages["Commands"] = [f"## {command}\n\n{_help(command)}" for command in commands]
    return {f"{title.split()[0].lower()}.md": "\n\n".join([f"# {title}", *parts]) for title, parts in pages.items()}


def gather(root: Path, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    for name in SOURCES:
        if (root / name).is_dir():
            shutil.copytree(root / name, folder / name, ignore=shutil.ignore_patterns("manual"))
        else:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(root / name, folder / name)
    for page in list(folder.rglob("*.md")):
        page.write_text(re.sub(r"(notebooks/\w+)\.ipynb\)", r"\1.md)", page.read_text("utf-8")), "utf-8")
    for notebook in folder.glob("notebooks/*.ipynb"):
        notebook.with_suffix(".md").write_text(as_markdown(notebook), "utf-8")
    (folder / "reference").mkdir()
    for name, text in reference_pages().items():
        (folder / "reference" / name).write_text(text, "utf-8")


def build(config: Path) -> int:
    """MkDocs' exit status. Its configuration makes a broken link or anchor an error."""
    return subprocess.run([sys.executable, "-m", "mkdocs", "build", "--config-file", config], check=False).returncode
