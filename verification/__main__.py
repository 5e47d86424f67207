from verification.page import run_parts

if __name__ == "__main__":
    run_parts(
        "verification",
        ("cases", "calibration", "defaults", "regulation", "records", "detection", "comparison", "loo", "pymc_form"),
        "verification.md",
    )
