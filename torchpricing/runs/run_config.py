"""The configuration of a run, which is kept in the run's folder so that the run can be resumed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

RUN_CONFIG_FILE = "recipe.yaml"

_FREE_ON_RESUME = ("horizon", "save_every", "threads")
_NOT_HYPERPARAMETERS = ("resume", "save_every", "threads", "data")


@dataclass(frozen=True)
class RunConfig:
    """A composed config, the overrides that it was composed with, and the option chosen in each group."""

    cfg: DictConfig
    overrides: list[str]
    choices: dict[str, str]

    @classmethod
    def of(
        cls, cfg: DictConfig, overrides: Sequence[str] = (), choices: Mapping[str, Any] | None = None
    ) -> "RunConfig":
        """Record a composed config. Hydra's own groups, and groups with no option chosen, are left out."""
        chosen = {group: str(option) for group, option in (choices or {}).items() if option is not None}
        return cls(cfg, list(overrides), {g: o for g, o in chosen.items() if not g.startswith("hydra/")})

    @classmethod
    def read(cls, folder: Path) -> "RunConfig":
        """Read the configuration that was saved in a run's folder."""
        saved = OmegaConf.load(folder / RUN_CONFIG_FILE)
        cfg = OmegaConf.create(saved.config)
        OmegaConf.set_struct(cfg, True)
        return cls(cfg, list(saved.overrides), dict(saved.choices))

    def to_yaml(self) -> str:
        """Write the text of the file that `read` reads, with every interpolation resolved."""
        config = OmegaConf.to_container(self.cfg, resolve=True)
        return OmegaConf.to_yaml({"overrides": self.overrides, "choices": self.choices, "config": config})

    def resumed_by(self, command: "RunConfig") -> "RunConfig":
        """Return this configuration with the horizon, `save_every` and `threads` that `command` gives.

        The command may repeat any other setting, but changing one raises a `ValueError`.
        """
        cfg, overrides = self.cfg.copy(), list(self.overrides)
        for override in command.overrides:
            key = _key(override)
            if key in _FREE_ON_RESUME:
                cfg[key] = command.cfg[key]
                overrides = [*(kept for kept in overrides if _key(kept) != key), override]
            elif key != "resume" and override not in overrides and command._value(key) != self._value(key):
                raise ValueError(
                    f"{override} differs from the run being resumed, which has {key}={self._value(key)}. "
                    "Leave it out, or start a new run; only the horizon may change."
                )
        return RunConfig(cfg, overrides, self.choices)

    def hyperparameters(self) -> dict[str, Any]:
        """Return the seed, each group's option and all that was overridden, by the command line's names.

        Other settings are left out, because TensorBoard opens on five columns and these are the ones that
        tell runs apart.
        """
        simulated = self._value("data.path") is None
        keys = ["seed", *self.choices, *map(_key, self.overrides)]
        if simulated:
            keys += ["horizon", "batch_size"]
        unused = _NOT_HYPERPARAMETERS if simulated else (*_NOT_HYPERPARAMETERS, "market")
        return {key: self._value(key) for key in keys if key not in unused}

    def _value(self, key: str) -> Any:
        return self.choices[key] if key in self.choices else OmegaConf.select(self.cfg, key)


def check_resumable(folder: Path) -> None:
    """Raise a `ValueError` unless `folder` holds the configuration of a simulated run."""
    if not (folder / RUN_CONFIG_FILE).is_file():
        fault = f"has no {RUN_CONFIG_FILE}" if folder.is_dir() else "is not a folder"
        raise ValueError(f"resume={folder} {fault}; give the folder of a simulated run")


def _key(override: str) -> str:
    return override.lstrip("+~").partition("=")[0]
