import numpy as np
import pytest

import bayesdemog as bd
from tests.support import QUICK, ROOT, series

# 5% a year up to 2010 and down after it, but for one very bad year.
PEAKED = 1e6 * np.exp(-0.05 * np.abs(np.arange(2000, 2016) - 2010)) * np.where(np.arange(2000, 2016) == 2003, 0.5, 1)


@pytest.fixture
def stored():
    """Of two classes, each counted. Loaded anew, so nothing has been run on it."""
    return bd.load_fit(ROOT / "tests" / "stored" / "simulated_format_4.nc")


@pytest.fixture(scope="session")
def peaked():
    """Exact counts, from which the future falls by 5% a year on average."""
    model = bd.ReproductiveValueModel(
        dynamics={"s": -0.05, "sd": 0.2, "autocorrelation": 0}, observation={"error": "exact"}
    )
    return model.fit(series(np.rint(PEAKED)), **QUICK | {"draws": 50})
