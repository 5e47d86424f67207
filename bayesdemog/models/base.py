"""What the three public models share: their file form, simulating and fitting."""

import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.description.model_text import model_text
from bayesdemog.description.plain import plain
from bayesdemog.errors import InputError, section, whole
from bayesdemog.evidence.registry import COVARIATES, sections
from bayesdemog.files import PathLike, write_text
from bayesdemog.machine import seed_to_use
from bayesdemog.models.definition import Definition, Design
from bayesdemog.problem.specification import MODELS, definition_of
from bayesdemog.simulation.forecasts import Forecasts
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import Scenario

if TYPE_CHECKING:
    from bayesdemog.results.fit import Fit

MARKED = 30


def _text(spec: Mapping[str, Any]) -> str:
    return model_text(spec, ["environment", "scenarios", COVARIATES, *sections()])


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on Windows no relative path leads to another drive
        return path.resolve().as_posix()


class Model(Forecasts):
    """A validated, immutable model. Its keyword arguments are the sections of a model file."""

    kind: ClassVar[str]
    _definition: Definition

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            MODELS.setdefault(cls.kind, cls)

    def _spec(self, title: str | None, data: Mapping[str, Any] | None, **sections: Any) -> dict[str, Any]:
        if title is not None and not isinstance(title, str):
            raise InputError(f"title must be text, not {title!r}.")
        return plain({"title": title, "model": self.kind, "data": section(data, "data") or None, **sections})

    def _projection(self, seed: int) -> Projection:
        return self._definition.projection(seed)

    def _stated_scenarios(self) -> Mapping[str, Scenario]:
        return self._definition.scenarios

    @property
    def title(self) -> str:
        """The title that was given, or else one made from the kind of model."""
        return str(self._definition.spec.get("title", f"{self.kind.replace('_', ' ').capitalize()} model"))

    def to_dict(self) -> dict[str, Any]:
        """The model as plain values.

        Returns:
            A copy of the sections that were given, by their names in a model file. Defaults are not filled in.

        Examples:
            >>> model.to_dict()["rates"]["f"]
            {'mean': 0.5, 'sd': 0.15}
        """
        return plain(self._definition.spec)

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
        return _text(self._definition.spec)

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
        for name, source in self._definition.sources.stated().items():
            if isinstance(source["path"], Path):
                relative = _seen_from(folder, source["path"])
                spec["data"][name] = source | {"path": relative} if len(source) > 1 else relative
        write_text(path, _text(spec))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._definition == definition_of(other)

    def __hash__(self) -> int:
        return hash((self.kind, self.title))

    @abstractmethod
    def analyse(self) -> dict[str, Any]:
        """Derived quantities at the fixed values or prior medians. Nothing is sampled."""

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
        if marked not in (0, MARKED) and (individuals or "life_cycle" not in self._definition.spec):
            raise InputError("marked sets the size of rate tables, which need a life cycle and no individuals.")
        if (sites is not None and not self._definition.sites) or (individuals and self._definition.sites):
            raise InputError(
                "sites goes only with a model that has [sites], and individuals only with one that has none."
            )
        with np.errstate(all="ignore"):
            return self._definition.simulate(
                Design(span, draw_parameters, whole(marked, "marked", 0, 1e9), individuals), sites, rng
            )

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
        data = self._definition.sources.read(**tables) if anew else None
        return fit_model(
            self._definition, data, seed=seed, engine=engine, pymc_model=pymc_model, time_limit=time_limit, **options
        )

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
        problem = self._definition.screened(self._definition.sources.read(census=census, **tables))
        from bayesdemog.pymc_form.model import pymc_model_of

        return pymc_model_of(self._definition, problem, engine)

    def _account(self) -> tuple[list[str], dict[str, str]]:
        """Its outline, and each parameter's prior."""
        definition, plan = self._definition, self._definition.sites
        parameters = [*definition.parameters, *([*plan.spreads.values(), *definition.synchronies] if plan else [])]
        return [self.title, *definition.outline(), *(plan.outline if plan else [])], {
            x.name: x.describe() for x in parameters
        }

    def __repr__(self) -> str:
        outline, priors = self._account()
        width = max(map(len, priors), default=0)
        return "\n".join(
            [*outline, *(["Priors"] if priors else []), *(f"  {k:<{width}}  {x}" for k, x in priors.items())]
        )

    def _repr_html_(self) -> str:
        (title, *outline), priors = self._account()
        structure = escape("\n".join(outline))
        return f"<h4>{escape(title)}</h4><pre>{structure}</pre>{pd.DataFrame({'Prior': priors}).to_html()}"
