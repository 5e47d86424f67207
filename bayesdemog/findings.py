"""What a fit has to say about its data and its model."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesdemog.errors import quoted

WARNING = "Warning: "


class Finding(str):
    """A sentence for the user. Code asks its fields, and never reads the sentence. A plain string is a remark."""

    text: str
    is_warning: bool  # whether it bears on the use of the results
    kind: str
    subject: str  # such as a data set
    sites: tuple[str, ...]  # those that it is about, unless that is all

    @classmethod
    def of(
        cls, text: str, is_warning: bool = False, kind: str = "", subject: str = "", sites: Sequence[str] = ()
    ) -> "Finding":
        found = cls(f"{WARNING if is_warning else ''}{f'At {quoted(sites)}: ' if sites else ''}{text}")
        vars(found).update(text=str(text), is_warning=is_warning, kind=kind, subject=subject, sites=tuple(sites))
        return found


def warning(text: str, kind: str = "", subject: str = "") -> str:
    return Finding.of(text, True, kind, subject)


def finding(note: str) -> Finding:
    return note if isinstance(note, Finding) else Finding.of(note)


def fields(note: str) -> dict[str, Any]:
    """The arguments of `Finding.of` that give it again."""
    return dict(vars(finding(note)))


def over_sites(by_site: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once, with the sites that it is about unless that is all of them."""
    sites: dict[str, list[str]] = {}
    for site, notes in by_site.items():
        for note in dict.fromkeys(notes):
            sites.setdefault(note, []).append(site)
    about = {note: dict[str, Any](fields(note), sites=own) for note, own in sites.items() if len(own) < len(by_site)}
    return [Finding.of(**about[note]) if note in about else note for note in sites]


def chance(probability: float) -> str:
    return "under 1%" if probability < 0.01 else "over 99%" if probability > 0.99 else f"{probability:.0%}"
