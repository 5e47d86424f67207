"""A life cycle: any graph of classes, as data."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bayesdemog import limits
from bayesdemog.description import builders
from bayesdemog.description.builders import Rate
from bayesdemog.description.plain import plain
from bayesdemog.description.seasons import parse_seasons
from bayesdemog.description.stage import Stage, parse_stage, rate_names, with_ages_written_out
from bayesdemog.description.vitals import Vitals
from bayesdemog.errors import InputError, choice, names, quoted, section
from bayesdemog.expression import ZERO, symbol

PRE, POST = "pre-breeding", "post-breeding"


class LifeCycle:
    """Classes of animals, and the rates that lead from one census to the next.

    A rate is a number, a name that the model gives a value or a prior, or a list of those to multiply.

    Args:
        classes: The classes by name, in order. Each has its `survival` and the class that survivors go `to` (or a dict
            of probabilities, one of them `"rest"`), and if it breeds its `fecundity`, the distribution of its
            `offspring`, and `offspring_to` (by default the first class). With `ages`, a first and a last, it stands
            for a class of each age, whose last goes `to`.
        census: With `"pre-breeding"`, fecundity is the young alive at the next census per female at this one. With
            `"post-breeding"`, an animal survives, moves, and then breeds at the rate of the class that it entered.
        seasons: The parts of the step from one census to the next, in order. A `survival` may then be a dict by season.
        mature: The classes that the Red List counts. By default those that breed, and those that a breeder can enter
            and come back from. If another may be mature, as males are, an assessment asks for this.

    Raises:
        InputError: If probabilities do not add up to 1, or nobody can breed.

    Examples:
        >>> young = {"survival": "s_young", "to": {"adult": "g", "young": "rest"}}
        >>> adult = {"survival": "s_adult", "to": "adult", "fecundity": [0.5, "litter"]}
        >>> bd.LifeCycle({"young": young, "adult": adult}).rate_names
        ('s_young', 'g', 's_adult', 'litter')
    """

    _must_breed = True

    def __init__(
        self,
        classes: Mapping[str, Mapping[str, Any]],
        *,
        census: str = PRE,
        seasons: Sequence[str] | None = None,
        mature: Sequence[str] | None = None,
    ) -> None:
        declared, self._seasons = section(plain(classes), "life_cycle.classes"), parse_seasons(plain(seasons))
        given = with_ages_written_out(declared, self._seasons)
        if not 1 <= len(given) <= limits.CLASSES:
            raise InputError(
                f"life_cycle.classes needs from 1 to {limits.CLASSES} classes (the limit), not {len(given)}."
            )
        if not all(name.strip() for name in given):
            raise InputError("life_cycle.classes: a class has an empty name.")
        self._spec: dict[str, Any] = {"census": choice(census, (PRE, POST), "life_cycle.census")}
        self._spec |= {"seasons": list(self._seasons)} if self._seasons else {}
        if mature is not None:
            self._spec["mature"] = list(names(plain(mature), list(declared | given), "life_cycle.mature"))
        self._spec["classes"] = declared
        self._stages = stages_of(self)
        if self._must_breed and not graph_of(self._stages, self.census == POST).renews:
            raise InputError(
                "life_cycle: nobody can breed. Give a fecundity to a class that offspring can grow into; the "
                f"classes are {quoted(given)}."
            )

    @property
    def classes(self) -> tuple[str, ...]:
        """The names of the classes, in order."""
        return tuple(stage.name for stage in self._stages)

    @property
    def census(self) -> str:
        """When the animals are counted: `"pre-breeding"` or `"post-breeding"`."""
        return str(self._spec["census"])

    @property
    def seasons(self) -> tuple[str, ...]:
        """The parts of the step from one census to the next, in order. Empty if it is undivided."""
        return self._seasons

    @property
    def mature(self) -> tuple[str, ...]:
        """The classes that were declared mature, with a range of ages written out. Empty if none were."""
        declared, listed = self._spec["classes"], self._spec.get("mature", ())
        ages = with_ages_written_out({name: declared[name] for name in listed if name in declared}, self._seasons)
        return tuple(name for name in self.classes if name in ages or name in listed)

    @property
    def rate_names(self) -> tuple[str, ...]:
        """The named rates, to which a model gives values or priors."""
        return _named_rates(self._stages)

    def to_dict(self) -> dict[str, Any]:
        """The life cycle as plain values.

        Returns:
            A copy of its `census`, any `seasons` and `mature`, and its `classes`, as in `[life_cycle]` of a model file.

        Examples:
            >>> bd.LifeCycle.leslie(["s"], ["f"]).to_dict()
            {'census': 'pre-breeding', 'classes': {'age1': {'survival': 's', 'to': 'age1', 'fecundity': 'f'}}}
        """
        return plain(self._spec)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LifeCycle) and (self.classes, self._spec) == (other.classes, other._spec)

    def __hash__(self) -> int:
        return hash((self.census, self.classes))

    def __repr__(self) -> str:
        rows = (
            f"  {name}: " + (", ".join(f"{k} {json.dumps(v, ensure_ascii=False)}" for k, v in spec.items()) or "dies")
            for name, spec in self.to_dict()["classes"].items()
        )
        seasons = f", then {', '.join(self.seasons)}" if self.seasons else ""
        mature = [f"  Mature: {', '.join(self._spec['mature'])}"] if self.mature else []
        return "\n".join([f"Life cycle, {self.census} census{seasons}", *rows, *mature])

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

        Args:
            survival: The yearly survival of each age. With as many as there are classes, the last class keeps its
                survivors; with one fewer, it dies.
            fecundity: The young of each age, as `census` defines them. Series and dicts are matched by their labels.
            terminal: Whether the last class keeps its survivors. If given, it is checked against `survival`.
            names: Those of the classes; by default `age1` and up, or from `age0` after breeding.
            census: `"pre-breeding"` or `"post-breeding"`.
            offspring: The distribution of one mother's young: `"poisson"`, `"bernoulli"`,
                `{"dist": "negative-binomial", "size": 2}` or `{"dist": "binomial", "litter": 3}`.

        Returns:
            A cycle in which each survivor moves up one class, and the young enter the first.

        Examples:
            >>> bd.LifeCycle.leslie(["s_young", "s_adult"], [0, "f"])
            Life cycle, pre-breeding census
              age1: survival "s_young", to "age2"
              age2: survival "s_adult", to "age2", fecundity "f"

        References:
            Caswell (2001). Matrix Population Models. Second edition. Sinauer.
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
        """Stages in a row.

        Args:
            survival: The yearly survival of each stage.
            advance: For each stage but the last, the probability that a survivor moves to the next one.
            fecundity: The young of each stage, as `census` defines them. Series and dicts are matched by their labels.
            names: Those of the classes; by default `stage1` and up.
            census: `"pre-breeding"` or `"post-breeding"`.
            offspring: The distribution of one mother's young: `"poisson"`, `"bernoulli"`,
                `{"dist": "negative-binomial", "size": 2}` or `{"dist": "binomial", "litter": 3}`.

        Returns:
            A cycle in which a survivor moves on or stays, and the young enter the first stage.

        Examples:
            >>> bd.LifeCycle.stages([0.6, 0.9], ["g"], [0, "f"], names=["small", "large"])
            Life cycle, pre-breeding census
              small: survival 0.6, to {"large": "g", "small": "rest"}
              large: survival 0.9, to "large", fecundity "f"

        References:
            Caswell (2001). Matrix Population Models. Second edition. Sinauer.
        """
        return cls(builders.stages(survival, advance, fecundity, names, offspring), census=census)

    @classmethod
    def from_life_table(
        cls, table: Any, *, terminal: bool | None = None, census: str | None = None, survivorship: bool | None = None
    ) -> "LifeCycle":
        """Age classes with the fixed rates of a life table.

        Args:
            table: A path or DataFrame with `age`, `survival` and `fecundity`, and a row for every age.
            terminal: Whether the last age keeps its survivors. By default it does with yearly survival, but not with
                survivorship.
            census: By default `"post-breeding"` if the table starts at age 0, and else `"pre-breeding"`. Before
                breeding there is no age 0, so its survival is folded into fecundity.
            survivorship: Whether that column is the share still alive at each age, not yearly survival. By default it
                is if its header says so, as `lx` does.

        Returns:
            A Leslie cycle with Poisson offspring, whose classes are named after the ages.

        Raises:
            InputError: If the column looks like survivorship, and neither its header nor `survivorship` settles it.

        Examples:
            >>> import pandas as pd
            >>> table = pd.DataFrame({"age": [0, 1, 2], "survival": [0.5, 0.7, 0.8], "fecundity": [0, 0.2, 0.6]})
            >>> bd.LifeCycle.from_life_table(table).classes
            ('age0', 'age1', 'age2')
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
        """Stages with the fixed rates of a projection matrix, given as its two parts.

        Columns are the class of origin, and rows the destination. Labelled matrices are matched by their labels.

        Args:
            survival: The probabilities of surviving and moving. No column may add up to more than 1.
            fecundity: The young that enter each class, per animal.
            names: Those of the classes. They reorder the matrices' labels, or else replace them. By default the labels,
                or `stage1` and up.

        Returns:
            A pre-breeding cycle with Poisson offspring, whose matrix is the sum of the two.

        Examples:
            >>> cycle = bd.LifeCycle.from_matrices([[0, 0], [0.25, 0.5]], [[0, 2], [0, 0]])
            >>> bd.StructuredModel(cycle).analyse()["mean_matrix"]
            [[0.0, 2.0], [0.25, 0.5]]

        References:
            Caswell (2001). Matrix Population Models. Second edition. Sinauer.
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
        """Females by age and by their young at foot, so that one year's breeding bears on the next.

        `survival` and `transitions` may also be dicts from an age to the value that holds from that age on.

        Args:
            ages: How many ages there are. The last one dies.
            survival: One rate, or a list by the number of young.
            transitions: `transitions[m][k]` is the probability of k young next year after m this year. One entry of
                each row may be `"rest"`.
            first_litter: The probabilities of 0, 1, ... young at age 1. One may be `"rest"`.
            young_survival: The probability that one young becomes a one-year-old female.

        Returns:
            A pre-breeding cycle whose class `age{i}_{m}` has the females of age i with m young.

        Examples:
            >>> switching = [["rest", "w"], ["w", "rest"]]
            >>> bd.LifeCycle.by_offspring_number(
            ...     2, survival=0.85, transitions=switching, first_litter=[0.5, 0.5], young_survival=0.25
            ... ).classes
            ('age1_0', 'age1_1', 'age2_0', 'age2_1')

        References:
            Lee et al. (2017). Ecology Letters 20:1385-1394.
        """
        return cls(builders.by_offspring_number(ages, survival, transitions, first_litter, young_survival))


def reach(edges: Sequence[tuple[int, int]], start: Iterable[int], backwards: bool = False) -> set[int]:
    """The `start`, and the classes that it leads to. An edge (i, j) leads from j to i, as in a matrix."""
    edges = [(j, i) for i, j in edges] if backwards else edges
    reached = set(start)
    while new := {i for i, j in edges if j in reached} - reached:
        reached |= new
    return reached


class Graph:
    """Which classes matter for growth, from the pattern of the matrix alone."""

    def __init__(self, size: int, pattern: Vitals) -> None:
        edges = [at for at, entry in pattern.matrix.items() if entry is not ZERO]
        births = [at for at, entry in pattern.fecundity_matrix.items() if entry is not ZERO]
        self.renews = any(j in reach(edges, [i]) for i, j in births)
        self.breeding = (
            sorted(reach(edges, (j for _, j in births), backwards=True)) if self.renews else list(range(size))
        )
        spent = [j for j in range(size) if j not in self.breeding]
        lingering = reach(edges, (j for j in spent if j in reach(edges, (i for i, k in edges if k == j))))
        # Post-reproductive classes: those that animals pass through, and those that they can stay in.
        self.passing = [j for j in spent if j not in lingering]
        self.lingering = sorted(lingering)


def _named_rates(stages: Sequence[Stage]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for x in stages for name in (*x.probability_names(), *rate_names(x.fecundity))))


def stages_of(cycle: LifeCycle) -> tuple[Stage, ...]:
    given = with_ages_written_out(cycle.to_dict()["classes"], cycle.seasons)
    return tuple(parse_stage(name, spec, list(given), cycle.seasons) for name, spec in given.items())


def graph_of(stages: Sequence[Stage], post_breeding: bool) -> Graph:
    """Without immigrants."""
    rates = {name: symbol(name) for name in _named_rates(stages)}
    return Graph(len(stages), Vitals(tuple(stage.rates(rates) for stage in stages), post_breeding))


class _Classes(LifeCycle):
    """Classes that need not breed, as in a study of survival alone or a population that lives on immigrants."""

    _must_breed = False


def parse_life_cycle(spec: Any, must_breed: bool = True) -> LifeCycle:
    if isinstance(spec, LifeCycle):
        return spec
    given = section(spec, "life_cycle", ("census", "seasons", "mature", "classes"))
    return (LifeCycle if must_breed else _Classes)(given.pop("classes", {}), **given)
