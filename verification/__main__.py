from verification.page import run_parts

if __name__ == "__main__":
    run_parts(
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
            "headlines",
            "records",
            "detection",
            "comparison",
            "loo",
            "conflict",
            "returns",
            "multistate",
            "pymc_form",
            "browser",
        ),
        "verification.md",
    )
