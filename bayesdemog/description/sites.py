"""Several sites in one model: which parameters they share, and how far their good years coincide."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bayesdemog import expression as ex
from bayesdemog.description.priors import (
    CORRELATION,
    POSITIVE,
    PROBABILITY,
    REAL,
    SCALE,
    Parameter,
    Prior,
    fixed,
    parse_parameter,
)
from bayesdemog.errors import InputError, choice, number, section
from bayesdemog.expression import Expr
from bayesdemog.tables import TOTAL
from bayesdemog.tables.grid.cells import folded, label

DEFAULT_SITE_SD = {"dist": "HalfNormal", "sigma": 0.5}
DEFAULT_SYNCHRONY = {"dist": "Uniform"}
INITIAL = "initial"
_INITIAL_SD = {"dist": "HalfNormal", "sigma": 2}
ONLY = ""  # the name of the one site of a model without [sites]
PAST_S = "s_past"  # the stated s of a random walk, where covariates make the s of its forecasts another


def at_site(name: str, site: str) -> str:
    return f"{name}@{site}" if site else name


def as_stated(name: str) -> str:
    """The name in a model file. A rate that is free in each year is named once for all its values."""
    if name == PAST_S:
        return "s"
    return f"rate[{name[len('yearly_rate[') :].rpartition(':')[0]}]" if name.startswith("yearly_rate[") else name


def parse_synchrony(name: str, given: Mapping[str, Any], where: str) -> Parameter:
    """Of the noise of that name, from its section."""
    spec, where = given.get("synchrony"), f"{where}.synchrony"
    return parse_parameter(f"synchrony[{name}]", spec, PROBABILITY, where, DEFAULT_SYNCHRONY)


@dataclass(frozen=True)
class Pooled:
    """Each site's value is normal around the `common` one, on a scale that has no bounds."""

    common: Parameter
    sd: Parameter

    @property
    def scale(self) -> str:
        support = self.common.support
        if support is CORRELATION:
            return "inverse hyperbolic tangent"
        return "natural" if support.lower < 0 else "log" if support.upper == math.inf else "logit"

    @property
    def _centre(self) -> Expr:
        return self.common.symbol if self.common.prior else ex.constant(self.common.median)

    def value(self, deviation: Expr) -> Expr:
        common = self._centre
        match self.scale:
            case "natural":
                return common + deviation
            case "log":
                return common * ex.exp(deviation)
            case "logit":
                return ex.expit(ex.logit(common) + deviation)
        return 2 * ex.expit(ex.logit((common + 1) / 2) + 2 * deviation) - 1

    def standardised(self, x: Expr) -> Expr:
        """A site's deviation from the common value, in sds."""

        def link(value: Expr) -> Expr:
            links = {"natural": value, "log": ex.log(value), "logit": ex.logit(value)}
            return links.get(self.scale, ex.logit((value + 1) / 2) / 2)

        return (link(x) - link(self._centre)) / ex.maximum(self.sd.symbol, 1e-150)

    def log_density(self, x: Expr) -> Expr:
        """Of a site's value, given the common one and the sd."""
        value = ex.symbol("a site's value")
        z = self.standardised(value)
        z, stretch = ex.substitute([z, *ex.derivatives([z], value)], {value.payload: x})
        return ex.log(stretch) - (ex.square(z) + math.log(2 * math.pi)) / 2

    @property
    def at_one_site(self) -> Parameter:
        """For a model of that site alone. A site's value may lie outside the common one's prior, so that is widened."""
        common = self.common
        if common.prior and common.prior.bounds == (common.support.lower, common.support.upper):
            return common
        wide = {
            "natural": Prior("Normal", {"mu": common.median, "sigma": 1.0}),
            "log": Prior("LogNormal", {"mu": math.log(abs(common.median) or 1), "sigma": 1.0}),
        }
        flat = Prior("Beta", {"alpha": 1.0, "beta": 1.0}, stretched=common.support is CORRELATION)
        return replace(common, prior=wide.get(self.scale, flat))


@dataclass(frozen=True)
class PooledEffect(Parameter):
    """One of many that are normal around 0, such as an observer's. Its own prior serves only as a rough range."""

    pooled: Pooled | None = None

    @classmethod
    def of(cls, name: str, sd: Parameter) -> "PooledEffect":
        around = Pooled(fixed(name.rpartition(":")[0] + "]", 0.0), sd)
        return cls(name, REAL, Prior("Normal", {"mu": 0.0, "sigma": 1.0}), 0.0, pooled=around)


@dataclass(frozen=True)
class PooledStart:
    """The log of each site's first number is normal around that of `median`. It is a state, so it adds no parameter."""

    median: Parameter
    sd: Parameter

    @classmethod
    def declared(cls, spec: Mapping[str, Any]) -> "PooledStart | None":
        if INITIAL not in (pooled := _pooled(section(spec.get("sites"), "sites"))):
            return None
        if spec["model"] == "structured" and spec.get(INITIAL):
            raise InputError("sites.pooled estimates the first numbers, which [initial] states. Remove one of them.")
        sd = parse_parameter(f"site_sd[{INITIAL}]", pooled[INITIAL], SCALE, f"sites.pooled.{INITIAL}", _INITIAL_SD)
        return cls(fixed(INITIAL, 1.0), sd)

    def around(self, usual: float) -> "PooledStart":
        default = {"dist": "LogNormal", "mu": math.log(usual), "sigma": 3}
        return replace(self, median=parse_parameter(INITIAL, None, POSITIVE, INITIAL, default))

    @property
    def parameters(self) -> list[Parameter]:
        return [self.median, self.sd]

    @property
    def sentence(self) -> str:
        return (
            f"The sites' first numbers were lognormal, with the median {INITIAL} and the log-scale sd {self.sd.name}."
        )


@dataclass(frozen=True)
class Sites:
    by: tuple[str, ...]  # the columns that together name a site
    own: tuple[str, ...]  # parameters, by their rows in a summary
    spreads: Mapping[str, Parameter]  # the sd between sites of each pooled parameter
    sums: Mapping[str, tuple[str, ...]]
    weights: str | Mapping[str, float] | None = None  # in totals and sums: a column of the census, or by site

    def pooled(self, common: Parameter) -> Pooled:
        return Pooled(common, self.spreads[as_stated(common.name)])

    def sharing(self, names: Collection[str]) -> "Sites":
        """With those parameters the same at all sites."""
        spreads = {name: sd for name, sd in self.spreads.items() if name not in names}
        return replace(self, own=tuple(name for name in self.own if name not in names), spreads=spreads)

    @property
    def outline(self) -> list[str]:
        kinds = {"own": self.own, "pooled": self.spreads, "sums": self.sums}
        listed = [f"{kind}: {', '.join(names)}" for kind, names in kinds.items() if names]
        return ["; ".join([f"Sites by {' and '.join(self.by)}", *listed])]


NO_SITES = Sites((), (), {}, {})


def _short(name: str) -> str:
    return name[5:-1] if name.startswith("rate[") else name


def _listed(value: Any, where: str) -> list[Any]:
    if isinstance(value, Mapping) or not isinstance(value, list | tuple | str):
        raise InputError(f'{where} must be a list of names, as in ["a", "b"], not {value!r}.')
    return [value] if isinstance(value, str) else list(value)


def _pooled(given: Mapping[str, Any]) -> dict[str, Any]:
    pooled = given.get("pooled", {})
    return (
        dict(pooled) if isinstance(pooled, Mapping) else {str(name): None for name in _listed(pooled, "sites.pooled")}
    )


def parse_weights(spec: Mapping[str, Any]) -> str | dict[str, float] | None:
    weights = section(spec.get("sites"), "sites").get("weights")
    if isinstance(weights, Mapping):
        return {label(site): number(x, f"sites.weights.{site}", 1e-12) for site, x in weights.items()}
    if not isinstance(weights, str | None):
        raise InputError('sites.weights names a column of the census, as in "area", or is a table of numbers by site.')
    return weights


def _sums(spec: Any) -> dict[str, tuple[str, ...]]:
    sums = {}
    for name, members in section(spec, "sites.sums").items():
        sites = sums[name] = tuple(map(label, _listed(members, f"sites.sums.{name}")))
        if folded(name) in ("", TOTAL):
            raise InputError(
                f'sites.sums: "{name}" cannot name a sum, since the total is given anyway. Choose another.'
            )
        if not sites or len(set(map(folded, sites))) < len(sites):
            raise InputError(f"sites.sums.{name} must list at least one site, and none twice.")
    return sums


def parse_sites(spec: Mapping[str, Any], parameters: Sequence[Parameter]) -> Sites | None:
    """From a whole model file. None if it has one population."""
    noises = {f"environment.{name}": keys for name, keys in section(spec.get("environment"), "environment").items()}
    if "sites" not in spec:
        for where, keys in (noises | {"dynamics": spec.get("dynamics", {})}).items():
            if "synchrony" in keys:
                raise InputError(
                    f"{where}.synchrony is between sites, and this model has no [sites]. Add or remove one."
                )
        return None
    given = section(spec["sites"], "sites", ("by", "own", "pooled", "sums", "weights"))
    by = tuple(by) if isinstance(by := given.get("by"), list) else (by,)
    if not by or not all(isinstance(name, str) and name.strip() for name in by):
        raise InputError('sites.by must name the column that has the site, or be "columns" if each site has its own.')
    known = {_short(parameter.name): parameter for parameter in parameters}
    known |= {parameter.name: parameter for parameter in parameters}
    own = [known[choice(name, known, "sites.own")] for name in _listed(given.get("own", []), "sites.own")]
    pooled = {name: sd for name, sd in _pooled(given).items() if name != INITIAL}
    common = [known[choice(name, known, "sites.pooled")] for name in pooled]
    names = [parameter.name for parameter in (*own, *common)]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f'sites: "{_short(name)}" is listed twice. A parameter is shared, own or pooled.')
    for parameter in (parameter for parameter in (*own, *common) if parameter.prior is None):
        raise InputError(
            f'sites: "{_short(parameter.name)}" is fixed at {parameter.median:g}, so it is the same at every site. '
            "Give it a prior, or leave it out of own and pooled."
        )
    spreads = {
        x.name: parse_parameter(f"site_sd[{_short(x.name)}]", sd, SCALE, f"sites.pooled.{name}", DEFAULT_SITE_SD)
        for x, (name, sd) in zip(common, pooled.items(), strict=True)
    }
    return Sites(by, tuple(parameter.name for parameter in own), spreads, _sums(given.get("sums")), parse_weights(spec))
