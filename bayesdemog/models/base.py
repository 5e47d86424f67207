"""What the three models share: their file form, their data, and fitting."""

import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.description.model_text import model_text
from bayesdemog.description.plain import plain
from bayesdemog.description.priors import Draws, Parameter
from bayesdemog.description.sites import Sites, parse_sites
from bayesdemog.errors import InputError, section, whole
from bayesdemog.evidence.managed import management_of
from bayesdemog.evidence.registry import COVARIATES, MANAGEMENT, Study, sections
from bayesdemog.evidence.sites import forms_of, main_source, read_sites, sources_at
from bayesdemog.files import PathLike, write_text
from bayesdemog.inference.specification import Specification
from bayesdemog.machine import seed_to_use
from bayesdemog.models.simulated_sites import SimulatedSite, simulate_sites, site_names
from bayesdemog.simulation.forecasts import Forecasts
from bayesdemog.simulation.projection import Setting
from bayesdemog.tables import TOTAL
from bayesdemog.tables.data import Data
from bayesdemog.tables.sites import SiteTable

if TYPE_CHECKING:
    from bayesdemog.inference.problem import Problem
    from bayesdemog.results.fit import Fit

PRIOR_DRAWS = 4000
MARKED = 30


def _text(spec: Mapping[str, Any]) -> str:
    return model_text(spec, ["environment", COVARIATES, *sections()])


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on Windows no relative path leads to another drive
        return path.resolve().as_posix()


class Model(Specification, Forecasts):
    """A validated, immutable model. Its keyword arguments are the sections of a model file."""

    _study: Study
    _sites: Sites | None
    _simulated: SimulatedSite | None = None  # in a copy that simulates one of the sites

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

    def _declare_sites(self) -> None:
        """Once the parameters are known."""
        self._sites = parse_sites(self._spec, self._parameters)

    @property
    def title(self) -> str:
        """The title that was given, or else one made from the kind of model."""
        return str(self._spec.get("title", f"{self.kind.replace('_', ' ').capitalize()} model"))

    @property
    def _has_life_cycle(self) -> bool:
        return "life_cycle" in self._spec

    def to_dict(self) -> dict[str, Any]:
        """The model as plain values.

        Returns:
            A copy of the sections that were given, by their names in a model file. Defaults are not filled in.

        Examples:
            >>> model.to_dict()["rates"]["f"]
            {'mean': 0.5, 'sd': 0.15}
        """
        return plain(self._spec)

    def to_toml(self) -> str:
        """The model as the text of a model file.

        Returns:
            TOML, with the paths of the tables as they were given.

        Raises:
            InputError: If a table was given as a DataFrame, which a model file cannot hold.

        Examples:
            >>> print(bd.ReproductiveValueModel(dynamics={"sigma2_d": 0.4}).to_toml().strip())
            model = "reproductive_value"
            <BLANKLINE>
            [dynamics]
            sigma2_d = 0.4
        """
        return _text(self._spec)

    def save(self, path: PathLike) -> None:
        """Write the model file. The tables are not copied: their paths are made relative to the new file.

        Args:
            path: The file to write or replace.

        Raises:
            InputError: If a table was given as a DataFrame, or the file cannot be written.

        Examples:
            >>> model.save("copy.toml")
            >>> bd.load_model("copy.toml").to_dict()["data"]["census"]
            'study/census.csv'
        """
        spec, folder = self.to_dict(), Path(path).resolve().parent
        for name, source in self._sources().items():
            if isinstance(source["path"], Path):
                relative = _seen_from(folder, source["path"])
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
        return self._read_sources(self._merged_sources(given))

    def _read_sources(self, sources: Mapping[str, Mapping[str, Any]]) -> Data:
        return read_sites(self._study, sources, self._sites.by) if self._sites else self._study.read(sources)

    def _whole_problem(self, data: Data, posterior: Draws | None = None) -> "Problem":
        if self._sites is None:
            return self._problem(data, posterior)
        from bayesdemog.inference.sites_problem import SitesProblem

        if self._first_stage(data):
            raise InputError(
                "[sites] cannot go with a life cycle of uncertain rates in this model, which is then fitted in two "
                "stages. Fix the rates, or use the structured model."
            )
        site = copy(self)
        if "trend" in self._spec:  # so that a shared rate is stated for the same year at every site
            years = next(table["year"] for table in data.tables.values() if "year" in table)
            site._spec = self._spec | {"trend": {"origin": float(years.min() + years.max()) / 2} | self._spec["trend"]}
        return SitesProblem(self._sites, data, site._problem, site._common_problem)

    def _common_problem(self, data: Data) -> "Problem":
        """Of the tables that name no site."""
        raise InputError(
            f"data.{next(iter(data.tables))} names no site, and this model has no use for it. Leave it out."
        )

    def _one_population(self) -> "Problem":
        """With the model's own tables. Of several sites: that being simulated, or else the longest series."""
        if self._sites is None:
            return self._problem(self._read())
        whole = self._own_sites if self._simulated else copy(self)._own_sites  # a file may have changed
        return whole.sites.get(self._simulated.name if self._simulated else "", whole.typical)

    @cached_property
    def _own_sites(self) -> Any:
        return self._whole_problem(self._read())

    @cached_property
    def _covariates_by_site(self) -> dict[str, Mapping[str, Any]]:
        """The sources of each site's own, if the model's table of covariates names sites."""
        assert self._sites is not None
        if (source := self._sources().get(COVARIATES)) is None:
            return {}
        try:
            table = SiteTable(source, COVARIATES, forms_of(self._study)[COVARIATES], self._sites.by, (), ())
        except InputError:  # it names none; any other fault shows when it is read whole
            return {}
        return {site: own for site in table.parts if (own := table.source_of(site))}

    def _own_covariates(self) -> pd.DataFrame:
        """From the model's own tables. Of several sites: those of the one being simulated, or else of the first."""
        sources = self._sources()
        if COVARIATES not in sources:  # they may be columns of the census
            data = self._one_population().data if self._sites else self._study.read(sources)
            return data.tables[COVARIATES]
        source: Mapping[str, Any] = sources[COVARIATES]
        if self._sites and (by_site := (self if self._simulated else copy(self))._covariates_by_site):
            source = by_site.get(self._simulated.name if self._simulated else "", next(iter(by_site.values())))
        return self._study.read({COVARIATES: source}).tables[COVARIATES]

    def _replayed(self, classes: Sequence[str], years: np.ndarray) -> Setting:
        """For a simulation of those years, with the model's own removals and releases."""
        sources: Mapping[str, Any] = {name: x for name, x in self._sources().items() if name in MANAGEMENT}
        if self._sites and (site := self._simulated):
            sources = sources_at(site.name, self._study, sources, self._sites.by)
        data = self._study.without_covariates().read(sources)
        management = management_of(data, classes, years)
        if sources and management is None:
            raise InputError(
                f"data.{next(iter(sources))} has no row in the simulated years. Set first_year to its own."
            )
        setting = Setting(management=management, replays=True, lacking=np.zeros((len(years), len(classes))))
        site = self._simulated
        return replace(setting, values=site.values, site_streams=site.streams) if site else setting

    def _observation_outline(self) -> list[str]:
        named = [f"{e.section}.{name}" for name, e in self._study.evidence.items() if e.section]
        error = f"Observation error: {self._study.census.error.name}"
        return [f"Data sets: {', '.join(named)}", error] if named else [error]

    def _as_declared(self, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """Simulated tables under the headers that [data] names, so that the same model reads them."""
        for name, source in self._sources().items():
            if name in tables and self._study.evidence.get(name, self._study.census).section:
                tables[name] = tables[name].rename(columns=source.get("columns", {}))
        return tables

    @property
    @abstractmethod
    def _parameters(self) -> Sequence[Parameter]: ...

    @property
    @abstractmethod
    def _synchronies(self) -> Sequence[Parameter]:
        """One for each noise. They are parameters only of a model with sites."""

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
        sites: int | Sequence[str] | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Draw one history of the population, and the tables that a study of it would record.

        It starts from `initial`, or else from the model's census, or else from 200 animals (1,000 without a life
        cycle).

        Args:
            years: How many years to simulate.
            seed: Makes the tables repeatable. By default they differ each time.
            first_year: The year of the first census.
            marked: The animals followed in each class and year, for the survival and fecundity tables and for declared
                data sets such as recaptures. It needs a life cycle.
            individuals: Give a record of every animal and an exact census, in place of those samples.
            draw_parameters: Draw the parameters from their priors, instead of taking fixed values and prior medians.
            sites: With `[sites]`, how many there are, or their names; by default those of the model's census or
                covariates, or else five. Their pooled values are always drawn, around the common ones.

        Returns:
            Tables by name, in the form that `fit` reads, and also the true numbers (`truth`) and the `parameters` that
                were used.

        Examples:
            >>> tables = model.simulate(20, seed=1)
            >>> sorted(tables)
            ['census', 'fecundity', 'parameters', 'survival', 'truth']
        """
        years = whole(years, "years", 2, limits.YEARS)
        span = whole(first_year, "first_year", 0, limits.LAST_YEAR + 1 - years) + np.arange(years)
        rng = np.random.default_rng(seed_to_use(seed))
        if marked not in (0, MARKED) and (individuals or not self._has_life_cycle):
            raise InputError("marked sets the size of rate tables, which need a life cycle and no individuals.")
        if (sites is not None and not self._sites) or (individuals and self._sites):
            raise InputError(
                "sites goes only with a model that has [sites], and individuals only with one that has none."
            )
        options = span, rng, draw_parameters, whole(marked, "marked", 0, 1e9), individuals
        with np.errstate(all="ignore"):
            tables = self._simulate_sites(self._sites, sites, *options) if self._sites else self._simulate(*options)
        return self._as_declared(tables)

    def _prior_draw(self, rng: np.random.Generator) -> Draws:
        """Of those parameters whose priors are not independent."""
        return {}

    def _simulate_sites(
        self, plan: Sites, given: Any, years: np.ndarray, rng: np.random.Generator, from_priors: bool, *options: Any
    ) -> dict[str, pd.DataFrame]:
        sources = self._sources()
        path = sources.get(main_source(self._study, sources) or "", {}).get("path")
        has_data = path.is_file() if isinstance(path, Path) else path is not None
        whole = copy(self)  # which reads the tables once, for all sites
        names = site_names(given, list(whole._own_sites.sites) if has_data else list(whole._covariates_by_site), plan)

        def simulate(site: SimulatedSite) -> dict[str, pd.DataFrame]:
            whole._simulated = site
            return whole._simulate(years, rng, from_priors, *options)

        drawn = (lambda: self._prior_draw(rng)) if from_priors else None
        return simulate_sites(plan, names, [*self._parameters, *self._synchronies], drawn, rng, simulate)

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
        """Sample the joint posterior of the parameters and the true numbers, and diagnose it.

        A table is a path, a DataFrame, a DataArray, or a dict of `path` and reading options. Each defaults to the
        model's own, and `False` leaves that out.

        Args:
            census: Counts, as `year, [class,] count[, se]` or with a column for each class.
            survival: Known fates, as `year, class, at_risk, survived`.
            fecundity: Young, as `year, class, mothers, offspring`.
            individuals: A row for each animal and year, with `id, year, [survived,] offspring` and `age` or `class`.
            covariates: `year`, and a column for each covariate. By default they are read from the census file.
            seed: Makes the fit repeatable. By default a new one is drawn, and kept in `fit.seed`.
            draws: The draws to keep from each chain. By default 1,000, or as few as 500 for a large model, and the
                chains run longer if the diagnostics need it.
            tune: The warm-up draws of each chain. By default 300, or as few as 150 for a large model.
            chains: How many chains to run.
            engine: `"auto"` proposes with NUTS and weighs each draw by a particle filter. `"pymc"` samples the model of
                `to_pymc`, whose numbers are continuous.
            cores: The most processor cores to use; by default all.
            progress: Whether to say what was read, and how far the fit has come, on standard error.
            time_limit: Seconds, by default 600, after which the draws so far are kept and diagnosed.
            pymc_model: This model's `to_pymc()`, perhaps extended. It is sampled as it stands, with the data that it
                holds.
            **tables: Any other table, by its name in the model: a survey, marked animals, a sample, `removals` or
                `releases`.

        Returns:
            The fit, even if it fails its diagnostics. Look at `fit.diagnostics.ok`.

        Raises:
            InputError: If a table cannot be read, or does not suit the model.

        Examples:
            >>> adults = {"path": "study/census.csv", "select": {"class": "adult"}}
            >>> fit = bd.ReproductiveValueModel().fit(adults, seed=1, progress=False)
            >>> growth = fit.summary().loc["s"]

        References:
            Hoffman and Gelman (2014). Journal of Machine Learning Research 15:1593-1623.

            Vihola, Helske and Franks (2020). Scandinavian Journal of Statistics 47:1339-1376.
        """
        from bayesdemog.results.fitting import fit_model

        tables |= {"census": census, "survival": survival, "fecundity": fecundity}
        tables |= {"individuals": individuals, "covariates": covariates}
        anew = pymc_model is None or any(table is not None for table in tables.values())
        options: dict[str, Any] = {"draws": draws, "tune": tune, "chains": chains, "cores": cores, "progress": progress}
        data = self._read(**tables) if anew else None
        return fit_model(self, data, seed=seed, engine=engine, pymc_model=pymc_model, time_limit=time_limit, **options)

    def to_pymc(self, census: Any = None, *, engine: str = "auto", **tables: Any) -> Any:
        """The model in PyMC, to extend and pass back as `fit(pymc_model=...)`, or to sample yourself.

        Its numbers are continuous, with the mean and covariance of whole animals.

        Args:
            census: As for `fit`.
            engine: With `"latent"` the sampler moves the yearly innovations themselves. Otherwise the Kalman filter
                guides it along the data. The density is the same.
            **tables: Any other table, as for `fit`.

        Returns:
            A `pymc.Model` with the priors as random variables, each data set observed, and derived nodes such as
                `lambda`.

        Examples:
            >>> import pymc as pm
            >>> with model.to_pymc() as extended:
            ...     tags = pm.Binomial("radio_tags", n=40, p=extended["rate_s_adult"], observed=31)
        """
        problem = self._screened(self._read(census=census, **tables))
        from bayesdemog.pymc_form.sites import pymc_model_of

        return pymc_model_of(self, problem, engine)

    def __repr__(self) -> str:
        parameters, sites = list(self._parameters), self._sites.outline if self._sites else []
        parameters += [*self._sites.spreads.values(), *self._synchronies] if self._sites else []
        width = max((len(parameter.name) for parameter in parameters), default=0)
        priors = [f"  {parameter.name:<{width}}  {parameter.describe()}" for parameter in parameters]
        return "\n".join([self.title, *self._outline(), *sites, *(["Priors"] if priors else []), *priors])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
