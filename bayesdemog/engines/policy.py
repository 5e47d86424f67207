"""The numbers by which a fit chooses its sampler's steps. docs/diagnostics.md tells the steps in order."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # How many draws. Time and memory go with the states, so large models keep fewer by default.
    states_in_full: int = 1500  # years times a site's states, up to which all the default draws are made
    least_share: float = 0.5  # of them. With fewer, chance alone would lift the largest of many R-hats past its limit.
    most_lengthening: int = 20  # times the default draws, which bounds the memory

    # Warm-up.
    tuning_a_dimension: int = 20  # draws that the metric needs for each number in the position
    draws_a_feature: int = 3  # around the mode: enough to regress the first reference on its features
    windows: tuple[float, ...] = (0.06, 0.16, 0.4, 0.85, 1)  # their ends. The last sets the step size alone.

    # The moves of one draw.
    most_trajectories: int = 4  # of NUTS. Beyond that, weighing is a small part of the cost, and thinning saves little.
    trajectories_when_held: int = 3  # after which a chain has forgotten the last values of a first stage
    least_acceptance: float = 0.3  # below it, independence moves gained nothing on the integrated cases
    trajectories_beside_independence: float = 0.3  # which find what the mixture misses
    most_halvings: int = 3  # of the step size, for divergences. What outlasts them is a fault of the posterior.

    # The bridge, which moves the proposal towards the exact posterior.
    trial: int = 1000  # draws, after which the weights of a new proposal can first be judged
    enough: float = 0.6  # the effective share of draws from which no step could repay the draws that it discards
    worthwhile: float = 0.85  # a step is taken if the error that it can remove leaves a smaller share than this
    steps_on_trust: int = 2  # for several sites. The first draws miss the tails, which those after one step reach.
    stretch: float = 1.5  # over √dimensions: by this share a step looks further than the chains went
    most_bridge_steps: int = 6  # each is asked to gain more than the last, so this is seldom reached
    most_training_draws: int = 4000  # for the correction, whose fit would otherwise cost more than the draws

    # The particle filter.
    noise_draws: int = 150  # at which it is run twice, to measure its noise within about a tenth
    grace_seconds: float = 5.0  # for weighing the warm-up, if that is all that the time limit leaves


POLICY = Policy()
