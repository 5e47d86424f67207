"""The machinery of a fit, for any `StateSpace`. `inference.pipeline` decides how it is used."""
