import compileall

from bayesdemog.inference.first_use import load_kernels
from bayesdemog.machine import cores_to_use
from tests.verification.page import ROOT, run_parts

if __name__ == "__main__":
    compileall.compile_dir(ROOT / "bayesdemog", quiet=1)  # as installing does
    load_kernels(cores_to_use(None))  # or whichever part came first would time the compiler
    run_parts(
        "benchmarks",
        (
            "simple", "commands", "jags", "integrated", "stan", "tmb", "scaling", "awkward", "multistate", "sites",
            "hard_fits", "scheme", "loo", "pymc_form", "hot_loops",
        ),
    )  # fmt: skip
