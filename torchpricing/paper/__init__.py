"""Everything that exists only to follow the paper to the letter: its losses, exact policies and schedule.

Its constants and bounds are in `torchpricing.paper.theory`.
"""

from torchpricing.paper.glm import PaperGLM
from torchpricing.paper.least_squares import LeastSquares
from torchpricing.paper.model import PaperModel
from torchpricing.paper.policies import Replay, TabularPolicy
from torchpricing.paper.schedule import RootLog

__all__ = ["LeastSquares", "PaperGLM", "PaperModel", "Replay", "RootLog", "TabularPolicy"]
