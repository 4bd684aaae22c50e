"""The exploration schedule of the paper's Theorem 2.4."""

import math

from torchpricing.core import number
from torchpricing.schedules import Schedule


class RootLog(Schedule):
    """Theorem 2.4's ε, whose sum over T trials is `scale` × √T ln(dT), or T for as long as that is less.

    Args:
        scale: The factor. The theorem asks for at least 30 C_H / ρ_H.

    Raises:
        ValueError: If `scale` is no number, or is negative.
    """

    def __init__(self, scale: float = 0.5) -> None:
        if isinstance(scale, str) and scale == "theorem":
            raise ValueError(
                "scale=theorem needs a simulated market to measure 30 C_H / ρ_H on; elsewhere give the "
                "number, which is torchpricing.theory.kernel_constants(agent, x).theorem_scale"
            )
        self.scale = number("scale", scale)

    def __call__(self, t: float) -> float:
        return min(1.0, self._total(t) - self._total(max(0.0, t - 1)))

    def _total(self, t: float) -> float:
        return min(t, self.scale * math.sqrt(t) * math.log(max(1.0, self.dimension * t)))
