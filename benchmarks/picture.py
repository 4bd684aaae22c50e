"""Draw the README's picture: the default agent on the simulated market that no GLM fits.

python benchmarks/picture.py docs/figures/learning.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from torchpricing.config import build_agent, compose
from torchpricing.evaluation import simulate
from torchpricing.runs.simulation import build_market


def main(path: str) -> None:
    cfg = compose(["market=nonlinear"])
    market = build_market(cfg)
    agent = build_agent(cfg, market.n_features, market.price_range, family=market.family)
    customers = market.sample_customers(400)
    best = market.best_price(customers)
    figure = Figure(figsize=(9, 3.1), dpi=100, layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, served in zip(panels, (100, 2000, 20000), strict=True):
        simulate(agent, market, served - agent.n_quoted)
        price = agent.recommend(customers.x, cost=customers.cost)
        lost = (
            1 - market.expected_reward(customers, price).sum() / market.expected_reward(customers, best).sum()
        )
        ends = np.array([best.min(), best.max()])
        axes.plot(ends, ends, "--", color="grey")
        axes.scatter(best, price, s=9, alpha=0.5, linewidths=0)
        axes.set_title(f"after {served:,} customers\n{lost:.1%} of the profit left to gain", fontsize=10)
        axes.set_xlabel("a simulated customer's best price")
    panels[0].set_ylabel("the policy's price")
    figure.savefig(path)


if __name__ == "__main__":
    main(sys.argv[1])
