from verification.page import run_parts

if __name__ == "__main__":
    run_parts(
        "benchmarks",
        ("jags", "stan", "integrated", "multistate", "sites", "commands", "scaling", "awkward", "loo", "pymc_form"),
        "speed.md",
    )
