"""A simulated run: serve the customers, show the progress, save on the way, and write the results."""

import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
from hydra.utils import instantiate
from omegaconf import DictConfig

from torchpricing.agent import Agent
from torchpricing.config import attach_schema, build_agent
from torchpricing.core import number, whole_number
from torchpricing.data import Schema
from torchpricing.evaluation.regret import Simulation, Window
from torchpricing.io.loading import load
from torchpricing.markets import Market
from torchpricing.reporting.monitor import record_window
from torchpricing.reporting.simulation_report import write_simulation_report
from torchpricing.reporting.tensorboard import Board
from torchpricing.runs import console, outputs, theory
from torchpricing.runs.interrupts import deferred_interrupts
from torchpricing.runs.run_config import RUN_CONFIG_FILE, RunConfig, check_resumable

_MOST_WARNINGS = 20
# The run's state is kept under this key of `agent.extras`, so that one atomic file holds agent and run.
_STATE_KEY = "simulation"


def build_market(cfg: DictConfig) -> Market:
    """Build the market that a composed config names."""
    market = instantiate(cfg.market, _convert_="all")
    if not isinstance(market, Market):
        raise ValueError(f"market must name a torchpricing.markets.Market, not {type(market).__name__}")
    return market


def run_simulation(config: RunConfig, folder: Path, *, quiet: bool = False) -> dict[str, Any]:
    """Run a simulation, or carry on the run that the config's `resume` names, and return its summary.

    On Ctrl-C the run is saved, and then KeyboardInterrupt is raised. `quiet` leaves out the progress bar and
    the closing lines.
    """
    run = _Run(config, folder) if config.cfg.resume is None else _resumed(config, folder)
    run.serve(quiet)
    summary: dict[str, Any] = outputs.plain(run.summary())
    write_simulation_report(
        folder / outputs.REPORT_FILE, run.agent, run.market, run.simulation.curve, summary
    )
    outputs.write_outputs(folder, run.agent, summary)
    if not quiet:
        print(console.closing_lines(run.agent.reward, run.simulation.curve, folder))
    return summary


class _Run:
    """An agent on a market, and the folder that they are saved in. `agent` is given only to resume a run."""

    def __init__(self, config: RunConfig, folder: Path, agent: Agent | None = None) -> None:
        self.config, self.folder, cfg = config, folder, config.cfg
        self.horizon = whole_number("horizon", cfg.horizon, least=1)
        self.save_every = number("save_every", cfg.save_every)
        self.market = build_market(cfg)
        self.agent = agent or _new_agent(cfg, self.market)
        self.simulation = Simulation(self.agent, self.market, cfg.batch_size)
        self.warnings: list[str] = []
        self.board_position: dict[str, int] = {}
        if agent is not None:
            state = agent.extras[_STATE_KEY]
            self.simulation.load_state_dict(state["progress"])
            self.warnings, self.board_position = list(state["warnings"]), state["board"]
        if self.horizon < self.simulation.served:
            raise ValueError(
                f"horizon={self.horizon} is less than the {self.simulation.served} customers that this run "
                "has already served; give a larger one"
            )

    def serve(self, quiet: bool) -> None:
        """Serve the customers up to the horizon."""
        with (
            deferred_interrupts() as interrupted,
            self._open_folder() as board,
            console.progress_bar(self.horizon, quiet) as advance,
            console.collect_warnings(self.warnings, most=_MOST_WARNINGS),
        ):
            self._save(board)
            outputs.write_text(self.folder / RUN_CONFIG_FILE, self.config.to_yaml())
            theory_scalars = theory.diagnostic_scalars(self.agent, self.market)

            def report(window: Window) -> None:
                board.scalars(theory_scalars(), window.step)
                record_window(board, self.agent, self.market, window, last=window.step == self.horizon)
                if time.monotonic() - self._saved_at >= self.save_every:
                    self._save(board)
                advance(window)

            self.simulation.run(self.horizon, report, should_stop=interrupted)
            self._save(board)
        if self.simulation.served < self.horizon:
            raise KeyboardInterrupt(
                f"Stopped and saved after {self.simulation.served:,} customers. "
                f"Carry on with: resume={console.shown(self.folder)}"
            )

    def summary(self) -> dict[str, Any]:
        curve, market = self.simulation.curve, self.market
        return {
            "regret": curve.regret,
            "lost_percent": curve.lost_percent,
            "horizon": self.horizon,
            "seed": self.config.cfg.seed,
            "overrides": self.config.overrides,
            "warnings": self.warnings,
            "coefficients": outputs.coefficient_table(self.agent, market.feature_names, market.price_names),
            "curve": {"customers": curve.customers.astype(int), "regret": curve.regrets},
        }

    def _open_folder(self) -> Board:
        outputs.prepare_folder(self.folder)
        if not self.simulation.served:  # An earlier run's config must never be resumed with this run's agent.
            (self.folder / RUN_CONFIG_FILE).unlink(missing_ok=True)
        folder = self.folder / outputs.TENSORBOARD_FOLDER
        return Board(folder, self.config.hyperparameters(), self.board_position)

    def _save(self, board: Board) -> None:
        state = {"progress": self.simulation.state_dict(), "warnings": self.warnings}
        self.agent.extras[_STATE_KEY] = state | {"board": board.position()}
        self.agent.save(self.folder / outputs.AGENT_FILE)
        self._saved_at = time.monotonic()


def _new_agent(cfg: DictConfig, market: Market) -> Agent:
    cfg = theory.with_theorem_scale(cfg, market)
    sizes = market.n_features, market.price_range
    agent = build_agent(cfg, *sizes, family=market.family, categories=market.category_columns)
    # `torchpricing quote` asks for a column of costs only where the market's own costs vary.
    costs = np.concatenate([market.customers_between(t, t + 100).cost for t in (0, cfg.horizon)])
    schema = Schema.numeric(
        market.feature_names,
        family=market.family,
        products=market.price_names if market.n_products > 1 else (),
        cost=costs[0].tolist() if (costs == costs[0]).all() else "cost",
    )
    attach_schema(agent, schema)
    return agent


def _resumed(command: RunConfig, folder: Path) -> _Run:
    """Load the saved run. If this command has another folder, the run goes on there as a copy."""
    source = Path(str(command.cfg.resume))
    check_resumable(source)
    config = RunConfig.read(source).resumed_by(command)
    # The file can be trusted: the saved config names the same classes, and resuming runs them anyway.
    agent = load(source / outputs.AGENT_FILE, trust=True)
    if _STATE_KEY not in agent.extras:
        raise ValueError(
            f"{source / outputs.AGENT_FILE} is not from a simulated run, so it cannot be resumed"
        )
    run = _Run(config, folder, agent)
    if source.resolve() != folder.resolve():
        shutil.copytree(
            source / outputs.TENSORBOARD_FOLDER, folder / outputs.TENSORBOARD_FOLDER, dirs_exist_ok=True
        )
    return run
