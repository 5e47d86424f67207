"""The way between a public model and what the layers beneath it need of one, without their importing it."""

import inspect
from collections.abc import Mapping
from typing import Any, Protocol

from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, choice, section
from bayesdemog.evidence import registry
from bayesdemog.problem.problem import Problem
from bayesdemog.tables.data import Data

MODELS: dict[str, Any] = {}  # the public classes, which enter themselves under their kind


class Specification(Protocol):
    def stored_spec(self) -> dict[str, Any]: ...

    def problem(self, data: Data, posterior: Draws | None = None) -> Problem: ...

    def screened(self, data: Data) -> Problem:
        """The problem for data that are new, with its warnings."""

    def first_stage(self, data: Data) -> "Specification | None":
        """A model to fit beforehand, whose posterior `problem` takes."""


def definition_of(model: Any) -> Any:
    return model._definition  # noqa: SLF001


def model_from(spec: Mapping[str, Any]) -> Any:
    """The model that the plain form of a model file describes."""
    kind = MODELS[choice(spec.get("model", "structured"), MODELS, "model")]
    arguments = {k: x for k, x in inspect.signature(kind).parameters.items() if x.kind is not x.VAR_KEYWORD}
    named = registry.sections() if len(arguments) < len(inspect.signature(kind).parameters) else []
    given = section(spec, f"a {kind.kind} model", ["model", *arguments, *named])
    given.pop("model", None)
    for name, argument in arguments.items():
        if argument.default is argument.empty and name not in given:
            raise InputError(f"a {kind.kind} model needs a [{name}] section.")
    return kind(**given)
