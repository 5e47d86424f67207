"""Calibration with seasons, formulas and a reported bag."""

from tests.verification.calibration import calibration
from tests.verification.designs import HUNTED_DESIGNS
from tests.verification.page import Section


def run() -> Section:
    method = "The method is that of [Calibration](#calibration). With 100 replicates, coverage is known to about 0.02."
    return calibration("Calibration of hunted populations", HUNTED_DESIGNS, method)
