"""Each data set as an observed variable."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesdemog import expression as ex
from bayesdemog.compiler.by_year import ByYear
from bayesdemog.description.priors import medians
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.evidence.families import Lognormal
from bayesdemog.evidence.terms import SIGNAL, Cohorts, Term, distinct_labels
from bayesdemog.expression import Array, Expr
from bayesdemog.pymc_form.tensors import Function, translate

# NUTS needs some room around an exact count: on the log scale, for one class and for a sum of several.
ROOM = (1e-4, 5e-3)
_VALUE = ex.symbol("observed value")
_LARGEST_SIGNAL = 34.0
_LARGEST_GRAPH = 600  # nodes; PyTensor takes minutes to compile a few thousand


def with_room(space: StateSpace) -> StateSpace:
    """Continuous states, and so exact counts as lognormal ones of very small error."""

    def loosened(term: Term) -> Term:
        exact = term.exact_years(medians(space.parameters))
        if not exact.any() or (form := term.normal_form) is None:
            # Continuous numbers already stand for whole animals, but not for the rounding of a scaled count.
            return term if term.classes else term.widened()
        room = f"room of {term.label} {space.terms.index(term)}"
        columns = {**term.columns, room: exact * ROOM[len(term.classes) > 1] ** 2}
        return replace(term, family=Lognormal(SIGNAL, form.variance + ex.symbol(room)), columns=columns)

    return replace(space, terms=[loosened(term) for term in space.terms], year=None)


def _gathered(formulas: Sequence[Expr], terms: Sequence[Term], values: Mapping[str, Any]) -> Any:
    """One formula of SIGNAL for each term, at the cells that were seen."""
    parts = []
    for formula, term in zip(formulas, terms, strict=True):
        (tensor,) = translate(
            ex.substitute([formula], {SIGNAL.payload: ex.minimum(term.signal, _LARGEST_SIGNAL)}), values
        )
        parts.append(tensor[np.flatnonzero(term.seen)] if tensor.ndim else pt.full(int(term.seen.sum()), tensor))
    return pt.concatenate(parts)


def _custom(name: str, terms: Sequence[Term], values: Mapping[str, Any], **options: Any) -> None:
    """For a likelihood that PyMC has no distribution for."""
    own = [term.arguments for term in terms]
    family = replace(terms[0].family, **{key: ex.symbol(key) for key in own[0]})  # type: ignore[type-var]
    weights = np.concatenate([np.full(term.seen.sum(), term.weight) for term in terms])

    def log_density(value: Any, *arguments: Any) -> Any:
        known = dict(zip(own[0], arguments, strict=True)) | {_VALUE.payload: value}
        return weights * translate([family.log_density(_VALUE)], known)[0]

    def draw(*arguments: Array, rng: np.random.Generator, size: Any) -> Array:
        known = dict(zip(own[0], arguments, strict=True))
        return family.draw(lambda x: np.broadcast_to(ex.evaluate(x, known), size), rng)

    arguments = [_gathered([each[key] for each in own], terms, values) for key in own[0]]
    pm.CustomDist(name, *arguments, logp=log_density, random=draw, class_name=type(family).__name__, **options)


def _by_year(name: str, formulas: Sequence[Expr], values: Mapping[str, Any]) -> Any:
    """Formula × year. Large formulas run on a tape, as one operation."""
    formulas, years = [x * ex.EVERY_YEAR + 1e-30 * ex.EVERY_YEAR for x in formulas], len(values[ex.EVERY_YEAR.payload])
    inputs = [x for x in ex.symbols_in(formulas) if isinstance(values[x], pt.TensorVariable)]
    if len(ex.ordered(formulas)) <= _LARGEST_GRAPH or not inputs:
        return pt.stack(translate(formulas, values))
    tape = ByYear(formulas, inputs, values, years)
    function = Function(name, len(formulas) * years, lambda x: tape(x).ravel(), lambda x, w: tape.pull(x, w).ravel())
    vector = pt.concatenate([values[x] * np.ones(years) for x in inputs])
    return function.of(pt.specify_shape(vector, len(inputs) * years)).reshape((len(formulas), years))


def _multinomial(name: str, terms: Sequence[Cohorts], values: Mapping[str, Any], releases: str) -> None:
    """The m-array: each release by the years until its animals were next found."""
    formulas, seen = [x for term in terms for x in (*term.chances, term.afterwards)], [term.seen for term in terms]
    by_state = _by_year(name, formulas, values).reshape((len(terms), -1, len(seen[0])))
    states, years = np.nonzero(np.array(seen))
    by_release = by_state.dimshuffle(0, 2, 1)[states, years]
    chances = pt.specify_shape(by_release[:, :-1], (len(years), len(terms[0].chances)))
    animals = np.concatenate([term.animals[term.seen] for term in terms]).astype(np.int64)
    pm.modelcontext(None).add_coord(f"{name}_wait", terms[0].waits)
    pm.Multinomial(name, animals.sum(axis=1), chances, observed=animals, dims=(releases, f"{name}_wait"))
    if any(term.afterwards is not ex.ZERO for term in terms):
        pm.Potential(f"{name}_afterwards", by_release[:, -1].sum())


def observe(space: StateSpace, years: Array, values: Mapping[str, Any]) -> None:
    """A data set that has several families, such as exact and inexact years, gets a variable for each."""
    groups: dict[tuple[str, type], list[Term]] = {}
    for term in sorted(space.terms, key=lambda term: -term.seen.sum()):
        groups.setdefault((term.data_set, type(term.family)), [])
    for term in space.terms:
        groups[term.data_set, type(term.family)].append(term)
    model = pm.modelcontext(None)
    for (data_set, family), terms in groups.items():
        name = f"{data_set}_{family.__name__.lower()}" if data_set in model.named_vars else data_set
        cells = [
            f"{label}, {year}"
            for label, term in zip(distinct_labels(terms), terms, strict=True)
            for year in years[term.seen] - term.lag
        ]
        model.add_coord(f"{name}_cell", cells if len(terms) > 1 else (years[terms[0].seen] - terms[0].lag).tolist())
        if cohorts := [term for term in terms if isinstance(term, Cohorts)]:
            _multinomial(name, cohorts, values, f"{name}_cell")
            continue
        observed = np.concatenate([term.observed[term.seen] for term in terms])
        options = {"observed": observed, "dims": f"{name}_cell"}
        twins = [twin for term in terms if (twin := term.family.twin()) and term.weight == 1]
        if len(twins) < len(terms) or (terms[0].family.whole and np.any(observed % 1)):
            _custom(name, terms, values, **options)
        else:
            arguments = {key: _gathered([twin[key] for _, twin in twins], terms, values) for key in twins[0][1]}
            arguments |= {"n": pt.round(arguments["n"]).astype("int64")} if "n" in arguments else {}
            getattr(pm, twins[0][0])(name, **arguments, **options)
