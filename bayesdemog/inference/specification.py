"""What fitting needs of a model. The public model classes fill it in, so nothing beneath them imports them."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, choice, quoted, section
from bayesdemog.evidence import registry
from bayesdemog.inference.problem import Problem
from bayesdemog.tables.data import Data


def _unused_errors(problem: Problem) -> list[str]:
    stated = {p.name for p in problem.study.parameters if not (p.is_default or p.is_zero)}
    if not (problem.has_numbers and stated and (idle := stated.intersection(*(x.unused for x in problem.parts)))):
        return []
    return [
        f"The model sets {quoted(sorted(idle))}, which is left out, since no count is fitted with it: those counts are "
        "absent or exact, or records of every animal take their place. A survey has its own error, in [surveys.NAME]."
    ]


class Specification(ABC):
    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            cls._kinds.setdefault(cls.kind, cls)

    @classmethod
    def _from_spec(cls, spec: Mapping[str, Any]) -> Any:
        """The model that the plain form of a model file describes."""
        kind = cls._kinds[choice(spec.get("model", "structured"), cls._kinds, "model")]
        arguments = {k: x for k, x in inspect.signature(kind).parameters.items() if x.kind is not x.VAR_KEYWORD}
        named = registry.sections() if len(arguments) < len(inspect.signature(kind).parameters) else []
        given = section(spec, f"a {kind.kind} model", ["model", *arguments, *named])
        given.pop("model", None)
        for name, argument in arguments.items():
            if argument.default is argument.empty and name not in given:
                raise InputError(f"a {kind.kind} model needs a [{name}] section.")
        return kind(**given)

    @abstractmethod
    def _stored_spec(self) -> dict[str, Any]: ...

    @abstractmethod
    def _problem(self, data: Data, posterior: Draws | None = None) -> Problem: ...

    def _whole_problem(self, data: Data, posterior: Draws | None = None) -> Problem:
        """Of all its sites, if it has any; `_problem` is of one population."""
        return self._problem(data, posterior)

    def _screened(self, data: Data) -> Problem:
        """The problem for data that are new, with its warnings."""
        problem = self._whole_problem(data)
        problem.screen()
        problem.notes += _unused_errors(problem)
        return problem

    def _first_stage(self, data: Data) -> "Specification | None":
        """A model to fit beforehand, whose posterior `_problem` takes."""
        return None
