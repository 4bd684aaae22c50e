"""A run on a log of past offers: fit, judge and write the results."""

import sys
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from torchpricing.config import build_agent
from torchpricing.data import LogSpec, read_log
from torchpricing.runs import outputs


def run_log(cfg: DictConfig, folder: Path) -> dict[str, Any]:
    """Learn from the log that `cfg.data` describes and write the run's folder. Returns the summary."""
    keys: Any = OmegaConf.to_container(cfg.data, resolve=True)
    path = keys.pop("path")
    target = str(OmegaConf.select(cfg, "model.family._target_", default="")).rpartition(".")[2].lower()
    log = read_log(path, LogSpec(**keys), target or None)
    schema = log.schema
    agent = build_agent(
        cfg,
        log.x.shape[1],
        log.price_range,
        family=log.family,
        outside_option=log.outside_option,
        product_features=schema.product_features,
    )
    agent.schema = schema.to_dict()
    agent.fit(log.x, log.price, log.y, cost=log.cost)
    x, price, y = (torch.from_numpy(values.reshape(len(values), -1)) for values in (log.x, log.price, log.y))
    summary = {
        "rows": len(x),
        "log_likelihood": float(agent.model.log_likelihood(x, price, y).sum()),
        "coefficients": outputs.coefficient_table(agent, schema.feature_names, schema.products or schema.price),
        "warnings": log.warnings,
    }
    print(*log.notices, *log.warnings, sep="\n", file=sys.stderr)
    return outputs.write_outputs(folder, agent, summary)
