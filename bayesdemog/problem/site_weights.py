"""What each site counts for in totals and sums, as when sites stand for strata of different areas."""

from bayesdemog.description.sites import Sites
from bayesdemog.errors import InputError, quoted, suggestion
from bayesdemog.tables.data import SITE, Data, refuse_rows
from bayesdemog.tables.described import column_key


def site_weights(plan: Sites, data: Data) -> dict[str, float]:
    """Empty if none are stated."""
    if (weights := plan.weights) is None:
        return {}
    if isinstance(weights, str):
        if "census" not in data.tables:
            raise InputError("sites.weights names a column of the census, and there is none. Give them by site.")
        cells = data.tables["census"].rename(columns={column_key(weights): "weight", SITE: "site"})
        first = cells.groupby("site")["weight"].transform("first")
        refuse_rows(cells, cells["weight"] <= 0, 'the weight of "{site}" is {weight:g}, and must be above 0.')
        refuse_rows(cells, cells["weight"] != first, 'the weight of "{site}" changes to {weight:g}. A site has one.')
        weights = dict(zip(cells["site"], first, strict=True))
    for site in (site for site in weights if site not in data.sites):
        raise InputError(f'sites.weights: the data have no site "{site}". {suggestion(site, data.sites)}')
    if lacking := [site for site in data.sites if site not in weights]:
        raise InputError(f"sites.weights has none for {quoted(lacking)}. Every site needs one.")
    return dict(weights)
