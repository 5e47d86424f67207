"""Every option of every public call and command changes the result or raises.

The options are found by inspection, so a new one fails here until it is given a value to try.
"""

import inspect
import itertools
import json
import re
import shutil
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayesdemog as bd
from bayesdemog.batch import runner
from bayesdemog.cli import main
from bayesdemog.cli.parser import build_parser
from tests.support import FAULTS, altered, one_class, series, two_classes

# Where and how visibly the work is done, which must not change its result.
ASIDE = {"cores", "workers", "cluster", "progress", "quiet", "help"}
TINY = {"seed": 1, "draws": 20, "tune": 30, "chains": 1, "progress": False}
MODEL = two_classes(initial={"median": [150, 350]})
TABLES = MODEL.simulate(13, seed=1)
RECORDS = MODEL.simulate(13, seed=1, individuals=True)["individuals"].query("id % 9 == 0")
WALK = bd.ReproductiveValueModel(observation={"sd": 0.05})
COUNTS = series([300, 340, 310, 280, 330, 290, 250, 270, 240, 260, 220, 230, 200])
COLONIES = two_classes(initial={"median": [150, 350]}, sites={"by": "site", "pooled": ["f"]})
CULL = bd.Scenario(harvest_share={"adult": 0.1})
BIAS = pd.DataFrame({"median": 2, "lower": 1, "upper": 3}, ["sigma2_d", "sigma2_d_leslie", "years", "years_leslie"])
LIFE_TABLE = pd.DataFrame({"age": [0, 1, 2], "survival": [0.9, 0.6, 0.5], "fecundity": [0, 1, 1]})


@cache
def a_fit(seed=1):
    return MODEL.fit(TABLES["census"], **TINY | {"seed": seed, "draws": 100})


@cache
def a_walk(seed=1):
    """One count is far out, so that leaving it out needs a refit. With fewer draws every year would."""
    return WALK.fit(COUNTS.replace({"count": {200: 90}}), **TINY | {"seed": seed, "draws": 100})


@cache
def a_sound_walk(seed):
    return WALK.fit(COUNTS, seed=seed, progress=False)


@cache
def a_windy_walk():
    return altered(WALK, observation={"covariates": ["wind"]}).fit(COUNTS.assign(wind=COUNTS["year"] % 3), **TINY)


@cache
def an_autoregression():
    return bd.AutoregressiveModel({"age_at_maturity": 1}, observation={"sd": 0.05}).fit(COUNTS, **TINY)


@cache
def some_sites():
    return COLONIES.fit(COLONIES.simulate(8, seed=1, sites=2)["census"], **TINY)


def last_size():
    """Of one site, so that it is as likely as not to fall that far."""
    return some_sites().summary().loc["N[2007]@site1", "median"] - 5


def fingerprint(result):
    if isinstance(result, bd.Fit):
        return result.summary().to_csv(), result.diagnostics.notes
    if isinstance(result, pd.DataFrame | pd.Series):
        return result.to_csv()
    if isinstance(result, dict):
        return [fingerprint(part) for part in result.values()]
    if isinstance(result, list) or hasattr(result, "figure"):
        axes = np.ravel(result)
        drawn = [[line.get_xydata().tobytes() for line in ax.lines] for ax in axes]
        return drawn, len(axes[0].figure.axes), axes[0].figure.get_label()
    if hasattr(result, "free_RVs"):
        point = {name: value + 0.1 for name, value in result.initial_point().items()}
        return float(result.compile_logp(mode="FAST_COMPILE")(point))
    if hasattr(result, "to_toml"):
        return result.to_toml(), str(result._definition.sources.stated())
    return [repr(result), *(np.asarray(getattr(result, name, 0)).tobytes() for name in ("values", "times"))]


def given_axes():
    return Figure(label="given").subplots(1, 8)


def report(**options):
    bd.write_report(a_walk(), "report.html", **options)
    with open("report.html", encoding="utf-8") as page:
        return page.read()


def batch(**options):
    sites = pd.concat([COUNTS.assign(site="a", count=COUNTS["count"] + i, visit=i) for i in (0, 9)])
    model = bd.ReproductiveValueModel(data={"census": sites})
    return bd.fit_many({"walk": model}, out=f"batch{next(FOLDERS)}", workers=1, **TINY | options)


FOLDERS = itertools.count()
RUNS = {"replicates": 300, "seed": 1}
RISK = {"threshold": 400, "horizon": 8} | RUNS
FITTING = {"seed": 2, "draws": 21, "tune": 31, "chains": 2, "engine": "pymc", "time_limit": 0.001}
FORECAST = {"horizon": 7, "replicates": 301, "scenario": CULL, "seed": 2}
LIMITS = {"threshold": 450, "decline": 0.1, "classes": ["adult"], "measure": "reproductive_value"}
CYCLE = {"names": ["a", "b"], "census": "post-breeding", "offspring": "bernoulli", "terminal": False}
CYCLE |= {"seasons": ["summer", "winter"]}
SECTIONS = {
    "rates": {"s": 0.5, "f": 0.5}, "environment": {"e": {"rates": ["f"]}}, "covariates": {"x": {"rates": ["f"]}},
    "density": {"rates": ["f"]}, "observation": {"error": "poisson"}, "initial": {"counts": [9]}, "title": "T",
    "ceiling": {"capacity": 9}, "helpers": {"helped": "adult", "classes": ["adult"], "otherwise": "adult"},
    "forecast": {"burn_in": 2}, "data": {"census": "x.csv"}, "dynamics": {"sd": 0.1},
    "life_cycle": one_class().life_cycle, "immigration": {"adult": {"number": 2}}, "trend": {"rates": ["f"]},
    "surveys": {"spring": {}}, "sites": {"by": "site"}, "scenarios": {"cull": {"harvest": {"adult": 1}}},
}  # fmt: skip
OTHER_TABLES = {name: TABLES[name] for name in ("survival", "fecundity")} | {
    "individuals": RECORDS,
    "covariates": COUNTS,
    "census": TABLES["census"].iloc[2:],
}
PERIODS = {"periods": [(2000, 2004), (2004, 2009)]}
AXES = {"ax": given_axes}


def on_fit(name, *arguments, fit=a_fit, **usual):
    return lambda **options: getattr(fit(), name)(*arguments, **usual | options)


def of_fit(function, **usual):
    return lambda **options: function(a_fit(), **usual | options)


def of_risk(plot, **options):
    return plot(MODEL.extinction(**RISK), **options)


@cache
def records_fit():
    return MODEL.fit(TABLES["census"], individuals=RECORDS, **TINY)


# Each call, as it is made without the option, and a value to try for each option.
CALLS = {
    "StructuredModel": (partial(bd.StructuredModel, one_class().life_cycle), SECTIONS),
    "AutoregressiveModel": (partial(bd.AutoregressiveModel, {"age_at_maturity": 1}), SECTIONS),
    "ReproductiveValueModel": (bd.ReproductiveValueModel, SECTIONS),
    "LifeCycle": (partial(bd.LifeCycle, one_class().life_cycle.to_dict()["classes"]), CYCLE | {"mature": ["adult"]}),
    "LifeCycle.leslie": (partial(bd.LifeCycle.leslie, [0.5, 0.8], [0, 0.5]), CYCLE),
    "LifeCycle.stages": (partial(bd.LifeCycle.stages, [0.5, 0.8], [0.3], [0, 0.5]), CYCLE),
    "LifeCycle.from_matrices": (partial(bd.LifeCycle.from_matrices, [[0, 0], [0.5, 0.8]], [[0, 1], [0, 0]]), CYCLE),
    "LifeCycle.from_life_table": (
        partial(bd.LifeCycle.from_life_table, LIFE_TABLE),
        {"terminal": False, "census": "pre-breeding", "survivorship": True},
    ),
    "Scenario": (
        lambda **options: MODEL.forecast(4, scenario=bd.Scenario(**{"multiply": {"f": 1.1}} | options), **RUNS),
        {
            "set": {"s_adult": 0.5}, "multiply": {"f": 2}, "capacity": 2, "harvest": {"adult": 9}, "years": (1, 2),
            "harvest_share": {"adult": 0.1}, "release": {"adult": 9}, "change_years": (1, 2),
            "sites": ["a"],
            "catastrophe_probability": 0.5, "catastrophe_survival": 0.5, "closed": True, "carry_on": ["trend"],
            "after": "census",
        },
    ),
    "load_model": (partial(bd.load_model, FAULTS / "two_herds" / "model.toml"), {"data": FAULTS / "cv_as_se"}),
    "Model.fit": (partial(MODEL.fit, census=TABLES["census"], **TINY), FITTING | OTHER_TABLES | {"pymc_model": "text"}),
    "Model.to_pymc": (partial(WALK.to_pymc, census=COUNTS), {"census": COUNTS.iloc[1:], "engine": "latent"}),
    "Model.simulate": (
        partial(MODEL.simulate, 4, seed=1),
        {"seed": 2, "first_year": 1990, "marked": 5, "individuals": True, "draw_parameters": True, "sites": 2},
    ),
    "extinction": (on_fit("extinction", **RISK), FORECAST | LIMITS),
    "trajectories": (on_fit("trajectories", horizon=3, **RUNS), FORECAST),
    "forecast": (on_fit("forecast", horizon=3, **RUNS), FORECAST),
    "iucn": (on_fit("iucn", threshold=300, **RUNS), FORECAST | LIMITS | {"generation_time": 9}),
    "scenarios": (on_fit("scenarios", scenarios={"a": CULL}, **RISK), FORECAST | LIMITS | {"scenarios": {"b": CULL}}),
    "sweep": (on_fit("sweep", "harvest.adult", [5], **RISK), FORECAST | LIMITS),
    "parts": (on_fit("parts"), {"quantity": "sigma2_d"}),
    "learned": (on_fit("learned"), {"extinction": lambda: a_fit().extinction(**RISK)}),
    "average": (
        lambda **options: bd.average({"a": a_sound_walk(1), "b": a_sound_walk(2)}, **options).weights,
        {"weights": {"a": 1, "b": 3}},
    ),
    "plots.sweep": (lambda **options: bd.plots.sweep(MODEL.sweep("f", [0.3], **RISK), **options), AXES),
    "plots.count_effects": (lambda **options: bd.plots.count_effects(a_windy_walk(), **options), AXES),
    "plots.growth_parts": (of_fit(bd.plots.growth_parts), AXES | {"quantity": "sigma2_d"}),
    "plots.autocorrelation_bias": (partial(bd.plots.autocorrelation_bias, BIAS), AXES),
    "site_risks": (on_fit("site_risks", fit=some_sites, decline=0.05, horizon=1, **RUNS), FORECAST | LIMITS),
    "occupancy": (
        lambda **options: some_sites().occupancy(**RISK | {"threshold": last_size()} | options), FORECAST | LIMITS
    ),
    "plots.sites": (
        lambda **options: bd.plots.sites(some_sites(), **options), AXES | {"shown": ["site2"], "horizon": 0}
    ),
    "plots.site_parameters": (
        lambda **options: bd.plots.site_parameters(some_sites(), **options), AXES | {"parameters": ["lambda"]}
    ),
    "plots.site_risks": (lambda **options: bd.plots.site_risks(some_sites().site_risks(**RISK), **options), AXES),
    "plots.occupancy": (lambda **options: bd.plots.occupancy(some_sites().occupancy(**RISK), **options), AXES),
    "uncertainty_shares": (on_fit("uncertainty_shares", horizon=3), FORECAST),
    "diffusion": (on_fit("diffusion", **RISK | {"replicates": 20}), FORECAST | LIMITS),
    "summary": (on_fit("summary"), {"variables": ["s"], "probability": 0.5, "interval": "hdi"}),
    "loo": (on_fit("loo", fit=a_walk), {"refit": False, "time_limit": 0.001}),
    "lfo": (on_fit("lfo", fit=a_walk, ahead=[1], min_years=11), {"ahead": [2], "min_years": 12, "time_limit": 0.001}),
    "predictive": (on_fit("predictive"), {"kind": "prior", "replicates": 50, "table": "survival"}),
    "residual_autocorrelation": (on_fit("residual_autocorrelation"), {"lags": 2}),
    "noise_autocorrelation": (on_fit("noise_autocorrelation"), {"lags": 2}),
    "compare": (
        lambda **options: bd.compare({"a": a_walk(), "b": a_walk(2)}, **options),
        {"ahead": 2, "refit": False, "tables": ["x"], "time_limit": 0.001},
    ),
    "conflict": (on_fit("conflict", fit=records_fit), {"time_limit": 0.001}),
    "regulation": (lambda **options: an_autoregression().regulation(**options)["verdict"], {"time_limit": 0.001}),
    "plots.regulation": (lambda **options: bd.plots.regulation(an_autoregression(), **options), AXES),
    "ltre": (on_fit("ltre"), PERIODS),
    "reduction": (
        on_fit("reduction"),
        {"generation_time": 9, "classes": ["young"], "ceased": True, "scenario": CULL, "seed": 2}
        | {"year": 2010, "moving_window": True, "smooth": True},
    ),
    "plots.ltre": (of_fit(bd.plots.ltre), AXES | PERIODS),
    "plots.data_sets": (lambda **options: bd.plots.data_sets(records_fit(), **options), AXES),
    "fit_many": (batch, FITTING | {"engine": "other", "census": COUNTS, "by": "site"}),
    "table": (of_fit(bd.table), {"format": "csv", "parameters": ["s"], "probability": 0.5, "interval": "hdi"}),
    "write_report": (report, {"extinction": lambda: a_walk().extinction(100, 5), "generation_time": 4}),
    "plots.trajectory": (of_fit(bd.plots.trajectory), AXES | {"horizon": 0}),
    "plots.prior_posterior": (of_fit(bd.plots.prior_posterior), AXES | {"parameters": ["s"]}),
    "plots.predictive": (of_fit(bd.plots.predictive), AXES | {"kind": "prior"}),
    **{
        f"plots.{name}": (of_fit(getattr(bd.plots, name)), AXES)
        for name in ("reproductive_value", "elasticities", "residuals", "yearly")
    },
    "plots.class_tau": (lambda **options: bd.plots.class_tau(records_fit(), **options), AXES),
    "plots.life_cycle": (partial(bd.plots.life_cycle, MODEL), AXES),
    **{
        f"plots.{name}": (partial(of_risk, getattr(bd.plots, name)), AXES)
        for name in ("extinction", "extinction_times", "smallest_size")
    },
    "plots.comparison": (partial(bd.plots.comparison, pd.DataFrame({"elpd_diff": [0, -1], "dse": [0, 1]})), AXES),
    "systems.heino_sabadell": (
        partial(bd.systems.heino_sabadell, "annual"),
        {"r0": 5, "size": 50, "shape": 1, "noise_in": "capacity", "cv": 0.1, "autocorrelation": 0.5, "horizon": 9},
    ),
    "systems.autocorrelation_bias": (
        partial(bd.systems.autocorrelation_bias, bd.StructuredModel(
            bd.LifeCycle.leslie([0.5], [0, "f"]), rates={"f": {"lower": 0.5, "upper": 1}}
        )),
        {"start": 10, "seed": 1},
    ),
}  # fmt: skip


def public_calls():
    calls = {name: getattr(bd, name) for name in bd.__all__ if name != "InputError"}
    for prefix, holder in (("plots.", bd.plots), ("systems.", bd.systems)):
        calls |= {prefix + name: getattr(holder, name) for name in holder.__all__}
    for prefix, kind in (("LifeCycle.", bd.LifeCycle), ("Model.", bd.StructuredModel), ("", bd.Fit)):
        members = {name: member for name, member in inspect.getmembers(kind) if not name.startswith("_")}
        calls |= {prefix + name: member for name, member in members.items() if not (prefix and hasattr(bd.Fit, name))}
    return {name: call for name, call in calls.items() if callable(call)}


OPTIONS = [
    (name, option.name)
    for name, call in public_calls().items()
    for option in inspect.signature(call).parameters.values()
    if option.default is not option.empty and option.name not in ASIDE
]


@cache
def usual_result(name):
    return fingerprint(CALLS[name][0]())


@pytest.mark.parametrize(("name", "option"), OPTIONS)
@pytest.mark.long
def test_an_option_acts_or_raises(name, option, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (call, values), usual = CALLS[name], usual_result(name)
    value = values[option]() if inspect.isfunction(values[option]) else values[option]
    try:
        changed = fingerprint(call(**{option: value}))
    except bd.InputError:
        return
    assert changed != usual


@pytest.mark.parametrize(
    "call",
    [
        lambda: WALK.simulate(5, marked=7),
        lambda: MODEL.simulate(5, marked=7, individuals=True),
        lambda: WALK.fit(COUNTS, survival=TABLES["survival"].drop(columns="class")),
        lambda: MODEL.forecast(2, scenario=bd.Scenario(set={"observation_sd": 0.5})),
        lambda: a_walk().forecast(2, scenario=bd.Scenario(set={"observation_sd": 0.5})),
        lambda: bd.compare({"a": a_walk(1), "b": a_walk(2)}, ahead=1, refit=False),
        lambda: bd.read_census(COUNTS, sheet="north"),
        lambda: bd.read_census(COUNTS, encoding="cp1250"),
        lambda: bd.read_census(COUNTS, se_unit="cv"),
        lambda: bd.read_census(COUNTS, year_starts=7),
        lambda: bd.read_census(COUNTS, lone_years=[1900]),
        lambda: bd.read_census(COUNTS, female_share=0.5),
    ],
)
def test_an_option_with_nothing_to_act_on_raises(call):
    with pytest.raises(bd.InputError):
        call()


SHORT = "--seed 1 --draws 20 --tune 30 --chains 1 --quiet"
SAMPLER = {"draws": "21", "tune": "31", "chains": "2", "engine": "pymc", "seed": "2", "data": "other", "out": "new"}
SAMPLER |= {"time_limit": "0.001"}
BATCH = {"by": "x", "census": "other/c.csv"}
COMMANDS = {
    "init": ("study", {"integrated": ""}),
    "ltre": ("ages.nc", {"json": "", "periods": "2000 2004 2004 2009"}),
    "fit": (
        f"walk.toml --out out --horizon 5 {SHORT}",
        SAMPLER | {"horizon": "6", "threshold": "99", "decline": ".1", "generation_time": "4"},
    ),
    "batch": (f"walk.toml again.toml --out out --workers 1 {SHORT}", SAMPLER | BATCH),
    "analyse": ("crowded.toml", {"json": "", "data": "other"}),
    "simulate": (
        "crowded.toml --years 4 --out out --seed 1",
        SAMPLER | {"years": "5", "first_year": "1990", "marked": "5", "individuals": "", "draw_parameters": ""}
        | {"sites": "2"},
    ),
    "extinction": (
        "crowded.toml --threshold 400 --horizon 5 --replicates 200 --seed 1",
        SAMPLER | {"horizon": "6", "threshold": "450", "replicates": "201", "decline": "0.1", "classes": "adult",
            "measure": "reproductive_value", "iucn": "", "generation_time": "4", "site": "a",
            "weights": "1 2"},
    ),
    "loo": ("1.nc", {"json": "", "no_refit": "", "time_limit": "0.001"}),
    "regulation": ("lagged.nc", {"json": "", "time_limit": "0.001"}),
    "compare": ("1.nc 2.nc", {"ahead": "2", "csv": "", "tables": "x", "time_limit": "0.001"}),
    "check": (
        "odd.csv",
        {
            "csv": "", "column": "count=se", "select": "year=2001", "sheet": "1", "encoding": "utf-16", "decimal": ",",
            "classes": "adult=count", "ignore": "se", "missing": "7", "index": "true", "logged": "e", "se_unit": "cv",
            "zeros": "missing", "duplicates": "drop", "year_starts": "7", "lone_years": "1900", "data": "other",
            "combine": "sum", "header": "a b c",
        },
    ),
}  # fmt: skip
FLAGS = [
    (command, action.dest, action.option_strings[0])
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items()
    for action in parser._actions
    if action.option_strings and action.dest not in ASIDE
]


@pytest.fixture(autouse=True)
def batches_in_this_process(monkeypatch):
    """Starting a worker for each option would take minutes; test_batch.py has the real ones."""
    monkeypatch.setattr(runner, "in_processes", lambda work, jobs, _: ((job, work(job)) for job in jobs))


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    (folder / "other").mkdir()
    COUNTS.to_csv(folder / "c.csv")
    COUNTS.assign(count=COUNTS["count"] * 2).to_csv(folder / "other" / "c.csv")
    (folder / "odd.csv").write_text("year,count,se\n2000,7,1.5\n2001,0,1\n2002,1,1\n2002,1,1\n")
    for name in ("walk", "again"):
        (folder / f"{name}.toml").write_text(altered(WALK, data={"census": "c.csv"}).to_toml())
    crowded = altered(MODEL, data={"census": "c.csv"}, density={"rates": ["f"], "strength": 0.5})
    (folder / "crowded.toml").write_text(crowded.to_toml())
    for seed in (1, 2):
        a_walk(seed).save(folder / f"{seed}.nc")
    a_fit().save(folder / "ages.nc")
    an_autoregression().save(folder / "lagged.nc")
    return folder, {}


@pytest.mark.parametrize(("command", "option", "flag"), FLAGS)
@pytest.mark.long
def test_a_flag_acts_or_is_refused(command, option, flag, desk, tmp_path, monkeypatch, capsys):
    def outcome(extra):
        monkeypatch.chdir(shutil.copytree(desk[0], tmp_path / str(len(extra))))
        status = main([command, *usual.split(), *extra])
        written = {path: path.read_bytes() for path in sorted(type(tmp_path)().rglob("*.csv"))}
        notes = [
            json.loads(path.read_text("utf-8"))["notes"] for path in sorted(type(tmp_path)().rglob("diagnostics.json"))
        ]
        return status, re.sub(r"/\S+", "", "".join(capsys.readouterr())), written, notes

    (usual, values), known = COMMANDS[command], desk[1]
    monkeypatch.setattr("bayesdemog.output.report.report_text", lambda *given: print(given[2]) or "")
    if command not in known:
        known[command] = outcome([])
    assert known[command][0] != 2
    assert outcome([flag, *values[option].split()]) != known[command]
