"""What a kind of data must provide. CONTRIBUTING.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, Parameter, Support, medians
from bayesdemog.description.seasons import CENSUS, Tally, moment_of
from bayesdemog.description.stage import parse_product, rate_names
from bayesdemog.description.vitals import Vitals
from bayesdemog.errors import InputError, section
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import Array, Expr, Values
from bayesdemog.simulation.step import Rates, Step
from bayesdemog.tables.data import Data
from bayesdemog.tables.layout.table import Form
from bayesdemog.tables.notes import Notes

type Groups = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Reading:
    table: pd.DataFrame  # with `place` for messages, and `year` unless it is about no year in particular
    words: str  # what it was taken to hold
    facts: Mapping[str, Any] = field(default_factory=dict)  # fields of `Data` that this table settles


@dataclass(frozen=True)
class Process:
    """The hidden population, as formulas of one year's state, for terms to observe."""

    population: Population
    years: Array
    groups: Groups  # the labels that a row may carry, and the classes that each covers
    counts: Sequence[Expr]
    rates: Mapping[str, Expr]  # by name, in that year
    vitals: Vitals
    unit: float = 1.0  # of `counts`, to one of what is counted; not 1 if nothing fixes the scale
    # For what is seen within the step before, which a year's state carries:
    tallies: Mapping[tuple[str, Tally], int] = field(default_factory=dict)  # by data set: its place after the classes
    tallied: Sequence[Expr] = ()  # the animals in those places
    earlier_rates: Mapping[str, Expr] = field(default_factory=dict)  # those of the year before


@dataclass(frozen=True)
class History:
    """One simulated population, for tables to be drawn from."""

    classes: Sequence[str]
    years: Array
    counts: Array  # year × class
    parameters: Draws
    marked: int = 0  # animals a class and year, in tables whose size is a choice
    step: Step | None = None
    steps: Sequence[Rates] = ()  # what took each year to the next
    rates: Values = field(default_factory=dict)  # by name, one value a year
    vitals: Vitals | None = None  # in terms of the names of `rates`
    within: Mapping[tuple[int, bool], Array] = field(default_factory=dict)  # step × class, by a tally's first fields


@dataclass(frozen=True)
class Evidence(ABC):
    """One data set, as a model declares it."""

    name: str

    # A kind with a `section` has one data set for each [SECTION.NAME] of a model file.
    section: ClassVar[str | None] = None
    unit: ClassVar[str]  # what LOO leaves out at a time
    options: ClassVar[Sequence[str]] = ()  # for reading, beyond those of every table
    reach: ClassVar[int] = 1  # how many years after its last row the fit must run
    counts_animals: ClassVar[bool] = False  # whether it shows the level of the population, if only as an index

    @classmethod
    def declared(cls, spec: Mapping[str, Any], classes: Sequence[str]) -> Sequence["Evidence"]:
        """The data sets of this kind that a model may be given."""
        assert cls.section is not None
        return [cls.parse(name, keys, classes) for name, keys in section(spec.get(cls.section), cls.section).items()]

    @classmethod
    def parse(cls, name: str, keys: Any, classes: Sequence[str]) -> Self:
        section(keys, f"{cls.section}.{name}", ())
        return cls(name)

    @property
    def source(self) -> str:
        """Its key in [data], which several data sets may share."""
        return self.name

    @property
    def parameters(self) -> list[Parameter]:
        """Its own, such as the size of a counting error."""
        return []

    def parameters_for(self, data: Data) -> list[Parameter]:
        """Those that some row of its table is fitted with."""
        return self.parameters

    @property
    def rates(self) -> dict[str, Support]:
        """Named rates that it uses, such as a detection. They take priors and environments like the life cycle's."""
        return {}

    @property
    def same_year_rates(self) -> list[str]:
        """Those of which a row sees its own year's value, even in the last year of the fit."""
        return []

    @property
    def detection_rates(self) -> list[str]:
        """Those that say how animals are found, and which are meaningless unless some data inform them."""
        return []

    @property
    def form(self) -> Form:
        """How its table is read. A batch finds the header by it, to split the table by population."""
        return Form(("year",))

    @abstractmethod
    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: Notes) -> Reading: ...

    @abstractmethod
    def terms(self, data: Data, process: Process) -> list[Term]:
        """The likelihood. LOO and the predictive checks follow from it, a term's year at a time."""

    @property
    def within_step(self) -> tuple[int, bool] | None:
        """If it sees animals between two censuses: the moment, and whether those are the dead of the season before."""
        return None

    def tallies(self, data: Data) -> dict[str, Tally]:
        """The numbers that it sees then, by label."""
        return {}

    def years_using(self, data: Data, process: Process) -> dict[str, Array]:
        """For each rate that it uses, whether the likelihood changes with its value of each year."""
        population, years = process.population, len(process.years)
        named = {name: ex.symbol(f"yearly {name}") for name in population.rates}
        terms = self.terms(data, replace(process, rates=named, vitals=population.vitals(named)))
        # Animals that live long and are seldom found, so that late years still matter to early releases.
        values = {x.payload: np.full(years, 0.1 if name in self.detection_rates else 0.9) for name, x in named.items()}
        values |= medians(population.parameters) | {ex.EVERY_YEAR.payload: np.ones(years)}
        used: dict[str, Array] = {}
        for term in terms:
            formula = term.signal + term.beyond
            present = ex.symbols_in([formula])
            for name, x in ((name, x.payload) for name, x in named.items() if x.payload in present):
                changed = {x: values[x] * (1 - np.eye(years + 1, years) / 2)}
                cells = np.nan_to_num(ex.evaluate(formula, values | dict(term.columns) | changed)[:, term.seen])
                used[name] = used.get(name, False) | (cells[:-1] != cells[-1]).any(axis=1)
        return used

    def screen_whole(self, data: Data) -> list[str]:
        """As `screen`, for what shows only in the rows of all sites together."""
        return []

    def screen(self, data: Data, process: Process) -> list[str]:
        """Warnings from holding the table against the model; InputError if it was probably misread."""
        return []

    @abstractmethod
    def simulate(self, history: History, rng: np.random.Generator) -> pd.DataFrame | None: ...

    @abstractmethod
    def sentence(self, data: Data) -> str:
        """For the methods."""


@dataclass(frozen=True, kw_only=True)
class Timed(Evidence):
    """A kind whose animals may be seen at the census, or between two."""

    timing: tuple[int, bool] | None = None  # see `within_step`
    whom: str = ""  # the same in words

    @property
    def within_step(self) -> tuple[int, bool] | None:
        return self.timing

    @property
    def reach(self) -> int:  # type: ignore[override]
        return 1 if self.timing else 0


def rates_in(spec: Mapping[str, Any], key: str) -> frozenset[str]:
    """The names in the life cycle's `survival` or `fecundity`."""
    stages = spec.get("life_cycle", {}).get("classes", {}).values()
    entries = [stage.get(key, 0) for stage in stages]
    products = [x for entry in entries for x in (entry.values() if isinstance(entry, Mapping) else [entry])]
    return frozenset(name for x in products for name in rate_names(parse_product(x, key)))


def parse_within_step(given: Mapping[str, Any], spec: Mapping[str, Any], where: str) -> tuple[int, bool] | None:
    """From a survey's `after` or `died_in`."""
    if not (keys := [key for key in ("after", "died_in") if key in given]):
        return None
    if len(keys) > 1:
        raise InputError(f"{where}: after counts the living and died_in the dead. Give one of them.")
    if spec["model"] != "structured":
        raise InputError(f"{where}.{keys[0]} is about a season, which needs a structured model.")
    if given[keys[0]] == CENSUS:
        raise InputError(f"{where}.{keys[0]} names a season. Leave it out for a count at the time of the census.")
    moment = moment_of(given[keys[0]], spec["life_cycle"].get("seasons", ()), f"{where}.{keys[0]}", or_census=False)
    return moment, keys[0] == "died_in"


def whom(within_step: tuple[int, bool] | None, seasons: Sequence[str]) -> str:
    """The words that follow "animals"."""
    if within_step is None:
        return ""
    moment, of_dead = within_step
    return f' {"that died in" if of_dead else "alive after"} the season "{seasons[moment - 1]}"'


def dating_of_young(spec: Mapping[str, Any]) -> str:
    """For the reading of a table of young."""
    if spec.get("life_cycle", {}).get("census") != "post-breeding":
        return ""
    return (
        " The census is post-breeding, so the fecundity of year t is of the young counted in t + 1: broods seen just "
        "before the census of a year belong in the row of the year before."
    )


def long_table(years: Array, labels: Sequence[str], **columns: Array) -> pd.DataFrame:
    """From arrays of year × label."""
    keys = {"year": np.repeat(years, len(labels)), "class": np.tile(np.array(labels, dtype=str), len(years))}
    return pd.DataFrame(keys | {name: np.ravel(values) for name, values in columns.items()})


def extent(rows: pd.DataFrame, what: str) -> str:
    """The file, `what` it holds, and its years."""
    return f"{str(rows['place'].iloc[0]).rpartition(', ')[0]}: {what}, {rows['year'].min()} to {rows['year'].max()}."
