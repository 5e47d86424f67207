"""The keys of [recaptures] that say what the codes of a history mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayesdemog.errors import InputError, choice, is_number, names, quoted, section
from bayesdemog.tables.grid.cells import is_missing, label
from bayesdemog.tables.marked.codes import Codes
from bayesdemog.tables.marked.encounters import MET

OFFSPRING, YOUNG = "offspring", -1  # marked before their first census: the word, and the state


def _code(value: Any, where: str) -> str:
    code = label(value) if is_number(value) else value
    if not isinstance(code, str) or code == "0" or is_missing(code) or len(code.replace(",", " ").split()) != 1:
        raise InputError(
            f'{where}: {value!r} cannot be a code. Give a letter, digit or word, such as "B"; 0 and the signs for a '
            "missing value are taken."
        )
    return code.strip()


@dataclass(frozen=True)
class Sightings:
    seen_as: Mapping[str, frozenset[int]] = field(default_factory=dict)  # the states that each code may show
    dead: str | None = None
    unsure: str | None = None

    @classmethod
    def parse(cls, given: Mapping[str, Any], states: Mapping[str, int], where: str) -> "Sightings":
        seen_as = {}
        for code, shown in section(given.get("seen_as"), f"{where}.seen_as").items():
            at = f"{where}.seen_as.{code}"
            listed = names(shown, states, at) if isinstance(shown, list) else [choice(shown, states, at)]
            seen_as[_code(code, f"{where}.seen_as")] = own = frozenset(states[name] for name in listed)
            if (YOUNG in own and len(own) > 1) or any(own & other and own != other for other in seen_as.values()):
                raise InputError(f'{at}: a class can be in the list of one code only, and "offspring" in none.')
        if seen_as and all(len(own) > 1 for own in seen_as.values()):
            raise InputError(f"{where}.seen_as needs a code that shows one class, for animals to be marked in.")
        if ("found_dead" in given) != ("reporting" in given):
            raise InputError(
                f"{where}: found_dead and reporting go together. The first is the code for an animal found dead, and "
                "the second the chance that a death is reported."
            )
        dead, unsure = _code(given["found_dead"], f"{where}.found_dead") if "found_dead" in given else None, None
        if "unsure" in given:
            if len(section(given["unsure"], f"{where}.unsure", ("code", "rate"))) < 2 or not seen_as:
                raise InputError(f'{where}.unsure goes with seen_as, and is written {{ code = "U", rate = "NAME" }}.')
            unsure = _code(given["unsure"]["code"], f"{where}.unsure.code")
        used = [*(seen_as or [MET]), *filter(None, (dead, unsure))]
        if twice := {code for code in used if used.count(code) > 1}:
            raise InputError(f"{where}: the code {quoted(twice)} has two meanings. Give each a code of its own.")
        return cls(seen_as, dead, unsure)

    def code_of(self, j: int) -> str | None:
        """That of an animal whose class is told."""
        return next((code for code, shown in self.seen_as.items() if j in shown), None) if self.seen_as else MET

    @property
    def marked_as(self) -> dict[str, int]:
        return {code: j for code, (j, *others) in self.seen_as.items() if not others and code == self.code_of(j)}

    @property
    def later(self) -> Sequence[str]:
        """The codes that may follow the marking."""
        told = [self.code_of(min(shown)) for shown in self.seen_as.values() if YOUNG not in shown]
        return list(dict.fromkeys(filter(None, [*(told if self.seen_as else [MET]), self.unsure, self.dead])))

    @property
    def codes(self) -> Codes:
        meanings = {code: self.code_of(min(shown)) or code for code, shown in self.seen_as.items()}
        meanings |= {code: code for code in self.later}
        certain = frozenset(self.marked_as)
        return Codes(meanings, certain or frozenset([MET]), frozenset(self.later), certain, self.dead, self.unsure)
