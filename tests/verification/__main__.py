import sys

from tests.verification.page import run_parts

USUAL = ("statistics", "cases", "censuses", "risk", "bayes_factor", "loo", "sites", "exact_totals")
# These take hours, or need R, JAGS or Chromium.
FURTHER = (
    "calibration", "integrated_calibration", "hunted_calibration", "sites_calibration", "defaults", "regulated",
    "regulation", "headlines", "records", "detection", "comparison", "conflict", "returns", "pymc_form", "integrated",
    "seasons", "hunted_published", "censuses_jags", "multistate", "sites_published", "hard_fits", "browser",
)  # fmt: skip

if __name__ == "__main__":
    sys.exit(not run_parts("verification", USUAL, FURTHER))
