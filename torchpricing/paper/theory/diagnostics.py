"""Follow the paper's constants and bounds along a run on a simulated market."""

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import logger
from torchpricing.markets import Market
from torchpricing.paper import PaperGLM, Replay
from torchpricing.paper.theory import information
from torchpricing.paper.theory.bounds import error_bound, exploration_error_bound, exploration_margin
from torchpricing.paper.theory.truth import customer_grid, reward_constants, true_theta

_CUSTOMERS = 4096


def market_kernel_constants(agent: Agent, market: Market) -> information.KernelConstants:
    """Estimate ρ_H and C_H for the agent's present exploration kernel, on the market's customers."""
    people = market.sample_customers(_CUSTOMERS)
    return information.kernel_constants(agent, people.x, people.cost)


class Diagnostics:
    """The paper's constants and bounds for an agent on a simulated market.

    Building it measures the constants once, and logs a warning for each of the paper's assumptions that
    fails. It never changes the agent.

    Args:
        agent: An agent with the paper's estimator, as `experiment=paper` builds it.
        market: The market that the agent serves.
        delta: The confidence parameter δ of the bounds.

    Attributes:
        theta_star: The true parameters θ* [d], or None where the model cannot express the market.
        kernel: The exploration kernel's constants ρ_H and C_H.
        reward: The reward's constants L_a, γ_a and L_θ.

    Raises:
        ValueError: If the agent does not use the paper's estimator, or differs from the market in its number
            of features or products.
    """

    def __init__(self, agent: Agent, market: Market, delta: float = 0.05) -> None:
        self.agent, self.model, self.delta = agent, information.paper_model(agent), delta
        self.theta_star = true_theta(agent, market)
        self.kernel = market_kernel_constants(agent, market)
        self.reward = reward_constants(agent, market)
        for reason in self._failures(market):
            logger.warning("The paper's bounds are not guaranteed here: %s.", reason)

    def values(self) -> dict[str, float]:
        """Evaluate the bounds after the trials that the agent has observed so far.

        Returns:
            The constants, the bounds and the actual error of θ, by name. Entries that need θ* are left out if
            there is none, and those of Theorem 2.3 are left out before the first trial.

        Raises:
            ValueError: If `delta` is outside the range that a bound allows.
        """
        agent, (rho_h, c_h), trials = self.agent, self.kernel, self.agent.n_observed
        total = information.total_information(agent)
        explored = sum(min(1.0, agent.schedule(t)) for t in range(1, trials + 1))
        values = self.kernel._asdict() | self.reward._asdict()
        values["theorem_scale"] = self.kernel.theorem_scale
        values["least_information"] = float(np.linalg.eigvalsh(total)[0])
        values["epsilon_sum"] = explored
        if isinstance(agent.policy, Replay) and len(agent.policy.steps):
            values["eta_times_l_a"] = float(agent.policy.steps[-1, 0]) * self.reward.l_a
        if trials:
            margin = exploration_margin(explored, trials, len(total), rho_h, c_h, self.delta)
            values |= {"exploration_margin": margin, "exploration_bound_void": float(margin <= 0)}
        if (star := self.theta_star) is not None:
            values["theta_error"] = float(np.linalg.norm(self.model.theta.cpu().numpy() - star))
            values["error_bound"] = error_bound(total, star, self.delta)
            if trials:
                bound = exploration_error_bound(explored, trials, star, rho_h, c_h, self.delta)
                values["exploration_error_bound"] = bound
        return values

    def _failures(self, market: Market) -> list[str]:
        """List the reasons why the paper's assumptions do not hold for this agent and market."""
        model = self.model
        reasons = [model.caveat] if model.caveat else []
        if self.theta_star is None:
            reasons.append("no θ makes the model equal to the market's demand")
        elif isinstance(model, PaperGLM):
            _, x, _, price = customer_grid(self.agent, market, 256, 8)
            w, loss = model.curve_at(x, x.new_tensor(self.theta_star))(price), model.compatible_loss
            if not loss.contains(w).all():
                reasons.append(
                    f"the true w runs from {w.min():.3g} to {w.max():.3g}, beyond "
                    f"estimator.bounds=[{loss.low:g},{loss.high:g}], which biases θ"
                )
        return reasons
