"""MARK's live-dead format: two digits a year, for marked or seen alive, and then for found dead before the next."""

import numpy as np

from bayesdemog.errors import InputError, flag
from bayesdemog.expression import Array
from bayesdemog.tables.layout.table import Table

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


def without_pairs(table: Table, codes: Array, animals: Array, of_dead: bool) -> Array:
    """A history of marking and recovery, which is one occasion longer than there are pairs."""
    where = f"data.{table.what}.live_dead"
    if not {"live_dead", "occasions"} & set(table.options) and _look_paired(codes > 0, np.abs(animals), of_dead):
        remedy = (
            "If they are, set live_dead = true."
            if of_dead
            else "Known fates go in a survival table of year, at_risk and survived, and the dead in [recoveries]."
        )
        table.fail(
            0,
            "every animal is marked on an odd occasion, and none is met after an even one, so these look like MARK's "
            f"live-dead pairs (LDLD). {remedy} Set live_dead = false if each digit is a year.",
        )
    if not flag(table.options.get("live_dead", False), where):
        return codes
    if not of_dead or codes.shape[1] % 2:
        raise InputError(
            f"{where}: live-dead pairs are read only as [recoveries], with two digits for each year. Known fates go "
            "in a survival table of year, at_risk and survived."
        )
    alive, dead = codes[:, ::2] > 0, codes[:, 1::2]
    table.refuse(
        (alive.sum(axis=1) > 1) | (codes == 2).any(axis=1),
        "this live-dead pair has a live recapture, or a 2 for a live sighting. Joint live and dead encounters are not "
        "fitted; keep the marking and the recovery alone.",
    )
    table.refuse(((dead > 0) & (np.cumsum(alive, axis=1) == 0)).any(axis=1), "this is a recovery before marking.")
    history = np.pad(np.where(dead > 0, 2, dead), ((0, 0), (1, 0)))
    history[:, :-1][alive] = 1
    return history
