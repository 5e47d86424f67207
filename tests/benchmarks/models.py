"""Models of any size to time."""

import bayesdemog as bd


def ages(classes: int, size: float) -> bd.StructuredModel:
    """A nearly steady population with `size` animals in its first class."""
    cycle = bd.LifeCycle.leslie(["s"] * classes, [0] + ["f"] * (classes - 1))
    return bd.StructuredModel(
        cycle,
        rates={"s": {"mean": 0.9, "sd": 0.02}, "f": {"mean": 0.112, "sd": 0.02}},
        environment={"year": {"rates": ["s", "f"], "sd": {"lower": 0.1, "upper": 0.3}}},
        observation={"sd": {"lower": 0.05, "upper": 0.2}},
        initial={
            "median": [size * 0.9**age * (1 if age < classes - 1 else 10) for age in range(classes)],
            "log_sd": 0.3,
        },
    )
