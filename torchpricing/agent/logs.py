"""What `Agent.fit` does with a log beside fitting it: read its weights and trials, and check the result."""

from typing import Any

import numpy as np
import torch

from torchpricing.agent import checks
from torchpricing.core import Array, Offers, logger
from torchpricing.models import Bernoulli, DemandModel

RISING_DEMAND = (
    "Demand rises with the price in this log, so the fitted prices cannot be trusted. Prices were probably "
    "raised where demand was strong; add the features that they were set by, or randomise them."
)
_CHECKED_ROWS, _RISE = 2048, 0.01  # offers whose prices are raised, and by what share of their size


def set_outcomes(
    offers: Offers[Array], model: DemandModel, products: list[str] | None, y: Any, **given: Any
) -> None:
    """Check a log's responses `y`, and the `weight`, `trials`, `sold_out` and `cluster` that are `given`.

    They are written into `offers`. Whatever is None is left blank.
    """
    n, k = offers.price.shape
    for name in ("weight", "trials"):
        if given[name] is not None:
            setattr(offers, name, values := checks.per_product(name, given[name], n, 1)[:, 0])
            bad = ~(values > 0) if name == "weight" else (values < 1) | (values != np.rint(values))
            if bad.any():
                needed = "above 0" if name == "weight" else "a whole number from 1 up"
                raise ValueError(f"{name}[{bad.argmax()}] is {values[bad][0]:g}; it must be {needed}")
    if given["trials"] is None:
        offers.y = checks.responses(y, n, model, products)
    else:
        totals = checks.per_product("y", checks.by_product(y, products), n, k, broadcast=n == 1)
        _check_totals(totals, offers.trials[:, None], model)
        offers.y, offers.weight = totals / offers.trials[:, None], offers.weight * offers.trials
    if (cut := checks.sold_out(given["sold_out"], n, model)) is not None:
        if (cut.any(1) & (offers.trials > 1)).any():
            raise ValueError("a row of several trials cannot have sold out; give its units with no trials")
        offers.sold_out = cut
    if given["cluster"] is not None:
        if np.shape(names := np.asarray(given["cluster"])) != (n,):
            raise ValueError(f"cluster has the shape {list(np.shape(names))}, but needs [{n}]")
        names = names.astype(str) if names.dtype == object else names
        offers.cluster = offers.time + np.unique(names, return_inverse=True)[1] / n  # no other log has these


def _check_totals(totals: Array, trials: Array, model: DemandModel) -> None:
    family = model.family
    if family.choice:
        raise ValueError("trials do not go with a choice among products; give a row for each customer")
    if not isinstance(family, Bernoulli):
        return family.check(totals)
    if (bad := ((totals < 0) | (totals > trials) | (totals != np.rint(totals))).any(1)).any():
        raise ValueError(
            f"row {bad.argmax()} has {totals[bad].max():g} sales in {trials[bad][0, 0]:g} trials; it needs a "
            "whole number from 0 to the trials, or model=poisson if a customer can buy several units"
        )
    return None


@torch.no_grad()
def warn_of_rising_demand(model: DemandModel, offers: Offers[Array]) -> None:
    """Warn if the fitted `model` expects most of the `offers` to sell more at a higher price."""
    if not model.predicts:
        return
    some = offers.thinned(_CHECKED_ROWS).tensors(model.problem.device)
    curve, rise = model.curve_for(some.x, some.cost, some.reference), _RISE * some.price.abs().mean(0)
    rising = [curve(some.price + step)[:, k] > curve(some.price)[:, k] for k, step in enumerate(rise.diag())]
    if torch.stack(rising).double().mean() > 0.5:
        logger.warning(RISING_DEMAND)
