"""The paper's constants and bounds, as numbers for a given agent and market."""

from torchpricing.paper.theory.bounds import error_bound, exploration_error_bound, exploration_margin
from torchpricing.paper.theory.diagnostics import Diagnostics
from torchpricing.paper.theory.information import KernelConstants, kernel_constants, total_information
from torchpricing.paper.theory.truth import RewardConstants, reward_constants, true_theta

__all__ = ["Diagnostics", "KernelConstants", "RewardConstants", "error_bound"]
__all__ += ["exploration_error_bound", "exploration_margin", "kernel_constants", "reward_constants"]
__all__ += ["total_information", "true_theta"]
