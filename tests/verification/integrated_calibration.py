"""Calibration with marked animals, immigration, an index and a cull."""

from tests.verification.calibration import calibration
from tests.verification.designs import INTEGRATED_DESIGNS
from tests.verification.page import Section


def run() -> Section:
    method = "The method is that of [Calibration](#calibration). With 60 replicates, coverage is known to about 0.03."
    return calibration("Calibration of integrated models", INTEGRATED_DESIGNS, method)
