"""Runs the examples of a Markdown page in order, in a folder of their own, and writes their results into the page.

| in the page | what happens |
| --- | --- |
| a link to a file in `examples/` | the file is put in the folder |
| a `python` block; a `bayesdemog` line in an `sh` block | it is run, and every fit that it names must pass |
| a `toml` block | it must be a model |
| a block with `title="Output"` | it is filled with what the block before printed |
| `<!-- output -->` | the same for Markdown, which is quoted beneath it |
| a block with `title="NAME"` | it is filled with that file of the folder, or the first rows of a table |
| an image in `figures/` | it is replaced by the file of that name that an example saved |
| `<!-- assert ... -->` | holds the text to the results; it sees the examples' names, `printed` and `finds` |
| `<!-- exit status 3 -->` | the next block's commands must end so, and not with 0 |
| `<!-- long fits follow -->` | a quick build stops here, and shows the results as they are stored |
"""

import io
import re
import shlex
import shutil
import textwrap
import tomllib
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import bayesdemog as bd
from bayesdemog.cli import main
from bayesdemog.models.model_file import model_from_spec

LONG = "<!-- long fits follow -->"
_PART = re.compile(
    r'^(?P<fence>```(?P<language>\w+)(?: title="(?P<title>[^"]+)")?\n)(?P<code>.*?)^```$'
    r"|(?P<quoted><!-- output -->\n)(?:\n(?:>[^\n]*\n)+)?"
    r"|<!-- (?P<claim>assert .*?) -->"
    r"|<!-- exit status (?P<status>\d) -->",
    re.DOTALL | re.MULTILINE,
)
_BAD_INPUT, _TABLE_LINES, _WIDTH = 2, 4, 100


class BrokenExample(Exception):
    pass


def small_png(source: Path | io.BytesIO) -> bytes:
    """With a palette, a plot takes a third of the room."""
    packed = io.BytesIO()
    with Image.open(source) as image:
        image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(packed, "png", optimize=True)
    return packed.getvalue()


def finds(fit: bd.Fit, truth: dict[str, float]) -> bool:
    """Whether the 95% intervals hold these values."""
    rows = fit.summary().loc[list(truth)]
    return bool(pd.Series(truth).between(rows["lower"], rows["upper"]).all())


def _lines(text: str) -> list[str]:
    if not text.strip():
        raise BrokenExample("there is nothing to show")
    return [line.rstrip() for line in text.rstrip().splitlines()]


def _wrapped(text: str) -> str:
    return "".join(f"{textwrap.fill(line, _WIDTH)}\n" for line in _lines(text))


def _quoted(text: str) -> str:
    spaced = re.sub(r"^([^|\n].*\n)(?=\|)", r"\1\n", text, flags=re.MULTILINE)  # a table needs an empty line above
    return "".join(f"> {line}".rstrip() + "\n" for line in _lines(spaced))


def _listed(file: Path) -> str:
    lines = _lines(file.read_text("utf-8"))
    return "\n".join([*lines[:_TABLE_LINES], "..."] if file.suffix == ".csv" else lines) + "\n"


class _Reader:
    """Does what the page says, as a reader would."""

    def __init__(self) -> None:
        self.status, self.printed = 0, ""
        self.names: dict = {}

    def follow(self, part: re.Match) -> str:
        """The part as it should now stand."""
        if part["claim"]:
            exec(part["claim"], {"finds": finds, "printed": self.printed} | self.names)
        elif part["status"]:
            self.status = int(part["status"])
        elif part["quoted"]:
            return f"{part['quoted']}\n{_quoted(self.printed)}"
        elif part["title"] == "Output":
            return f"{part['fence']}{_wrapped(self.printed)}```"
        elif part["title"]:
            return f"{part['fence']}{_listed(Path(part['title']))}```"
        elif part["language"] == "toml":
            model_from_spec(tomllib.loads(part["code"])).analyse()
        elif part["language"] == "python":
            self.printed = self._python(part["code"])
        elif part["language"] == "sh":
            self.printed = "".join(map(self._command, re.findall(r"^bayesdemog (.*)", part["code"], re.MULTILINE)))
            self.status = 0
        return part[0]

    def _python(self, code: str) -> str:
        with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()):
            exec(code, self.names)
        plt.close("all")
        for value in self.names.values():
            for fit in value.values() if isinstance(value, dict) else [value]:
                if isinstance(fit, bd.Fit) and not fit.diagnostics.ok:
                    raise BrokenExample(repr(fit.diagnostics))
        return printed.getvalue()

    def _command(self, line: str) -> str:
        with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as told:
            status = main(shlex.split(line, comments=True))
        if status != self.status:
            raise BrokenExample(f"exit status {status}, not {self.status}\n{told.getvalue()}{printed.getvalue()}")
        return (told if status == _BAD_INPUT else printed).getvalue()


def run_page(page: Path, folder: Path, quick: bool = False) -> None:
    """Run the page in `folder`. Unless `quick`, store its output and figures; an error leaves both as they were."""
    text, reader = page.read_text("utf-8"), _Reader()
    end = text.index(LONG) if quick and LONG in text else len(text)
    for link in re.findall(r"\]\(([\w./]*examples/[\w.]+)\)", text):
        shutil.copy(page.parent / link, folder)

    def follow(part: re.Match) -> str:
        is_file = part["title"] not in (None, "Output")
        if part.start() > end and not is_file:
            return part[0]
        try:
            fresh = reader.follow(part)
            if quick and is_file and fresh != part[0]:
                raise BrokenExample(f"{part['title']} has changed; run make docs")
        except (Exception, SystemExit) as error:
            line = text.count("\n", 0, part.start()) + 1
            raise BrokenExample(f"{page}, line {line}: {type(error).__name__}: {error}") from error
        return fresh

    wide = pd.option_context("display.width", _WIDTH, "display.max_columns", 20)
    with chdir(folder), wide, plt.rc_context({"savefig.dpi": 130}), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        fresh = _PART.sub(follow, text)
    if quick:
        return
    figures = [page.parent / link for link in re.findall(r"\]\(([\w./]*figures/[\w.]+)\)", text)]
    if missing := [figure.name for figure in figures if not (folder / figure.name).exists()]:
        raise BrokenExample(f"{page}: no example saves {missing[0]}")
    page.write_text(fresh, "utf-8", newline="\n")
    for figure in figures:
        figure.write_bytes(small_png(folder / figure.name))
