"""What the words of a header or label say."""

import math
import re
from dataclasses import dataclass
from typing import Any

from bayesdemog.tables.grid.cells import folded, label

# Earlier names win when a table has several.
SYNONYMS = {
    "year": "year years yr censusyear surveyyear season date surveydate time år jahr année annee año jaar",
    "class": "class ageclass stage stageclass agegroup lifestage category age klass klasse classe",
    "count": "count counts abundance n number numbers pop population populationsize popsize estimate "
    "individuals nobs antal anzahl",
    "se": "se stderr standarderror stderror secount countse",
    "at_risk": "atrisk natrisk marked released",
    "survived": "survived survivors nsurvived surviving alive",
    "mothers": "mothers females nmothers nfemales",
    "offspring": "offspring young recruits noffspring daughters",
    "id": "id animal animalid individual individualid ring tag",
    "age": "age x",
    "survival": "survival surv sx px s p lx l survivorship",
    "birth_year": "birthyear yearofbirth yearborn born cohort yob",
    "death_year": "deathyear yearofdeath yeardied yod",
    "fecundity": "fecundity fec fertility fx mx f m bx b",
    "survey": "survey visit replicate repeat date surveydate month observer",
    "unsexed": "",
    "cv": "cv coefficientofvariation",
    "log_se": "logse selog lnse seln sdlog logsd",
    "lower": "lower lcl lci lwr lowercl lowerci lower95 lcl95 lowerlimit cilower",
    "upper": "upper ucl uci upr uppercl upperci upper95 ucl95 upperlimit ciupper",
    "total": "total classified among outof trials",
    "trials": "trials",
    "events": "events successes",
    "estimate": "estimate mean value rate",
    "history": "ch history capturehistory encounterhistory eh",
    "frequency": "freq frequency s:",
    "effort": "",
    "interval_months": "intervalmonths",
    "never": "never neverseen neverrecaptured neverrecovered notseen notrecaptured notrecovered "
    "neverseenagain notseenagain neverresighted",
    "released": "released nreleased releases marked ringed banded",
}
VAGUE = ("n", "number", "numbers", "nobs", "individuals")  # as often a sample size as what was counted
GROUPINGS = ("site", "sites", "sex", "population", "location", "colony", "region", "species", "area", "plot")


def header_key(header: Any) -> str:
    """A header without a bracketed unit: "Count (pairs)" is a count. What follows E-SURGE's "S:" is a label."""
    return folded(re.sub(r"(?<=\w)\s*[(\[].*[)\]]$|(?<=^S:).*", "", label(header)).lstrip("# ").split("COV:")[-1])


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SIZE = _vocabulary(
    "count counts counted abundance abund abun estimate estimates estimated est hat nhat pop population popsize "
    "popest popn size total tot census animals individuals birds pairs antal anzahl bestand effectif"
)
_INDEX = _vocabulary("index indices idx indice density densities dens cpue npue spue bpue relative biomass")
EFFORT = _vocabulary(
    "effort hours hrs minutes days nights km miles transects visits routes sites plots points stations traps nets "
    "trapnights trapdays surveys surveyed searched covered coverage observers volunteers hunters area distance "
    "duration checklists aufwand"
)
_MEASUREMENTS = EFFORT | _vocabulary(
    "snow snowfall snowdepth rain rainfall precip precipitation temp temperature tmin tmax tmean weather wind frost "
    "ice nao enso soi pdo sst ndvi drought severity depth cm mm mast food prey flow salinity "
    "sample samples ratio ratios proportion prop percent percentage pct share wing tarsus "
    "harvest harvested cull culled catch bag removed mass weight length group lat lon latitude longitude "
    "se sd cv var variance error lower upper low high lcl ucl lci uci lwr upr ci cl min max cumulative"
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
_YEAR = _vocabulary("year years yr yrs jahr år année annee año jaar season winter")
_OTHER_YEARS = _vocabulary("birth born hatch hatched death died cohort first last previous prev next")
SUMS = _vocabulary("total totals tot subtotal subtotals sum sums grandtotal gesamt summe totalt totaal totale")
PERHAPS_SUMS = _vocabulary("all both combined overall pooled statewide alle")
PERIODS = _vocabulary(
    "month months mon mo mth monat mois mes week weeks wk fortnight quarter qtr season period interval day date time "
    "occasion session check saison half trimester semester doy julian yday"
)
SEASONS = _vocabulary("spring summer autumn fall winter wet dry breeding nonbreeding hunting calving rut")
DURATIONS = _vocabulary("interval duration months weeks days")
MEASURES = _vocabulary("parameter param variable measure metric quantity statistic stat indicator rate trait")
QUANTITIES = _vocabulary(
    "survival mortality fecundity pregnancy recruitment productivity ratio lambda growth detection recapture success "
    "abundance population density hunters permits licences licenses tags quota effort days"
)
SHORT_QUANTITIES = {"surv": "survival", "phi": "survival", "fec": "fecundity", "preg": "pregnancy", "mort": "mortality"}
CAUSES = _vocabulary("cause by agent who")
REMOVED = _vocabulary(
    "harvest harvested kill kills killed shot cull culled bag bagged take taken offtake removed removal removals catch "
    "hunted trapped felled abschuss strecke jagdstrecke"
)
RELEASED = _vocabulary("released release releases stocked translocated introduced reintroduced")
MARKED = RELEASED | _vocabulary("marked ringed banded tagged r ri")
MARKS = _vocabulary("ring band tag mark pit chip transponder collar animal individual indiv ind bird specimen")
RECORDS = MARKS | _vocabulary("record nest brood clutch litter carcass")
KINDS_OF_MARK = _vocabulary("metal ear leg wing flipper left right radio gps unique new original marked study")
COLOURS = _vocabulary("colour color")
NUMBERING = _vocabulary("id no nr num number code name")
SHARED_BY_RECORDS = _vocabulary(
    "hunter observer ringer permit licence license mother father female male dam sire pair family territory box plot "
    "site mate partner"
)
SAMPLES = _vocabulary("replicate rep cohort treatment sample study pen batch team")  # of other animals, in one year
EVENTS = _vocabulary("capture captured caught collared birth born death mortality fate")  # in one animal's life
FREQUENCIES = _vocabulary("freq frequency frequencies nind nindiv")
HOW_MANY = FREQUENCIES | _vocabulary("n num number count counts animals individuals inds birds")
WEIGHTS = _vocabulary("weight weights sample samples group")  # a frequency, or a measurement
TRIALS = _vocabulary("broods nests clutches litters pairs females mothers hens attempts territories")
GATHERINGS = TRIALS | _vocabulary("colonies groups packs flocks herds leks fledged occupied")
FATES = _vocabulary("survival surv survive survives")
DEATHS = _vocabulary("died dead deaths mortalities")
DETECTED = _vocabulary("seen detected detection det observed encountered encounter present sighted")
UNMARKED = _vocabulary("unknown unk unread unmarked unringed unbanded untagged")
CENSORED = _vocabulary("censored censor lost")
_TAXA = _vocabulary("species sp spp taxon binomial scientific vernacular commonname aou art espèce")
_QUALIFIERS = _vocabulary("mean average avg total annual index counted n no num number of in c m h air sea water")
_LOGARITHM = re.compile(
    r"\b(?P<word>natural log(?:arithm)?|log(?:arithm)?(?: base)? (?:10|2|e)\b|log 1 p|logarithm|logged|loge|logs|log"
    r"|ln|lg)(?:\b|(?=(?:n|count|counts|abundance|pop|index|density)\b))"
)
_BASES = {"natural": math.e, "ln": math.e, "loge": math.e, "e": math.e, "p": math.e, "lg": 10, "10": 10, "2": 2}


def words(header: Any) -> list[str]:
    """ "log10AdultCount" is log, 10, adult, count."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label(header)).casefold())


def says(text: Any, vocabulary: frozenset[str]) -> bool:
    return not vocabulary.isdisjoint(words(text)) or folded(text) in vocabulary


def names_a_year(header: Any) -> bool:
    """As in SampleYear or sheep.yr. Only its contents can show that a column so named holds years."""
    return (says(header, _YEAR) or folded(header).endswith(("year", "yr"))) and not says(header, _OTHER_YEARS)


def names_a_place(header: str) -> bool:
    return names_populations(header) or not {*GROUPINGS, "group", "region", "wmu", "gmu"}.isdisjoint(words(header))


def names_an_index(header: str) -> bool:
    per_unit = re.search(r"\bper (?!year|yr|annum|season)", " ".join(words(header))) or re.search(
        r"/\s*(\d|km|ha\b|m2|m²|h\b|hr|hour|day|trap|transect|route|tow|net)", header.casefold()
    )
    return bool(per_unit or _INDEX.intersection(words(header)))


def names_effort(header: str) -> bool:
    """As "hours", "time spent" and "transect length" do, and "snow days" and "birds per km" do not."""
    rest = [word for word in words(header) if word not in {*EFFORT, "time", "length"}]
    measured = rest != words(header) and not {"spent", "search", "transect", "route"}.isdisjoint(rest)
    return (says(header, EFFORT) or measured) and "per" not in rest and not names_an_aside(" ".join(rest))


def names_a_multiple(header: str) -> bool:
    """As "count (thousands)" and "harvest x1000" do."""
    return bool(re.search(r"thousands|millions|(?:[x×*]|\bin) ?1[, ]?000|[('’]000|1,?000s", header.casefold()))


def names_a_measurement(header: str) -> bool:
    """Weather, effort, harvest, shares or uncertainty: numbers that are kept beside counts."""
    return says(header, _MEASUREMENTS) or "%" in header


def names_a_population_size(header: str) -> bool:
    return bool(_SIZE.intersection(words(header))) and not names_a_measurement(header)


def names_a_remark(header: str) -> bool:
    return bool(_REMARKS.intersection(words(header)))


def names_populations(header: str) -> bool:
    return bool(_POPULATIONS.intersection(words(header)))


def names_a_taxon(header: str) -> bool:
    return says(header, _TAXA)


def is_only_a_measurement(header: str) -> bool:
    """As "winter_rain" and "Visits" are, and the place "Snow Hill" is not."""
    return names_a_measurement(header) and set(words(header)) <= _MEASUREMENTS | _QUALIFIERS | SEASONS | PERIODS


def is_only_a_remark(header: str) -> bool:
    return bool(words(header)) and set(words(header)) <= _REMARKS


def names_a_life_stage(header: str) -> bool:
    return bool(_LIFE_STAGES.intersection(words(header))) and not names_a_measurement(header)


def names_an_aside(header: str) -> bool:
    """Whatever it says, it is not a number of animals."""
    return names_a_measurement(header) or names_a_remark(header) or names_a_year(header) or says(header, PERIODS)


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
