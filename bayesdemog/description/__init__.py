"""The immutable description of a population: life cycle, priors, environment, density, observation."""
