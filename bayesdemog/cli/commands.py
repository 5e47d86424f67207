"""What each command does. Heavy libraries are imported only once the input has been accepted."""

import json
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import bayesdemog as bd
from bayesdemog import limits
from bayesdemog.errors import InputError, number, whole
from bayesdemog.files import csv_text, encoded, ensure_folder, kept_at_once, replace_together, write_csv
from bayesdemog.machine import seed_to_use
from bayesdemog.progress import say, showing

FAILED_DIAGNOSTICS = 3
_SITE_FILES = {
    "site_risks.csv": "site,probability,mc_error,years_median,years_lower,years_upper\n",
    "site_occupancy.csv": "years_ahead,year,mean,median,lower,upper,probability_all,probability_none\n",
}


_LATER_FILES = (*_SITE_FILES, "extinction.csv", "scenarios.csv", "report.html")


def _tell(message: str) -> None:
    print(message, file=sys.stderr)


def _json(value: Any) -> str:
    """Strict JSON: what is undefined is null, and infinity is a number too large to hold."""
    text = json.dumps(value, indent=2)
    return re.sub(
        r'"(?:[^"\\]|\\.)*"|NaN|Infinity', lambda m: {"NaN": "null", "Infinity": "1e999"}.get(m[0], m[0]), text
    )


def _refuse_overwrite(folder: Path, names: Sequence[str]) -> None:
    if taken := [name for name in names if (folder / name).exists()]:
        raise InputError(f"{folder / taken[0]} already exists, and may be your own. Choose another folder.")


def _definition(path: Path, data: Path | None) -> Any:
    from bayesdemog.problem.specification import definition_of

    return definition_of(bd.load_model(path, data=data))


def init(args: Namespace) -> None:
    from bayesdemog.output.starters import starter_files

    texts = starter_files(args.integrated)
    _refuse_overwrite(args.folder, list(texts))
    replace_together(args.folder, encoded(texts))
    print(
        f"Wrote a model and simulated data to {args.folder}. Next:\n  bayesdemog fit {args.folder / 'model.toml'} "
        f"--out {args.folder / 'out'}"
    )


def _sampler(args: Namespace) -> dict[str, Any]:
    return {key: getattr(args, key) for key in ("seed", "draws", "tune", "chains", "engine", "time_limit")} | {
        "progress": not args.quiet
    }


def _site_files(risk: Any, has_sites: bool, out: Path) -> dict[str, str]:
    """One with nothing to tell is only a header. Without sites, that is written only over an earlier run's file."""
    from bayesdemog.simulation.site_risks import occupancy, risk_by_site

    texts = dict(_SITE_FILES) if has_sites else {}
    for name, header in _SITE_FILES.items():
        with suppress(OSError), (out / name).open(encoding="utf-8", errors="replace") as earlier:
            texts |= {name: header} if earlier.read(len(header)) == header else {}
    if has_sites and risk:
        texts["site_risks.csv"] = csv_text(risk_by_site(risk.runs, risk.threshold).reset_index())
        if not risk.threshold.decline:  # a site that has declined is still occupied
            texts["site_occupancy.csv"] = csv_text(occupancy(risk.runs, risk.threshold, risk.last_year))
    return texts


def _scenario_text(table: Any) -> str:
    return str(
        table[["probability", "lower", "upper", "difference", "probability_best"]].to_string(
            float_format="{:.3f}".format
        )
    )


def fit(args: Namespace) -> int:
    from bayesdemog.simulation.extinction import Threshold

    model = _definition(args.model, args.data)
    whole(args.horizon, "horizon", 1, limits.HORIZON)
    Threshold(args.threshold, args.decline)
    data = model.sources.read()
    problem = model.screened(data)  # data that do not suit the model should leave no folder behind
    if args.generation_time is not None:
        number(args.generation_time, "--generation-time", 0.01, 1000)
    if not problem.has_numbers and (args.threshold or args.decline or args.horizon != 100 or args.generation_time):
        raise InputError("This is a fit of rates alone, so it has no forecast for those options to set.")
    if not problem.has_scale and args.threshold:
        raise InputError("Nothing fixes the scale of this fit, so --threshold has no meaning. Give --decline.")
    ensure_folder(args.out)
    from bayesdemog.output.report import report_text, stated_scenarios
    from bayesdemog.results.fit import result_files
    from bayesdemog.results.fitting import fit_model

    result = fit_model(model, data, problem=problem, cores=args.cores, **_sampler(args))
    with showing(not args.quiet), kept_at_once(result_files(result), args.out, _LATER_FILES, _tell) as files:
        print(repr(result), flush=True)
        say("Forecasting and writing the report.")
        risk = None
        if problem.has_numbers:
            risk = result.extinction(args.threshold, args.horizon, decline=args.decline, cores=args.cores)
        options = stated_scenarios(result, risk)
        report = report_text(result, risk, args.generation_time, options)
        # Without a forecast the file is only a header, so that an earlier run's cannot be taken for this one's.
        rest = {"extinction.csv": csv_text(risk.table) if risk else "years_ahead,probability,lower,upper,mc_error\n"}
        rest |= _site_files(risk, bool(result.sites), args.out) | {"report.html": report}
        if options is not None or (args.out / "scenarios.csv").exists():
            rest["scenarios.csv"] = "scenario,probability\n" if options is None else csv_text(options.reset_index())
        files |= encoded(rest)
    last = f"Seed {result.seed}. Results are in {args.out}; start with report.html."
    print(f"\n{risk!r}\n" if risk else "", *([] if options is None else [_scenario_text(options), ""]), last, sep="\n")
    return 0 if result.diagnostics.ok else FAILED_DIAGNOSTICS


def analyse(args: Namespace) -> None:
    model = bd.load_model(args.model, data=args.data)
    quantities = model.analyse()
    if args.json:
        print(_json(quantities))
        return
    print(f"{model!r}\n\nAt the fixed values or prior medians")
    for name, value in quantities.items():
        if not isinstance(value, list):
            shown = ", ".join(f"{k} {x:.4g}" for k, x in value.items()) if isinstance(value, dict) else f"{value:.6g}"
            print(f"  {name:<28}{shown}")


def simulate(args: Namespace) -> None:
    model, seed = bd.load_model(args.model, data=args.data), seed_to_use(args.seed)
    options = {key: getattr(args, key) for key in ("first_year", "marked", "individuals", "draw_parameters", "sites")}
    if args.sites and len(args.sites) == 1 and args.sites[0].isdecimal():
        options["sites"] = int(args.sites[0])
    tables, label = model.simulate(args.years, seed=seed, **options), args.out / "SIMULATED.txt"
    if not label.exists():
        _refuse_overwrite(args.out, [f"{name}.csv" for name in tables])
    origin = f"Simulated, not observed: bayesdemog {bd.__version__}, {args.model.name}, seed {seed}.\n"
    texts = {label.name: origin} | {f"{name}.csv": csv_text(table) for name, table in tables.items()}
    replace_together(args.out, encoded(texts))
    print(f"Wrote simulated {', '.join(tables)} to {args.out} (seed {seed}).")


def _warn_if_failed(fit: Any) -> None:
    if not fit.diagnostics.ok or fit.diagnostics.warnings:
        _tell(f"The fit behind these figures: {fit.diagnostics!r}")


def extinction(args: Namespace) -> None:
    from bayesdemog.problem.specification import definition_of

    is_model = any(path.suffix.lower() == ".toml" for path in args.source)
    if len(args.source) > 1 and is_model:
        raise InputError("Only fits can be averaged, and not model files.")
    if args.weights and not 1 < len(args.source) == len(args.weights):
        raise InputError("--weights gives one number for each of several fits.")
    if args.data and not is_model:
        raise InputError("--data goes with a model file; a fit holds its own data.")
    if args.generation_time is not None and not args.iucn:
        raise InputError("--generation-time goes with --iucn.")
    if args.site is not None and is_model:
        raise InputError("--site goes with a fit of several sites, not with a model file.")
    names = _distinct_names(args.source)
    each: list[Any] = [bd.load_model(x, data=args.data) if is_model else bd.load_fit(x) for x in args.source]
    each = each if args.site is None else [x.site(args.site) for x in each]
    weights = args.weights and dict(zip(names, args.weights, strict=True))
    source = bd.average(dict(zip(names, each, strict=True)), weights) if len(each) > 1 else each[0]
    shared: dict[str, Any] = {key: getattr(args, key) for key in ("classes", "replicates", "seed")}
    risk = source.extinction(
        args.threshold, args.horizon, decline=args.decline, measure=args.measure, cores=args.cores, **shared
    )
    shared["seed"] = risk.seed
    words = [f"{risk!r} Seed {risk.seed}."]
    if any(definition_of(x if is_model else x.model).scenarios for x in each):
        options = source.scenarios(
            None,
            args.threshold,
            args.horizon,
            decline=args.decline,
            measure=args.measure,
            **shared,
        )
        words.append(_scenario_text(options))
    if args.iucn:
        words.append(source.iucn(args.threshold, generation_time=args.generation_time, **shared).to_string())
    if args.out:
        write_csv(args.out, risk.table)
    else:
        print(csv_text(risk.table), end="")
    print(*words, sep="\n", file=sys.stdout if args.out else sys.stderr)
    for fitted in () if is_model else each:
        _warn_if_failed(fitted)


def loo(args: Namespace) -> None:
    fitted = bd.load_fit(args.fit)
    result = fitted.loo(refit=not args.no_refit, time_limit=args.time_limit)
    print(_json(result.to_dict() | {"diagnostics_ok": fitted.diagnostics.ok}) if args.json else repr(result))
    _warn_if_failed(fitted)


def ltre(args: Namespace) -> None:
    fitted = bd.load_fit(args.fit)
    table = fitted.ltre(args.periods and [args.periods[:2], args.periods[2:]])[["mean", "sd", "lower", "upper"]]
    what = "change in mean growth" if args.periods else "variance of realised growth"
    text = f"Contributions to the {what}, with 95% intervals\n{table.to_string(float_format='{:.3g}'.format)}"
    rows = table.to_dict("index")
    if fitted.sites:
        rows = {site: own.droplevel("site").to_dict("index") for site, own in table.groupby("site", sort=False)}
    print(_json(rows) if args.json else text)
    _warn_if_failed(fitted)


def regulation(args: Namespace) -> int:
    fitted = bd.load_fit(args.fit)
    found = fitted.regulation(cores=args.cores, time_limit=args.time_limit)
    lines = [found["verdict"], *found["problems"][1:]]
    if found["ok"]:
        lines.append(f"The Bayes factor is {found['bayes_factor']:.3g} (Monte Carlo error {found['mc_error']:.2g}).")
    print(_json(found) if args.json else "\n".join(lines))
    _warn_if_failed(fitted)
    return 0 if found["ok"] else FAILED_DIAGNOSTICS


def _distinct_names(paths: Sequence[Path]) -> list[str]:
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("The same file is named twice.")
    choices = (
        [p.stem if p.is_file() else p.resolve().name for p in paths],
        [p.resolve().parent.name for p in paths],
        list(map(str, paths)),
    )
    return next(names for names in choices if len(set(names)) == len(paths))


def compare(args: Namespace) -> None:
    table = bd.compare(
        {name: bd.load_fit(path) for name, path in zip(_distinct_names(args.fits), args.fits, strict=True)},
        ahead=args.ahead,
        tables=args.tables,
        time_limit=args.time_limit,
    )
    print(csv_text(table.reset_index()).rstrip() if args.csv else table.to_string(float_format="{:.2f}".format))
    print(
        f"Scores are on the scale of {table.attrs['scale']}. {table.attrs['verdict']}",
        file=sys.stderr if args.csv else sys.stdout,
    )


def _pairs(given: Sequence[str], option: str) -> dict[str, Any]:
    """A name that is given several times has a list."""
    if not all("=" in pair for pair in given):
        raise InputError(f"{option} takes two names joined by =, as in {option} year=Season.")
    pairs = [pair.split("=", 1) for pair in given]
    listed = {key: [value for other, value in pairs if other == key] for key, _ in pairs}
    return {key: values if len(values) > 1 else values[0] for key, values in listed.items()}


def _counts(problem: Any) -> Any:
    """The census and the surveys, or what takes their place."""
    import pandas as pd

    from bayesdemog.tables.data import SITE
    from bayesdemog.tables.described import column_key

    tables, site = problem.data.tables, [SITE] if problem.data.sites else []
    if series := {
        e.name: tables[e.name] for e in problem.study.evidence.values() if e.counts_animals and e.name in tables
    }:
        counts = pd.concat(series, names=["survey"]).reset_index("survey", drop=list(series) == ["census"])
        counts = counts.drop(columns="place", errors="ignore").dropna(axis="columns", how="all")
    elif "individuals" in tables:
        counts = tables["individuals"].groupby([*site, "year", "class"]).size().reset_index(name="count")
    else:
        return None
    return counts[[*site, *counts.columns.drop(site)]].rename(
        columns=lambda x: x.removeprefix(column_key("")).lstrip("@")
    )


def check(args: Namespace) -> None:
    keys = ("sheet", "encoding", "decimal", "ignore", "missing", "year_starts", "lone_years", "index", "logged")
    options = {
        key: getattr(args, key)
        for key in (*keys, "se_unit", "zeros", "duplicates", "combine", "header")
        if getattr(args, key) is not None
    }
    options |= {key: options[key] == "true" for key in ("index", "logged") if options.get(key) in ("true", "false")}
    options |= {
        key: _pairs(given, flag)
        for key, flag, given in (
            ("columns", "--column", args.column),
            ("select", "--select", args.select),
            ("classes", "--class", args.classes),
        )
        if given
    }
    if args.file.suffix.lower() != ".toml":
        if args.data:
            raise InputError("--data goes with a model file.")
        census = bd.read_census(args.file, **options)
        reading, notes = census.attrs["reading"], census.attrs["notes"]
    else:
        if options:
            raise InputError("A model file says how to read its own tables, in [data].")
        model = _definition(args.file, args.data)
        problem = model.screened(model.sources.read())
        reading, notes = problem.reading, problem.notes
        census = _counts(problem)
        if census is None and args.csv:
            raise InputError("--csv prints counts, and this model has none.")
    print(*reading, sep="\n", file=sys.stderr if args.csv else sys.stdout, flush=True)
    for note in notes:
        _tell(note)
    if census is None:
        return
    if args.csv:
        print(csv_text(census), end="")
        return
    groups = census.groupby([key for key in ("site", "survey", "class") if key in census], sort=False)
    table = groups["count"].agg(counts="size", smallest="min", median="median", largest="max")
    if "site" in census:
        table = groups["year"].agg(first="min", last="max").join(table)
    print(table.to_string(sparsify=False))


def batch(args: Namespace) -> int:
    models = {
        name: bd.load_model(path, data=args.data)
        for name, path in zip(_distinct_names(args.models), args.models, strict=True)
    }
    if len(models) == 1 and not args.by:
        raise InputError("batch needs --by COLUMN, the column that names the population, or several model files.")
    chosen = models if len(models) > 1 else next(iter(models.values()))
    table = bd.fit_many(
        chosen, args.census, out=args.out, by=args.by, workers=args.workers, cluster=args.cluster, **_sampler(args)
    )
    keys = [key for key in ("model", "population") if key in table]
    fits = table.drop_duplicates(keys)
    for _, row in fits[~fits["ok"]].iterrows():
        _tell(f"{', '.join(row[keys])}: {row['error'] or 'failed its diagnostics'}")
    for _, row in fits[fits["warnings"] != ""].iterrows():
        _tell(f"{', '.join(row[keys])}: {row['warnings']}")
    print(
        f"{fits['ok'].sum()} of {len(fits)} fits passed their diagnostics. The combined table is "
        f"{args.out / 'summary.csv'}."
    )
    return 0 if fits["ok"].all() else 2 if (fits["error"] != "").all() else FAILED_DIAGNOSTICS
