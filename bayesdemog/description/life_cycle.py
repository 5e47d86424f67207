"""A life cycle: any graph of classes, as data."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bayesdemog import limits
from bayesdemog.description import builders
from bayesdemog.description.builders import Rate
from bayesdemog.description.plain import plain
from bayesdemog.description.stage import parse_stage, rate_names
from bayesdemog.description.vitals import Vitals
from bayesdemog.errors import InputError, choice, quoted, section
from bayesdemog.expression import ZERO, Expr, symbol

PRE, POST = "pre-breeding", "post-breeding"


class LifeCycle:
    """Classes in order, each with the keys of `[life_cycle.classes]` in a model file.

    Before breeding, fecundity is the young alive at the next census per female at this one. After
    breeding, an animal survives, moves, and then breeds at the rate of the class it entered.
    """

    _must_breed = True

    def __init__(self, classes: Mapping[str, Mapping[str, Any]], *, census: str = PRE) -> None:
        given = section(plain(classes), "life_cycle.classes")
        if not 1 <= len(given) <= limits.CLASSES:
            raise InputError(
                f"life_cycle.classes needs from 1 to {limits.CLASSES} classes (the limit), not {len(given)}."
            )
        if not all(name.strip() for name in given):
            raise InputError("life_cycle.classes: a class has an empty name.")
        self._spec = {"census": choice(census, (PRE, POST), "life_cycle.census"), "classes": given}
        self._stages = tuple(parse_stage(name, spec, list(given)) for name, spec in given.items())
        pattern = self._vitals({name: symbol(name) for name in self.rate_names})
        self._graph = Graph(len(given), pattern)
        if self._must_breed and not self._graph.renews:
            raise InputError(
                "life_cycle: nobody can breed. Give a fecundity to a class that offspring can grow into; the "
                f"classes are {quoted(given)}."
            )

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(stage.name for stage in self._stages)

    @property
    def census(self) -> str:
        return str(self._spec["census"])

    @property
    def rate_names(self) -> tuple[str, ...]:
        listed = [name for s in self._stages for name in (*s.probability_names(), *rate_names(s.fecundity))]
        return tuple(dict.fromkeys(listed))

    def to_dict(self) -> dict[str, Any]:
        return plain(self._spec)

    def _vitals(self, values: Mapping[str, Expr]) -> Vitals:
        return Vitals(tuple(stage.rates(values) for stage in self._stages), self.census == POST)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LifeCycle) and (self.classes, self._spec) == (other.classes, other._spec)

    def __hash__(self) -> int:
        return hash((self.census, self.classes))

    def __repr__(self) -> str:
        rows = (
            f"  {name}: " + (", ".join(f"{k} {json.dumps(v, ensure_ascii=False)}" for k, v in spec.items()) or "dies")
            for name, spec in self.to_dict()["classes"].items()
        )
        return "\n".join([f"Life cycle, {self.census} census", *rows])

    @classmethod
    def leslie(
        cls,
        survival: Sequence[Rate],
        fecundity: Sequence[Rate],
        *,
        terminal: bool | None = None,
        names: Sequence[str] | None = None,
        census: str = PRE,
        offspring: Any = "poisson",
    ) -> "LifeCycle":
        """Age classes, one for each fecundity.

        With as many survivals as classes the last class is terminal and keeps its survivors; with one
        fewer, it dies. `terminal` states which is meant.
        """
        first_age = 0 if census == POST else 1
        return cls(builders.leslie(survival, fecundity, terminal, names, offspring, first_age), census=census)

    @classmethod
    def stages(
        cls,
        survival: Sequence[Rate],
        advance: Sequence[Rate],
        fecundity: Sequence[Rate],
        *,
        names: Sequence[str] | None = None,
        census: str = PRE,
        offspring: Any = "poisson",
    ) -> "LifeCycle":
        """Stages in a row. A survivor moves on with probability `advance` or stays; the last stage stays."""
        return cls(builders.stages(survival, advance, fecundity, names, offspring), census=census)

    @classmethod
    def from_life_table(
        cls, table: Any, *, terminal: bool | None = None, census: str | None = None, survivorship: bool | None = None
    ) -> "LifeCycle":
        """From a table of `age`, yearly `survival` and `fecundity` (a path or DataFrame).

        With `survivorship`, or under the header `lx`, that column is instead the share still alive at each age.
        The last age keeps its survivors if `terminal`: by default with yearly survival, but not with survivorship.
        A table that starts at age 0 has newborns, so its census is after breeding unless `census` says
        otherwise; then their survival is folded into fecundity.
        """
        from bayesdemog.tables.life_table import read_life_table

        ages, survival, fecundity, cumulative = read_life_table(table, survivorship)
        terminal = not cumulative if terminal is None else terminal
        census = census or (POST if ages[0] == 0 else PRE)
        if ages[0] == 0 and census == PRE:
            if fecundity[0] > 0 or len(ages) < 2:
                raise InputError("A pre-breeding cycle has no age 0, so the table must breed from age 1 on.")
            ages, survival, fecundity = ages[1:], survival[1:], fecundity[1:] * survival[0]
        kept = survival if terminal else survival[:-1]
        return cls.leslie(kept.tolist(), fecundity.tolist(), names=[f"age{age}" for age in ages], census=census)

    @classmethod
    def from_matrices(cls, survival: Any, fecundity: Any, *, names: Sequence[str] | None = None) -> "LifeCycle":
        """From the two parts of a projection matrix (columns: from; rows: to), with Poisson offspring.

        Labelled matrices are matched by their labels. `names` reorders those labels, or else replaces them.
        """
        return cls(builders.from_matrices(survival, fecundity, names))

    @classmethod
    def by_offspring_number(
        cls,
        ages: int,
        *,
        survival: Any,
        transitions: Any,
        first_litter: Sequence[Rate],
        young_survival: Rate,
    ) -> "LifeCycle":
        """Classes `age{i}_{m}`: females of age i with m young at foot (Lee et al. 2017).

        `transitions[m][k]` is the probability of k young next year after m this year, and
        `first_litter[k]` that of k young at age 1; one entry of each may be "rest". `survival` is one rate or
        a list by number of young. `survival` and `transitions` may also be dicts from an age to the value that
        holds from that age on. Each young becomes a one-year-old female with probability `young_survival`.
        The last age dies.
        """
        return cls(builders.by_offspring_number(ages, survival, transitions, first_litter, young_survival))


class Graph:
    """Which classes matter for growth, from the pattern of the matrix alone."""

    def __init__(self, size: int, pattern: Vitals) -> None:
        self._size = size
        self._edges = [at for at, entry in pattern.matrix.items() if entry is not ZERO]
        births = [at for at, entry in pattern.fecundity_matrix.items() if entry is not ZERO]
        self.renews = any(j in self._reach([i]) for i, j in births)
        self.breeding = (
            sorted(self._reach((j for _, j in births), backwards=True)) if self.renews else list(range(size))
        )
        spent = [j for j in range(size) if j not in self.breeding]
        lingering = self._reach(j for j in spent if j in self._reach(i for i, k in self._edges if k == j))
        # Post-reproductive classes: those that animals pass through, and those that they can stay in.
        self.passing = [j for j in spent if j not in lingering]
        self.lingering = sorted(lingering)

    def _reach(self, start: Iterable[int], backwards: bool = False) -> set[int]:
        edges = [(j, i) for i, j in self._edges] if backwards else self._edges
        reached = set(start)
        while new := {i for i, j in edges if j in reached} - reached:
            reached |= new
        return reached


class _Classes(LifeCycle):
    """Classes that need not breed, as in a study of survival alone or a population that lives on immigrants."""

    _must_breed = False


def parse_life_cycle(spec: Any, must_breed: bool = True) -> LifeCycle:
    if isinstance(spec, LifeCycle):
        return spec
    given = section(spec, "life_cycle", ("census", "classes"))
    return (LifeCycle if must_breed else _Classes)(given.pop("classes", {}), **given)
