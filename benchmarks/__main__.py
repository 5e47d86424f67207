import compileall

from verification.page import ROOT, run_parts

if __name__ == "__main__":
    compileall.compile_dir(ROOT / "bayesdemog", quiet=1)  # as installing does
    run_parts(
        "benchmarks",
        (
            "simple", "commands", "jags", "integrated", "stan", "tmb", "scaling", "awkward", "multistate", "sites",
            "loo", "pymc_form", "hot_loops",
        ),
        "speed.md",
    )  # fmt: skip
