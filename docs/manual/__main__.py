"""Runs the manual's examples, stores their results in its pages, and builds the site in out/site."""

import argparse
import shutil
import sys
import tempfile
import time
from pathlib import Path

import matplotlib

from docs.manual import site
from docs.manual.examples import BrokenExample, run_page
from docs.manual.notebooks import run_notebook

ROOT = Path(__file__).resolve().parents[2]
FIRST = ROOT / "docs" / "getting-started.md"  # it makes the folder `study`, with which other pages go on


def run_examples(pages: list[Path], scratch: Path, quick: bool) -> None:
    go_on = [page for page in pages if page != FIRST and '"study/' in page.read_text("utf-8")]
    for number, page in enumerate(dict.fromkeys([FIRST, *pages] if go_on or FIRST in pages else pages)):
        start, folder = time.monotonic(), scratch / str(number)
        folder.mkdir()
        if page in go_on:
            shutil.copytree(scratch / "0" / "study", folder / "study")
        if page.suffix == ".ipynb":
            run_notebook(page)
        else:
            run_page(page, folder, quick)
        print(f"{time.monotonic() - start:4.0f} s  {page.relative_to(ROOT)}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m docs.manual", description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="run only these pages or notebooks")
    parser.add_argument("--quick", action="store_true", help="leave out long fits and notebooks, and store nothing")
    args = parser.parse_args()
    every = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("notebooks/*.ipynb"))]
    pages = [page.resolve() for page in args.pages or every if page.suffix == ".md" or not args.quick]
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as scratch:
        try:
            run_examples(pages, Path(scratch), args.quick)
        except BrokenExample as error:
            sys.exit(str(error))
    site.gather(ROOT, ROOT / "out" / "site-source")
    if not (status := site.build(ROOT / "mkdocs.yml")):
        print("The site is in out/site. Its search needs a server: python -m http.server -b localhost -d out/site")
    return status


if __name__ == "__main__":
    sys.exit(main())
