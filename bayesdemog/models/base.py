"""What the three models share: their file form, their data, and fitting."""

import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.description.model_text import model_text
from bayesdemog.description.plain import plain
from bayesdemog.description.priors import Parameter
from bayesdemog.errors import InputError, section, whole
from bayesdemog.evidence.managed import management_of
from bayesdemog.evidence.registry import COVARIATES, MANAGEMENT, Study, sections
from bayesdemog.files import PathLike, write_text
from bayesdemog.inference.specification import Specification
from bayesdemog.machine import seed_to_use
from bayesdemog.simulation.forecasts import Forecasts
from bayesdemog.simulation.projection import Setting
from bayesdemog.tables import TOTAL
from bayesdemog.tables.data import Data

if TYPE_CHECKING:
    from bayesdemog.results.fit import Fit

PRIOR_DRAWS = 4000
MARKED = 30


def _text(spec: Mapping[str, Any]) -> str:
    return model_text(spec, ["environment", COVARIATES, *sections()])


class Model(Specification, Forecasts):
    """A validated, immutable model. Its keyword arguments are the sections of a model file."""

    _study: Study

    def _define(self, title: str | None, data: Mapping[str, Any] | None, **sections: Any) -> None:
        if title is not None and not isinstance(title, str):
            raise InputError(f"title must be text, not {title!r}.")
        sources = section(data, "data")
        self._spec: dict[str, Any] = plain({"title": title, "model": self.kind, "data": sources or None, **sections})
        self._folder = Path.cwd()
        self._data_folder: Path | None = None

    def _declare(self, classes: Sequence[str] | None) -> None:
        """Settle which data sets the model can take. Without `classes` that is one series of counts."""
        self._study = Study.of(self._spec, classes or [TOTAL], one_series=classes is None)
        section(self._spec.get("data"), "data", self._study.table_names)

    @property
    def title(self) -> str:
        return str(self._spec.get("title", f"{self.kind.replace('_', ' ').capitalize()} model"))

    @property
    def _has_life_cycle(self) -> bool:
        return "life_cycle" in self._spec

    def to_dict(self) -> dict[str, Any]:
        return plain(self._spec)

    def to_toml(self) -> str:
        """The text of a model file that means the same."""
        return _text(self._spec)

    def save(self, path: PathLike) -> None:
        """Write the model file, with the data's paths made relative to it."""
        spec, folder = self.to_dict(), Path(path).resolve().parent
        for name, source in self._sources().items():
            if isinstance(source["path"], Path):
                relative = Path(os.path.relpath(source["path"], folder)).as_posix()
                spec["data"][name] = source | {"path": relative} if len(source) > 1 else relative
        write_text(path, _text(spec))

    def _stored_spec(self) -> dict[str, Any]:
        """The file form without tables that were given as frames: a fit stores the tables apart."""
        spec = self.to_dict()
        files = {
            name: spec["data"][name] for name, source in self._sources().items() if isinstance(source["path"], Path)
        }
        return {key: files if key == "data" else value for key, value in spec.items() if key != "data" or files}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (self._stored_spec(), self._outline()) == (
            other._stored_spec(),
            other._outline(),
        )

    def __hash__(self) -> int:
        return hash((self.kind, self.title))

    def _sources(self) -> dict[str, dict[str, Any]]:
        sources = {}
        for name, source in self._spec.get("data", {}).items():
            options = dict(source) if isinstance(source, Mapping) else {"path": source}
            path = options.setdefault("path", None)
            sources[name] = options | {"path": self._locate(path)} if isinstance(path, str) else options
        return sources

    def _locate(self, path: str) -> Path:
        if self._data_folder is None:
            return self._folder / path
        # The folder may hold the file itself, or the folders above it that the path names.
        parts = Path(path).parts
        tails = [self._data_folder.joinpath(*parts[start:]) for start in range(len(parts))]
        return next((tail for tail in tails if tail.is_file()), tails[0])

    def _merged_sources(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Tables that are passed replace the file's, and keep its reading options unless they bring their own."""
        sources = self._sources()
        for name, source in section(
            {k: v for k, v in given.items() if v is not None}, "tables", self._study.table_names
        ).items():
            if source is False:
                sources.pop(name, None)
            elif isinstance(source, Mapping):
                sources[name] = dict(source)
            else:
                kept = {k: v for k, v in sources.get(name, {}).items() if k not in ("sheet", "encoding", "published")}
                if isinstance(source, pd.DataFrame) and isinstance(columns := kept.get("columns"), Mapping):
                    kept["columns"] = {role: x for role, x in columns.items() if x in source or role not in source}
                sources[name] = kept | {"path": source}
        for source in sources.values():
            if "published" in source and not Path(source["path"]).is_file():
                raise InputError(
                    f"{Path(source['path']).name} does not come with this model. It is published in: "
                    f"{source['published']}. "
                    "Save it in a folder and name that with --data DIR, or load_model(..., data=DIR)."
                )
        return sources

    def _read(self, **given: Any) -> Data:
        return self._study.read(self._merged_sources(given))

    def _replayed(self, classes: Sequence[str], years: np.ndarray) -> Setting:
        """For a simulation of those years, with the model's own removals and releases."""
        sources = {name: source for name, source in self._sources().items() if name in MANAGEMENT}
        data = replace(self._study, covariates={}).read(sources)
        management = management_of(data, classes, years)
        if sources and management is None:
            raise InputError(
                f"data.{next(iter(sources))} has no row in the simulated years. Set first_year to its own."
            )
        return Setting(management=management, replays=True, lacking=np.zeros((len(years), len(classes))))

    def _observation_outline(self) -> list[str]:
        named = [f"{e.section}.{name}" for name, e in self._study.evidence.items() if e.section]
        return [f"Data sets: {', '.join(named)}"] * bool(named) + [
            f"Observation error: {self._study.census.error.name}"
        ]

    def _as_declared(self, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """Simulated tables under the headers that [data] names, so that the same model reads them."""
        for name, source in self._sources().items():
            if name in tables and self._study.evidence.get(name, self._study.census).section:
                tables[name] = tables[name].rename(columns=source.get("columns", {}))
        return tables

    @property
    @abstractmethod
    def _parameters(self) -> Sequence[Parameter]: ...

    @abstractmethod
    def _outline(self) -> list[str]:
        """The structure of the model, in lines of plain words."""

    @abstractmethod
    def analyse(self) -> dict[str, Any]:
        """Derived quantities at the fixed values or prior medians. Nothing is sampled."""

    @abstractmethod
    def _simulate(
        self, years: np.ndarray, rng: np.random.Generator, from_priors: bool, marked: int, individuals: bool
    ) -> dict[str, pd.DataFrame]: ...

    def simulate(
        self,
        years: int,
        *,
        seed: int | None = None,
        first_year: int = 2000,
        marked: int = MARKED,
        individuals: bool = False,
        draw_parameters: bool = False,
    ) -> dict[str, pd.DataFrame]:
        """Simulated tables by name, with the true numbers (`truth`) and the `parameters` used.

        Parameters are at their fixed values or prior medians unless `draw_parameters`. A structured model also
        gives survival and fecundity tables and each data set that it declares, from `marked` animals a class and
        year, or with `individuals` a record of every animal.
        """
        years = whole(years, "years", 2, limits.YEARS)
        span = whole(first_year, "first_year", 0, limits.LAST_YEAR + 1 - years) + np.arange(years)
        rng = np.random.default_rng(seed_to_use(seed))
        if marked not in (0, MARKED) and (individuals or not self._has_life_cycle):
            raise InputError("marked sets the size of rate tables, which need a life cycle and no individuals.")
        with np.errstate(all="ignore"):
            tables = self._simulate(span, rng, draw_parameters, whole(marked, "marked", 0, 1e9), individuals)
        return self._as_declared(tables)

    def fit(
        self,
        census: Any = None,
        *,
        survival: Any = None,
        fecundity: Any = None,
        individuals: Any = None,
        covariates: Any = None,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        engine: str = "auto",
        cores: int | None = None,
        progress: bool = True,
        time_limit: float | None = None,
        pymc_model: Any = None,
        **tables: Any,
    ) -> "Fit":
        """Sample the posterior.

        Each table is a path, DataFrame or DataArray and defaults to the model's own; False leaves one out.
        A run whose draws are too few for its diagnostics goes on (unless `draws` is given) for at most `time_limit`
        seconds, by default 600. When time runs out, the draws so far are kept and diagnosed. `engine` is "auto" or
        "pymc"; "marginal" and "latent" are taken for "auto".

        `pymc_model` is this model's `to_pymc`, perhaps extended. It is sampled as it stands, with the data it holds.
        """
        from bayesdemog.results.fitting import fit_model

        tables |= {"census": census, "survival": survival, "fecundity": fecundity}
        tables |= {"individuals": individuals, "covariates": covariates}
        anew = pymc_model is None or any(table is not None for table in tables.values())
        options: dict[str, Any] = {"draws": draws, "tune": tune, "chains": chains, "cores": cores, "progress": progress}
        data = self._read(**tables) if anew else None
        return fit_model(self, data, seed=seed, engine=engine, pymc_model=pymc_model, time_limit=time_limit, **options)

    def to_pymc(self, census: Any = None, *, engine: str = "auto", **tables: Any) -> Any:
        """A `pm.Model` with the priors as random variables, each data set observed, and the derived nodes.

        The sampler is guided along the data by the Kalman filter, unless `engine` is "latent". The density is the same.
        """
        problem = self._screened(self._read(census=census, **tables))
        from bayesdemog.pymc_form.model import build_pymc_model

        return build_pymc_model(self, problem, engine)

    def __repr__(self) -> str:
        width = max((len(parameter.name) for parameter in self._parameters), default=0)
        priors = [f"  {parameter.name:<{width}}  {parameter.describe()}" for parameter in self._parameters]
        return "\n".join([self.title, *self._outline(), *(["Priors"] if priors else []), *priors])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
