"""Numbers of young, as fecundity tables and individual records give them."""

from typing import Any

import numpy as np

from bayesdemog.errors import InputError, number
from bayesdemog.tables.layout.table import Table


def offspring_columns(table: Table) -> dict[str, Any]:
    """Young as counted, the ordered pairs among them, and the share that are of the modelled sex."""
    given = table.options.get("female_share")
    share = 1.0 if given is None else number(given, f"data.{table.what}.female_share", 0.01, 1)
    young = table.whole_numbers("offspring")
    if "unsexed" not in table.roles:
        return {"offspring": young, "pairs": young * (young - 1), "share": share}
    if given is None:
        raise InputError(f"data.{table.what}: unsexed young need female_share, the share that are female.")
    unsexed = np.nan_to_num(table.whole_numbers("unsexed"))
    expected = young + share * unsexed
    return {"offspring": expected, "pairs": expected**2 - young - share**2 * unsexed, "share": 1.0}
