import sys

from tests.verification.page import run_parts

if __name__ == "__main__":
    passed = run_parts(
        "verification",
        (
            "cases",
            "integrated",
            "calibration",
            "integrated_calibration",
            "seasons",
            "hunted_calibration",
            "hunted_published",
            "defaults",
            "regulated",
            "censuses",
            "censuses_jags",
            "exact_totals",
            "regulation",
            "bayes_factor",
            "risk",
            "headlines",
            "records",
            "detection",
            "comparison",
            "loo",
            "conflict",
            "returns",
            "multistate",
            "sites",
            "sites_published",
            "sites_calibration",
            "pymc_form",
            "browser",
        ),
        "verification.md",
    )
    sys.exit(not passed)
