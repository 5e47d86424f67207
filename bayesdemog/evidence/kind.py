"""What a kind of data must provide. CONTRIBUTING.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, Parameter, Support
from bayesdemog.description.stage import parse_product, rate_names
from bayesdemog.description.vitals import Vitals
from bayesdemog.errors import section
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

    def screen(self, data: Data, process: Process) -> list[str]:
        """Warnings from holding the table against the model; InputError if it was probably misread."""
        return []

    @abstractmethod
    def simulate(self, history: History, rng: np.random.Generator) -> pd.DataFrame | None: ...

    @abstractmethod
    def sentence(self, data: Data) -> str:
        """For the methods."""


def rates_in(spec: Mapping[str, Any], key: str) -> frozenset[str]:
    """The names in the life cycle's `survival` or `fecundity`."""
    stages = spec.get("life_cycle", {}).get("classes", {}).values()
    return frozenset(name for stage in stages for name in rate_names(parse_product(stage.get(key, 0), key)))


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
