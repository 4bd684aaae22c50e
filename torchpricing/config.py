"""Build an agent from the command line's words, without touching Hydra's global state."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from torchpricing import models
from torchpricing.agent import Agent
from torchpricing.core import PriceRange
from torchpricing.io.frames import attach_schema as attach_schema
from torchpricing.locations import CONFIG_DIR as CONFIG_DIR
from torchpricing.models.families import FAMILIES
from torchpricing.policies import NetworkPolicy, Policy

_LOCK = threading.Lock()  # Hydra's parser and plugin registry are shared by all threads
_PARTS = ("reward", "exploration", "schedule", "lr_schedule", "learner", "ledger", "guardrails")


class _Loader(ConfigLoaderImpl):
    """A loader of our own, since `hydra.compose` needs the global one, which a host program may hold."""

    def _load_single_config(self, default: Any, repo: Any) -> Any:
        # Hydra would check each of our files against any schema that the host has stored under its name.
        repo.load_config(default.config_path).is_schema_source = True
        return super()._load_single_config(default, repo)


def compose(overrides: Iterable[str] = ()) -> DictConfig:
    """Return the config that `torchpricing train` would use with these overrides."""
    words = overrides.split() if isinstance(overrides, str) else list(overrides)
    if not all(isinstance(word, str) for word in words):
        raise ValueError(f"overrides must be strings such as 'model=poisson', not {words!r}")
    with _LOCK:
        loader = _Loader(create_config_search_path(str(CONFIG_DIR)))
        try:
            cfg = loader.load_configuration("config", words, RunMode.RUN, from_shell=False)
        except (HydraException, OmegaConfBaseException) as error:
            raise ValueError(explain(error)) from None
    with open_dict(cfg):
        del cfg["hydra"]
    return cfg


def explain(error: BaseException) -> str:
    """Return Hydra's message on one line, without its search path."""
    return " ".join(str(error).split("Config search path:")[0].split("full_key:")[0].split())


def make_agent(
    n_features: int | None = None,
    price_range: PriceRange | None = None,
    overrides: Iterable[str] | None = None,
    seed: int | None = None,
    *,
    features: Mapping[str, str] | None = None,
) -> Agent:
    """Build an agent from the same settings as the command line takes.

    Args:
        n_features: The number of columns that describe a customer. `features` makes it needless.
        price_range: The lowest and the highest price, `(low, high)`, or one such pair for each product.
        overrides: Changes to the defaults, such as `["model=poisson", "policy=linear"]`.
        seed: It wins over a `seed=` among the overrides. The default is 0.
        features: The kind of each feature by its name, which is `number` or `category`. A category needs no
            list of levels, as new ones join when they are quoted.

    Returns:
        An agent that has learned nothing yet.

    Raises:
        ValueError: If an argument is missing, an override is unknown, or a setting is out of range.
    """
    if price_range is None:
        raise ValueError("make_agent needs a price_range, such as (5, 30)")
    if features is None:
        if n_features is None:
            raise ValueError("make_agent needs n_features, or features such as {'age': 'number'}")
        return build_agent(compose(overrides or ()), n_features, price_range, seed=seed)
    if not isinstance(features, Mapping) or not all(isinstance(name, str) for name in features):
        raise ValueError(
            f"features must give a kind for each name, such as {{'age': 'number'}}, not {features!r}"
        )
    for name, kind in features.items():
        if kind not in ("number", "category"):
            raise ValueError(f"the feature {name!r} has the kind {kind!r}; it must be 'number' or 'category'")
    if n_features not in (None, len(features)):
        raise ValueError(f"n_features is {n_features}, but features names {len(features)}; leave it out")
    categories = {name: j for j, (name, kind) in enumerate(features.items()) if kind == "category"}
    agent = build_agent(
        compose(overrides or ()), len(features), price_range, categories=categories, seed=seed
    )
    agent.name_features(list(features))
    return agent


def build_agent(
    cfg: DictConfig,
    n_features: int,
    price_range: PriceRange,
    *,
    family: str = "bernoulli",
    outside_option: bool = True,
    product_features: Mapping[str, Sequence[int]] | None = None,
    categories: Mapping[str, int | Sequence[int]] | None = None,
    seed: int | None = None,
    **problem: Any,
) -> Agent:
    """Build the agent that `cfg` describes. `family` and `outside_option` settle what it leaves at `auto`.

    `problem` holds further arguments of `Agent` that describe the data.
    """
    try:
        resolved: Any = {
            name: OmegaConf.to_container(cfg[name], resolve=True, throw_on_missing=True)
            for name in ("model", "policy", "ascent", "optimizer", *_PARTS)
            if cfg.get(name) is not None
        }
        # An estimator takes over from the GLM's own, and names the keys of `model` that it keeps.
        if cfg.get("estimator") and resolved["model"].get("_target_") == "torchpricing.models.GLM":
            resolved["model"] = OmegaConf.to_container(cfg.estimator, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        key = getattr(error, "full_key", "")
        raise ValueError(f"{explain(error)}; give it as {key}=…") from None
    _settle_family(resolved["model"], family, outside_option)
    if isinstance(function := resolved["reward"].get("function"), str):
        resolved["reward"]["function"] = _build("reward", {"_target_": function, "_partial_": True}).func
    return Agent(
        n_features,
        price_range,
        model=_build("model", resolved["model"]),
        policy=_build_policy(resolved),
        product_features=product_features,
        categories=categories,
        seed=cfg.seed if seed is None else seed,
        device=cfg.device,
        **problem,
        **{name: _build(name, resolved[name]) for name in _PARTS if name in resolved},
    )


def _settle_family(node: dict[str, Any], family: str, outside_option: bool) -> None:
    """Replace `auto` or a family's name by its node, also in a family that wraps another."""
    if isinstance(name := node.get("family"), str):
        name = family if name == "auto" else name.lower()
        if name not in FAMILIES:
            raise ValueError(
                f"model.family={name} is unknown; choose from {', '.join(FAMILIES)}, or give your own as "
                "model=custom model.family._target_=my_module.MyFamily"
            )
        node["family"] = {"_target_": f"{models.__name__}.{FAMILIES[name].__name__}"}
        if name == "multinomial":
            node["family"]["outside_option"] = "auto"
    if node.get("outside_option") == "auto":
        node["outside_option"] = outside_option
    if isinstance(node.get("family"), dict):
        _settle_family(node["family"], family, outside_option)


def _build_policy(config: dict[str, Any]) -> Policy:
    factory = _build("policy", config["policy"] | {"_partial_": True})
    if isinstance(factory.func, type) and issubclass(factory.func, Policy):
        return _build("policy", config["policy"])
    optimizer = {"optimizer": config["optimizer"] | {"_partial_": True}} if "optimizer" in config else {}
    return NetworkPolicy(factory, _build("ascent", config["ascent"] | optimizer))


def _build(name: str, node: Any) -> Any:
    try:
        return instantiate(node, _convert_="all")
    except HydraException as error:
        cause: BaseException = error
        while isinstance(cause, HydraException) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise ValueError(f"{name}: {explain(cause)}") from error
