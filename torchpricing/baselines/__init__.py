"""The methods that the paper argues against, as parts of the same agent."""

from torchpricing.baselines.greedy import Greedy
from torchpricing.baselines.model_free import ModelFreeLearner, NoDemand
from torchpricing.baselines.reinforce import Normal, Reinforce
from torchpricing.baselines.reward_bandit import RewardBandit

__all__ = ["Greedy", "ModelFreeLearner", "NoDemand", "Normal", "Reinforce", "RewardBandit"]
