from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.description.priors import medians
from bayesdemog.engines.joint_space import JointSpace
from bayesdemog.inference.settings import Settings
from bayesdemog.inference.weighted_run import WeightedRun
from bayesdemog.progress import Clock

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "data" / "simulated_cases"
FAULTS = ROOT / "data" / "simulated_faults"
QUICK = {"seed": 1, "draws": 400, "chains": 2, "progress": False}


def shipped(name):
    return bd.load_model(ROOT / "models" / f"{name}.toml")


def altered(model, **sections):
    spec = {key: value for key, value in (model.to_dict() | sections).items() if key != "model"}
    return type(model)(**spec)


def series(counts, first=2000):
    return pd.DataFrame({"year": first + np.arange(len(counts)), "count": counts})


def one_class(s=0.8, f=0.2, offspring="poisson", **sections):
    cycle = bd.LifeCycle({"adult": {"survival": "s", "to": "adult", "fecundity": "f", "offspring": offspring}})
    return bd.StructuredModel(cycle, rates={"s": s, "f": f}, **sections)


def two_classes(**sections):
    defaults = {
        "rates": {
            "s_young": {"mean": 0.6, "sd": 0.05},
            "s_adult": {"mean": 0.75, "sd": 0.05},
            "f": {"mean": 0.43, "sd": 0.08},
        },
        "environment": {"year": {"rates": ["f"], "sd": {"lower": 0.1, "upper": 0.5}, "autocorrelation": 0}},
        "observation": {"error": "lognormal", "sd": {"lower": 0.03, "upper": 0.2}},
    }
    cycle = bd.LifeCycle.leslie(["s_young", "s_adult"], [0, "f"], names=["young", "adult"])
    return bd.StructuredModel(cycle, **(defaults | sections))


def assert_posterior(row, mean, sd):
    """Within four Monte Carlo errors of an exact mean, and 12% of an exact sd."""
    assert abs(row["mean"] - mean) < 4 * sd / np.sqrt(row["ess_bulk"])
    assert abs(row["sd"] / sd - 1) < 0.12


def problem_of(model, **tables):
    return model._definition.screened(model._definition.sources.read(**tables))


def dynamics_of(model, **tables):
    return problem_of(model, **tables).only


def warmed_up(space, **settings):
    run = WeightedRun(
        JointSpace.of(space),
        Settings(**{"chains": 2, "tune": 150} | settings),
        Clock(np.inf),
        np.random.default_rng(1),
        {},
    )
    run.warm_up()
    return run


def log_likelihood(dynamics, noise=None, **rates):
    """Of all data sets, at these typical rates and this noise (year × state)."""
    space = dynamics.space
    draws = medians(space.parameters) | {f"rate[{name}]": np.array([x]) for name, x in rates.items()}
    cells = space.at(
        [term.log_density() for term in space.terms], draws, (space.guess if noise is None else noise)[None]
    )
    return sum(x[0, term.seen].sum() for x, term in zip(cells, space.terms, strict=True))


def cjs(marked_as="adult", **sections):
    """Constant survival `phi` and detection `p`, for a table called `rings`."""
    recaptures = {"rings": {"marked_as": marked_as, "detection": "p"} | sections.pop("keys", {})}
    return bd.StructuredModel(
        {"classes": {"adult": {"survival": "phi", "to": "adult"}}}, recaptures=recaptures, **sections
    )
