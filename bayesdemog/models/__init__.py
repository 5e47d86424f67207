"""The three public model classes and their files. They only join the layers beneath."""

from bayesdemog.models.one_dimensional import AutoregressiveModel, ReproductiveValueModel
from bayesdemog.models.structured import StructuredModel

__all__ = ["AutoregressiveModel", "ReproductiveValueModel", "StructuredModel"]
