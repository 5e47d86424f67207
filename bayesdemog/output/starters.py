"""A commented model file, and tables simulated from it, to start a study with."""

import math
import tomllib
from importlib.resources import files

from bayesdemog.files import csv_text
from bayesdemog.models.model_file import model_from_spec

_TRUE_RATES = {"s_juvenile": 0.25, "s_adult": 0.55, "fledglings": 3.5, "p": 0.6}


def starter_files(integrated: bool) -> dict[str, str]:
    text = files(__package__).joinpath("starter_integrated.toml" if integrated else "starter.toml").read_text("utf-8")
    spec = tomllib.loads(text)
    paths = spec.pop("data")
    spec["observation"] |= {"sd": 0.1}
    if integrated:
        spec["environment"]["year"] |= {"sd": {"s_juvenile": 0.35, "s_adult": 0.2, "fledglings": 0.15}}
        spec["environment"]["year"] |= {"correlation": 0.4}
        tables = model_from_spec(spec | {"rates": _TRUE_RATES}).simulate(20, seed=1, first_year=2005, marked=50)
    else:
        tables = model_from_spec(spec).simulate(30, seed=1, first_year=1995)
    tables["census"].loc[tables["census"]["year"].isin([2003, 2011, 2012]), "count"] = math.nan
    return {"model.toml": text} | {path: csv_text(tables[name]) for name, path in paths.items()}
