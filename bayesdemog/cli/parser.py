"""The commands and their options."""

import argparse
from pathlib import Path

from bayesdemog import limits
from bayesdemog.version import __version__


def _data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="folder that holds the tables (default: the model file's)"
    )


def _seed(parser: argparse.ArgumentParser, default: int | None = None) -> None:
    parser.add_argument("--seed", type=int, default=default, help="the same seed gives the same result")


def _time_limit(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=meaning)


def _sampler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    parser.add_argument("--draws", type=int, help="draws in each chain (default: 1000, and more if needed)")
    parser.add_argument(
        "--tune", type=int, help="warm-up draws in each chain (default: 300, or fewer for a large model)"
    )
    parser.add_argument("--chains", type=int, default=4, help="default: 4")
    parser.add_argument("--engine", choices=("auto", "pymc"), default="auto")
    _time_limit(parser, f"then stop, and keep the draws so far (default: {limits.FIT_SECONDS:g})")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    _data(parser)


def _risk(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--horizon", type=int, default=100, help="years to look ahead (default: 100)")
    parser.add_argument("--threshold", type=float, default=0, help="extinct means at or below this (default: 0)")
    parser.add_argument("--decline", type=float, help="a fall by this share, in place of a threshold (an index: 0.9)")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayesdemog",
        description="Bayesian population dynamics from a census and a life cycle.",
        epilog="Exit status: 0 done; 2 bad input; 3 results written, but diagnostics failed.",
    )
    parser.add_argument("--version", action="version", version=f"bayesdemog {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, target: str, meaning: str, many: bool = False) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + ".", allow_abbrev=False
        )
        sub.add_argument(target, type=Path, nargs="+" if many else None, help=meaning)
        return sub

    sub = command("init", "write a commented model file and simulated data", "folder", "where to write them")
    sub.add_argument("--integrated", action="store_true", help="a study with counts, rings and broods")

    sub = command("fit", "fit a model, and write its summary, forecast and report", "model", "model file")
    _sampler(sub)
    _seed(sub)
    _risk(sub)
    sub.add_argument("--generation-time", type=float, metavar="YEARS", help="for IUCN criterion A in the report")
    sub.add_argument("--cores", type=int, help="default: all")

    sub = command("analyse", "growth rates and variances at the fixed values or prior medians", "model", "model file")
    sub.add_argument("--json", action="store_true", help="print one JSON object")
    _data(sub)

    sub = command("simulate", "draw tables from a model", "model", "model file")
    sub.add_argument("--years", type=int, required=True)
    sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the tables")
    sub.add_argument("--first-year", type=int, default=2000)
    sub.add_argument("--marked", type=int, default=30, help="animals a class and year in the rate tables; 0 for none")
    sub.add_argument("--individuals", action="store_true", help="record every animal")
    sub.add_argument("--sites", nargs="+", metavar="NAME", help="with [sites]: their names, or how many there are")
    sub.add_argument("--draw-parameters", action="store_true", help="draw them from the priors, not at the medians")
    _seed(sub)
    _data(sub)

    sub = command(
        "extinction",
        "simulate times to extinction",
        "source",
        "a fit's folder or file, several to average, or a model file",
        many=True,
    )
    sub.add_argument("--weights", type=float, nargs="+", metavar="W", help="of several fits (default: pseudo-BMA+)")
    _risk(sub)
    sub.add_argument("--replicates", type=int, default=20_000, help="default: 20,000")
    sub.add_argument("--classes", nargs="+", metavar="CLASS", help="count only these")
    sub.add_argument("--site", metavar="NAME", help="of a fit with [sites]: one site or sum (default: the total)")
    sub.add_argument("--measure", choices=("animals", "reproductive_value"), default="animals")
    sub.add_argument("--iucn", action="store_true", help="also print the probabilities of IUCN criterion E")
    sub.add_argument("--generation-time", type=float, metavar="YEARS", help="for --iucn (default: the model's own)")
    sub.add_argument("--out", type=Path, metavar="FILE", help="CSV file for the table (default: print it)")
    sub.add_argument("--cores", type=int, help="default: all")
    _seed(sub)
    _data(sub)

    sub = command("loo", "leave-one-out score of a fit", "fit", "a fit's folder or file")
    sub.add_argument("--json", action="store_true", help="print one JSON object")
    sub.add_argument("--no-refit", action="store_true", help="leave points with a high Pareto k as they are")
    _time_limit(sub, "for all refits together (default: that of the fit)")

    sub = command("ltre", "what each rate contributed to realised growth", "fit", "a fit's folder or file")
    sub.add_argument("--json", action="store_true", help="print one JSON object")
    sub.add_argument(
        "--periods", type=int, nargs=4, metavar="YEAR", help="compare two, each by its first and last year"
    )

    sub = command("regulation", "test whether crowding slows growth", "fit", "a fit's folder or file")
    sub.add_argument("--json", action="store_true", help="print one JSON object")
    sub.add_argument("--cores", type=int, help="default: all")
    _time_limit(sub, "for the refit and the test together (default: that of the fit)")

    sub = command("compare", "compare fits to the same census", "fits", "folders or files of fits", many=True)
    sub.add_argument("--ahead", type=int, metavar="YEARS", help="score forecasts so far ahead, in place of LOO")
    sub.add_argument(
        "--tables", nargs="+", metavar="NAME", help="the data sets to score (default: all that are shared)"
    )
    sub.add_argument("--csv", action="store_true", help="print the table as CSV")
    _time_limit(sub, "for each model's refits together (default: that of its fit)")

    sub = command("check", "show a census as it is understood", "file", "a census, or a model file with its tables")
    sub.add_argument("--csv", action="store_true", help="print the observed cells as CSV")
    sub.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="name the year, class, count, se or survey column; several counts are repeated surveys",
    )
    sub.add_argument("--select", action="append", default=[], metavar="COLUMN=VALUE", help="keep only these rows")
    sub.add_argument("--sheet", help="of a workbook")
    sub.add_argument("--encoding", help="such as cp1250")
    sub.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, a point or a comma")
    sub.add_argument("--class", dest="classes", action="append", metavar="CLASS=NAME", help="a class's column or label")
    sub.add_argument("--ignore", action="extend", nargs="+", metavar="COLUMN", help="leave these columns out")
    sub.add_argument("--missing", nargs="*", metavar="CODE", help="values that stand for a missing one")
    sub.add_argument("--index", choices=("true", "false"), help="whether the counts are an index, not animals")
    sub.add_argument("--logged", choices=("e", "10", "2", "false"), help="the counts are logarithms to this base")
    sub.add_argument(
        "--se-unit", choices=("count", "cv", "percent", "log", "variance"), help="what the se column is in"
    )
    sub.add_argument("--zeros", choices=("missing", "counted", "unlisted"), help="what a 0, or no row, means")
    sub.add_argument("--combine", choices=("sum", "mean", "max"), help="make one count of the rows of a year")
    sub.add_argument("--header", nargs="+", metavar="NAME", help="the columns of a file that has no header")
    sub.add_argument("--duplicates", choices=("drop", "keep"), help="what to do with rows that repeat exactly")
    sub.add_argument("--year-starts", type=int, metavar="MONTH", help="for dates: the month in which a year starts")
    sub.add_argument("--lone-years", type=int, nargs="+", metavar="YEAR", help="years that stand apart but are meant")
    _data(sub)

    sub = command("batch", "fit many populations, or many models", "models", "model files", many=True)
    sub.add_argument("--by", metavar="COLUMN", help="the census column that names the population")
    sub.add_argument("--census", type=Path, metavar="FILE", help="in place of the model's own")
    sub.add_argument("--workers", type=int, help="local processes (default: one a core)")
    sub.add_argument("--cluster", metavar="ADDRESS", help="a Dask scheduler to use instead")
    _sampler(sub)
    _seed(sub, 0)
    return parser
