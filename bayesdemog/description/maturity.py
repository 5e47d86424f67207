"""Which classes the Red List counts as mature."""

import json

from bayesdemog.description.life_cycle import reach
from bayesdemog.description.population import Population
from bayesdemog.description.stage import rate_names
from bayesdemog.errors import InputError, quoted


def mature_and_doubtful(population: Population) -> tuple[list[str], list[str]]:
    """Those that are surely mature, and those of which the life cycle cannot say.

    Unless they are declared, the first breed, or can be entered by a breeder that comes back. The second never lead to
    breeding, as males do not. The rest have yet to breed.
    """
    stages, classes = population.stages, population.classes
    if population.life_cycle.mature or len(classes) == 1:
        return list(population.life_cycle.mature or classes), []
    zero = {name for name, rate in population.rates.items() if rate.parameter.is_zero}
    breeders = [j for j, stage in enumerate(stages) if stage.breeds and zero.isdisjoint(rate_names(stage.fecundity))]
    moves = [(i, j) for j, stage in enumerate(stages) for i in stage.to]
    after, before = reach(moves, breeders), reach(moves, breeders, backwards=True)
    return [classes[j] for j in sorted(after & before)], [name for j, name in enumerate(classes) if j not in before]


def mature_classes(population: Population) -> list[str]:
    mature, doubtful = mature_and_doubtful(population)
    if doubtful:
        listed = json.dumps([name for name in population.classes if name in (*mature, *doubtful)], ensure_ascii=False)
        raise InputError(
            f"Criterion A counts mature animals, and the life cycle does not show whether those in {quoted(doubtful)} "
            "are: adult males would be, but not young males or animals past breeding. List the mature classes in "
            f"[life_cycle], as in mature = {listed}, or give them to fit.reduction as classes."
        )
    return mature
