"""What the words of a header say about the numbers under it."""

import math
import re
from dataclasses import dataclass
from typing import Any

from bayesdemog.tables.cells import label


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SIZE = _vocabulary(
    "count counts counted abundance abund abun estimate estimates estimated est hat nhat pop population popsize "
    "popest popn size total tot census animals individuals birds pairs antal anzahl bestand effectif"
)
_INDEX = _vocabulary("index indices idx indice density densities dens cpue npue spue bpue relative biomass")
_MEASUREMENTS = _vocabulary(
    "snow snowfall snowdepth rain rainfall precip precipitation temp temperature tmin tmax tmean weather wind frost "
    "ice nao enso soi pdo sst ndvi drought severity depth cm mm mast food prey flow salinity "
    "effort hours days km transects visits routes sites plots traps trapnights surveys observers sample samples area "
    "harvest harvested cull culled catch bag removed mass weight length group lat lon latitude longitude "
    "se sd cv var variance error lower upper low high lcl ucl lci uci lwr upr ci cl min max"
)
_REMARKS = _vocabulary(
    "note notes comment comments remark remarks source reference observers method quality period phase event status "
    "weather conditions"
)
_POPULATIONS = _vocabulary(
    "herd flock pack pod troop clan island subpopulation subpop stock unit lake river park reserve refuge district "
    "county country zone locality station transect route"
)
_LIFE_STAGES = _vocabulary(
    "age ages class stage egg eggs chick chicks fledgling fledglings young yoy calf calves lamb lambs kid kids fawn "
    "fawns cub cubs pup pups foal foals newborn newborns juv juvs juvenile juveniles imm immature immatures yearling "
    "yearlings subadult subadults ad ads adult adults old breeder breeders nonbreeder nonbreeders male males female "
    "females cow cows bull bulls ewe ewes ram rams hind hinds stag stags seedling seedlings"
)
_LOGARITHM = re.compile(
    r"\b(?P<word>natural log(?:arithm)?|log(?:arithm)?(?: base)? (?:10|2|e)\b|log 1 p|logarithm|logged|loge|logs|log"
    r"|ln|lg)(?:\b|(?=(?:n|count|counts|abundance|pop|index|density)\b))"
)
_BASES = {"natural": math.e, "ln": math.e, "loge": math.e, "e": math.e, "p": math.e, "lg": 10, "10": 10, "2": 2}


def words(header: Any) -> list[str]:
    """ "log10AdultCount" is log, 10, adult, count."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label(header)).casefold())


def names_an_index(header: str) -> bool:
    per_unit = re.search(r"\bper (?!year|yr|annum|season)", " ".join(words(header))) or re.search(
        r"/\s*(\d|km|ha\b|m2|m²|h\b|hr|hour|day|trap|transect|route|tow|net)", header.casefold()
    )
    return bool(per_unit or _INDEX.intersection(words(header)))


def names_a_measurement(header: str) -> bool:
    """Weather, effort, harvest or uncertainty: numbers that are kept beside counts."""
    return bool(_MEASUREMENTS.intersection(words(header)))


def names_a_population_size(header: str) -> bool:
    return bool(_SIZE.intersection(words(header))) and not names_a_measurement(header)


def names_a_remark(header: str) -> bool:
    return bool(_REMARKS.intersection(words(header)))


def names_populations(header: str) -> bool:
    return bool(_POPULATIONS.intersection(words(header)))


def names_a_life_stage(header: str) -> bool:
    return bool(_LIFE_STAGES.intersection(words(header))) and not names_a_measurement(header)


@dataclass(frozen=True)
class Logarithm:
    base: float | None  # None: the header does not say
    offset: float  # as in ln(count + 1)
    of: str  # the rest of the header


def logarithm_in(header: str) -> Logarithm | None:
    text = " ".join(words(header))
    if not (found := _LOGARITHM.search(text)):
        return None
    base = next((_BASES[word] for word in found["word"].split() if word in _BASES), None)
    added = re.search(r"\+\s*(\d*\.?\d+)\s*\)?$", header)
    rest = (text[: found.start()] + text[found.end() :]).split()
    rest = rest[: len(rest) - len(words(added[1]))] if added else rest
    return Logarithm(base, float(added[1]) if added else float(found["word"].endswith("1 p")), "_".join(rest))
