"""The forecasts that also need the fitted past."""

from abc import abstractmethod
from collections.abc import Sequence

import pandas as pd

from bayesdemog.errors import flag
from bayesdemog.expression import Array
from bayesdemog.results.reduction import reduction
from bayesdemog.simulation.forecasts import Forecasts, checked_scenario
from bayesdemog.simulation.scenario import Scenario


class Assessments(Forecasts):
    @property
    @abstractmethod
    def _years(self) -> Array: ...

    def reduction(
        self,
        generation_time: float | None = None,
        *,
        classes: Sequence[str] | None = None,
        ceased: bool = False,
        year: int | None = None,
        moving_window: bool = False,
        smooth: bool = False,
        scenario: Scenario | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Red List criterion A: the past and projected change over the longer of 10 years and 3 generations.

        Args:
            generation_time: The generation length, in years. By default each draw has its own, the mean age of a
                cohort's parents, which needs a life cycle or life history.
            classes: Those that count as mature; by default the life cycle's `mature`.
            ceased: Whether the causes are reversible, understood and have ceased. The past is then held to the
                thresholds of A1.
            year: That of the assessment; by default the data's last.
            moving_window: Add the period `"moving"` (A4): the window of past and future with the greatest median
                reduction.
            smooth: Take the median of three years at each end of a period.
            scenario: A change to the future; by default none.
            seed: For the projection; by default the fit's own.

        Returns:
            By `period` and `category`, the least reduction (`threshold`), the `probability` of that category, and that
                of `at_least` it. Each period has its `start`, `end` and `years`, the median `change` as a share with
                its 95% interval (`lower`, `upper`), and the share of draws `extrapolated` to before the data.

        Examples:
            >>> table = fit.reduction()
            >>> threatened = table.loc[("past", "Vulnerable"), "at_least"]

        References:
            IUCN (2012). IUCN Red List Categories and Criteria: Version 3.1. Second edition.
        """
        options = flag(ceased, "ceased"), checked_scenario(scenario), self._forecast_seed(seed)
        given = self._years, self._projection(options[2]), generation_time, classes
        table = reduction(*given, *options, year=year, moving_window=moving_window, smooth=smooth)
        self._record(table.attrs["method"])
        return table
