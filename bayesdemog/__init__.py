"""Bayesian population dynamics from a census and a life cycle."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesdemog.errors import InputError
from bayesdemog.version import __version__

if TYPE_CHECKING:
    from bayesdemog import systems
    from bayesdemog.batch import fit_many
    from bayesdemog.description.life_cycle import LifeCycle
    from bayesdemog.models.model_file import load_model
    from bayesdemog.models.one_dimensional import AutoregressiveModel, ReproductiveValueModel
    from bayesdemog.models.structured import StructuredModel
    from bayesdemog.output import plots
    from bayesdemog.output.manuscript import table
    from bayesdemog.output.methods import methods
    from bayesdemog.output.report import write_report
    from bayesdemog.results.average import average
    from bayesdemog.results.comparison import compare
    from bayesdemog.results.fit import Fit, load_fit
    from bayesdemog.simulation.scenario import Scenario
    from bayesdemog.tables.census import read_census

__all__ = [
    "AutoregressiveModel",
    "Fit",
    "InputError",
    "LifeCycle",
    "ReproductiveValueModel",
    "Scenario",
    "StructuredModel",
    "__version__",
    "average",
    "compare",
    "fit_many",
    "load_fit",
    "load_model",
    "methods",
    "plots",
    "read_census",
    "systems",
    "table",
    "write_report",
]

# Loaded on first use, so that the quick commands never import a sampler.
_MODULES = {"plots": "output.plots", "systems": "systems"}
_HOMES = {
    "AutoregressiveModel": "models.one_dimensional",
    "Fit": "models.fits",
    "LifeCycle": "description.life_cycle",
    "ReproductiveValueModel": "models.one_dimensional",
    "Scenario": "simulation.scenario",
    "StructuredModel": "models.structured",
    "average": "results.average",
    "compare": "results.comparison",
    "fit_many": "batch",
    "load_fit": "models.fits",
    "load_model": "models.model_file",
    "methods": "output.methods",
    "read_census": "tables.census",
    "table": "output.manuscript",
    "write_report": "output.report",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"bayesdemog.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesdemog' has no attribute {name!r}")
    return getattr(import_module(f"bayesdemog.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
