"""MARK's live-dead format: two digits a year, for marked or seen alive, and then for found dead before the next."""

import numpy as np

from bayesdemog.errors import InputError, flag
from bayesdemog.expression import Array
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.marked.codes import FOREIGN, MISSED, Codes

_MANY = 10  # animals seen again on odd occasions, of which some would also be seen on an even one before


def _look_paired(seen: Array, animals: Array, of_dead: bool) -> bool:
    """Animals are marked in first places, and none is met again after a second place."""
    first = seen.argmax(axis=1)[seen.any(axis=1)]
    if seen.shape[1] % 2 or seen.shape[1] < 4 or not len(first) or np.mean(first % 2 == 0) <= 0.9:
        return False
    if (np.cumsum(seen[:, ::-1], axis=1)[:, ::-1][:, 1::2] * seen[:, 1::2] > 1).any():
        return False
    seen_alive = seen[:, 2::2].any(axis=1)
    return len(set(first)) > 1 or bool(animals @ seen_alive >= _MANY) or (of_dead and not seen_alive.any())


def are_paired(table: Table, seen: Array, animals: Array, of_dead: bool, has_dead: bool) -> bool:
    """`of_dead` is for a table of recoveries alone, and `has_dead` for any that may hold some."""
    where = f"data.{table.what}.live_dead"
    if not {"live_dead", "occasions"} & set(table.options) and _look_paired(seen, np.abs(animals), of_dead):
        remedy = (
            "If they are, set live_dead = true."
            if has_dead
            else "Known fates go in a survival table of year, at_risk and survived; live and dead encounters need "
            "found_dead."
        )
        table.fail(
            0,
            "every animal is marked on an odd occasion, and none is met after an even one, so these look like MARK's "
            f"live-dead pairs (LDLD). {remedy} Set live_dead = false if each digit is a year.",
        )
    if not flag(table.options.get("live_dead", False), where):
        return False
    if not has_dead or seen.shape[1] % 2:
        raise InputError(
            f"{where}: live-dead pairs have two places for each year, and are read as [recoveries], or as [recaptures] "
            "with found_dead. Known fates go in a survival table of year, at_risk and survived."
        )
    return True


def live_and_dead(table: Table, written: Array, encounters: Array, codes: Codes) -> tuple[Array, Array]:
    """The live places and the dead ones, each dated as a history is: a death by the occasion that ends its step."""
    assert codes.dead is not None
    if "occasions" in table.options:
        raise InputError(f"data.{table.what}.occasions cannot go with live-dead pairs, which are a year each.")
    alive, after = encounters[:, ::2], written[:, 1::2]
    table.refuse(
        codes.among(alive, codes.dead).any(axis=1) | (after == "2").any(axis=1),
        "this live-dead pair has a death in its first place, or a 2 for a live sighting in its second. Sightings "
        "between occasions (Barker's model) are not fitted.",
    )
    dead = np.select([np.isin(after, ("1", codes.dead)), after == "0", after == "."], [1, 0, MISSED], FOREIGN)
    table.refuse((dead == FOREIGN).any(axis=1), "the second place of a live-dead pair is 1 for a death, or else 0.")
    dead = np.where(dead > 0, codes.numbers[codes.dead], dead)
    alive, dead = np.pad(alive, ((0, 0), (0, 1)), constant_values=MISSED), np.pad(dead, ((0, 0), (1, 0)))
    table.refuse(((alive > 0) & (dead > 0)).any(axis=1), "this animal is seen after it was found dead.")
    return alive, dead


def without_pairs(table: Table, codes: Array) -> Array:
    """A history of marking and recovery, which is one occasion longer than there are pairs."""
    alive, dead = codes[:, ::2] > 0, codes[:, 1::2]
    table.refuse(
        (alive.sum(axis=1) > 1) | (codes == 2).any(axis=1),
        "this live-dead pair has a live recapture, or a 2 for a live sighting. Live and dead encounters together "
        "go in [recaptures], with found_dead; sightings between occasions (Barker's model) are not fitted.",
    )
    table.refuse(((dead > 0) & (np.cumsum(alive, axis=1) == 0)).any(axis=1), "this is a recovery before marking.")
    history = np.pad(np.where(dead > 0, 2, dead), ((0, 0), (1, 0)))
    history[:, :-1][alive] = 1
    return history
