"""The rows of a summary in symbols and words, for tables that people read."""

import re

# Symbol in plain text, symbol in LaTeX, and meaning.
QUANTITIES = {
    "lambda": ("λ", r"\lambda", "growth factor of the mean matrix"),
    "lambda_local": ("λ_local", r"\lambda_\mathrm{local}", "λ without immigrants"),
    "r": ("r", "r", "ln λ"),
    "s": ("s", "s", "long-run stochastic growth rate"),
    "s_small_noise": ("s (small noise)", r"s_\mathrm{small}", "s by the formula r - σ²_e/2 + τ/λ"),
    "sigma2_e": ("σ²_e", r"\sigma^2_e", "environmental variance"),
    "sigma2_d": ("σ²_d", r"\sigma^2_d", "demographic variance"),
    "tau": ("τ", r"\tau", "effect of autocorrelation on growth"),
    "tau_over_lambda": ("τ/λ", r"\tau/\lambda", "what autocorrelation adds to s"),
    "D": ("D", "D", "total density dependence"),
    "mu_D": ("μD", r"\mu D", "adult mortality times D"),
    "gamma": ("γ", r"\gamma", "rate of return to equilibrium"),
    "K": ("K", "K", "equilibrium size"),
    "R2": ("R²", "R^2", "share of variance explained"),
}
# Those that lead a report.
MEANINGS = {
    "ln_V": "The population's size, with each animal weighed by its future offspring.",
    "s": "The yearly growth of ln N in the long run. Below zero, the population declines.",
    "tau": "What runs of good or bad years add to growth, through the age structure.",
    "sigma2_e": "The variance of yearly growth from good and bad years. It acts at any size.",
    "sigma2_d": "The variance from chance in single animals' fates. It adds σ²_d/N, so it matters when few are left.",
    "D": "How far growth over a generation falls as ln N rises. At zero there is no regulation.",
}
# By the stem of a row. What stands in its brackets fills the gap.
_WORDS = {
    "ln_V": "ln V in {}, log total reproductive value", "N": "N in {}, number of animals",
    "relative_N": "size in {} over the first", "rate": "rate {}", "environment_sd": "sd of the year effect {}",
    "autocorrelation": "autocorrelation of {}", "correlation": "correlation of {}", "noise_sd": "sd of the noise",
    "observation_sd": "sd of counting error {}", "survey_sd": "sd of counting error, {}", "survey_scale": "scale of {}",
    "density_strength": "strength of density dependence {}", "density_reference": "reference density",
    "D_by_rate": "D through {}", "D_at_reference": "D at the reference density", "K_total": "K, all classes",
    "long_run_variance": "long-run variance of growth", "generation_time": "T, generation time",
    "effect": "effect of {}", "group_sd": "sd of the effects of {}", "site_sd": "sd of {} between sites",
    "synchrony": "synchrony of {}", "past_growth": "mean past growth", "initial": "median first number",
    "coefficient": "coefficient of lag {}", "density_elasticity": "elasticity to density of {}",
    "ln_N": "ln N", "growth": "realised growth",
}  # fmt: skip


def in_words(row: str) -> str:
    """As in "σ²_e, environmental variance". Users' own names stay as they wrote them."""
    if not (found := re.fullmatch(r"(\w+)(?:\[(.*?)])?(?:@(.*))?", row)):
        return row
    stem, inner, place = found.groups("")
    words = _WORDS.get(stem, stem.replace("_", " ") + " {}")
    words = words.replace(" in {}", "") if not inner else words
    text = (
        ", ".join(QUANTITIES[stem][::2])
        if stem in QUANTITIES
        else words.replace("{}", inner.replace(":", ": ")).strip()
    )
    return f"{text} ({place})" if place else text
