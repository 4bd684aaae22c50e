"""The policy as one ONNX file, with its scaling, its price range and its guardrails."""

import io
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from torchpricing.agent import Agent, storage
from torchpricing.core import Offers, StrPath
from torchpricing.extras import require

_FLOAT32_NOISE = 1.2e-7


def export_onnx(agent: Agent, path: StrPath, *, limits: bool = False) -> list[str]:
    """Write `agent.recommend` as an ONNX graph, for any number of customers.

    The inputs are `x` [B, F] and `cost` [B], and the output is `price` [B]. With several products, all but
    x are [B, K]. All are float32 in raw units. `floor`, `ceiling` and `reference` are further inputs where
    the guardrails or the policy need them and x does not hold them. Categories are left out of x, and come as
    `codes` [B, C] in int64: each level's position in the metadata's `levels`, or −1 for a new one. A row
    whose rules contradict each other gets NaN, since a graph cannot raise an error.

    Args:
        agent: The agent, which is left as it is.
        path: The file to write.
        limits: Whether to have the inputs `floor` and `ceiling` in any case.

    Returns:
        The names of the graph's inputs.

    Raises:
        ImportError: If the extra `onnx` is not installed.
        ValueError: If the policy cannot be traced, or the graph gives other prices than the policy.
    """
    require("onnx")
    pricer = _Pricer(deepcopy(agent), limits)  # tracing must neither touch the agent nor hold it up
    try:
        with _quiet(), torch.no_grad():
            program = torch.onnx.export(
                pricer.eval(),
                (pricer.example(5),),
                input_names=pricer.names,
                output_names=["price"],
                dynamic_shapes=([{0: "customers"} for _ in pricer.names],),
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = (str(error.__cause__ or error).strip().splitlines() or [""])[0]
        raise ValueError(
            f"the policy {type(agent.policy).__name__} cannot be written as ONNX; its forward pass must be "
            f"plain tensor operations, with no branch on their values ({cause[:200]})"
        ) from error
    assert program is not None
    features = agent.feature_names and [agent.feature_names[j] for j in pricer.numbers]
    described = {"features": features, "products": agent.product_names, "levels": agent.levels}
    program.model.metadata_props.update({key: json.dumps(value) for key, value in described.items() if value})
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # call stacks, with this machine's paths
        for value in node.outputs:
            if value.name in pricer.names:  # the result of a floor() is called as the input is
                value.name = f"{value.name}_result"
    data = program.model_proto.SerializeToString()
    _check(data, pricer)
    storage.replace_file(path, data)
    return pricer.names


class _Pricer(nn.Module):
    """A copy of an agent's `recommend`, in torch alone."""

    def __init__(self, agent: Agent, limits: bool) -> None:
        super().__init__()
        self.policy, self.model, self.guardrails = agent.policy, agent.model, agent.guardrails
        self.problem, self.history = agent.problem, agent.learner.history
        if unknown := (guardrails := agent.guardrails).unlocated:
            raise ValueError(f"the guardrails name the feature {unknown[0]!r}; call name_features first")
        needed = {limit: bool(guardrails.sources[limit]) for limit in ("floor", "ceiling")}
        needed["reference"], in_x = guardrails.needs_reference, guardrails.in_x
        wanted = {k: (on and k not in in_x) or (limits and k != "reference") for k, on in needed.items()}
        scales = getattr(agent.policy, "scales", None)
        self.relative = agent.policy.uses_reference and (scales is None or "reference" in scales.row.factors)
        wanted["reference"] |= self.relative and scales is not None and "reference" not in in_x
        self.coded = list(self.problem.coded.values())
        self.names = ["x", "cost", *(name for name, on in (wanted | {"codes": self.coded}).items() if on)]
        at = [category.columns[0] for category in self.coded]
        self.numbers = [j for j in range(self.problem.n_features) if j not in at]
        self.order = np.argsort(self.numbers + at).tolist()
        self.grid = guardrails.grid
        if self.grid:
            self.grid.noise = _FLOAT32_NOISE  # a cost of 2.99 arrives as 2.99000001
        self.low, self.high = self.problem.tensor(self.problem.low), self.problem.tensor(self.problem.high)
        self.typical = self.problem.tensor(guardrails.typical)
        self.hidden = torch.zeros_like(self.typical, dtype=torch.bool)
        self.hidden[guardrails.hidden_columns], self.hides = True, bool(guardrails.hidden_columns)

    def example(self, n: int) -> list[Tensor]:
        """Return inputs for n customers, who are past ones if there are any."""
        made_up = Offers.of(self.problem, 1, price=self.problem.high).tensors(self.problem.device)
        offers = self.history.offers() or made_up
        offers = offers[torch.linspace(0, len(offers) - 1, n).long()]
        low, high = self.low.repeat(n, 1), self.high.repeat(n, 1)
        each = {"cost": offers.cost, "floor": low, "ceiling": high, "reference": offers.price}
        each = {name: values.squeeze(1).float() for name, values in each.items()}
        each["x"] = offers.x[:, self.numbers].float()
        each["codes"] = offers.x[:, [category.columns[0] for category in self.coded]].long()
        return [each[name].contiguous() for name in self.names]

    def forward(self, inputs: list[Tensor]) -> Tensor:
        guardrails, k = self.guardrails, self.problem.n_products
        named = {name: values.double() for name, values in zip(self.names, inputs, strict=True)}
        x, cost = named.pop("x"), named.pop("cost").reshape(-1, k)
        if self.coded:
            x = torch.cat([x, named.pop("codes")], 1)[:, self.order]
        given = {limit: x[:, columns] for limit, columns in guardrails.in_x.items()}
        given |= {limit: values.reshape(-1, k) for limit, values in named.items()}
        shown = {"reference": given["reference"]} if self.relative and "reference" in given else {}
        price = self.policy(torch.where(self.hidden, self.typical, x) if self.hides else x, cost, **shown)
        low, high = self.low.expand_as(cost), self.high.expand_as(cost)
        # As with ValueError in Python, input that is not finite gets no price.
        poison = (0 * torch.cat([x, cost], 1)).sum(1, keepdim=True) + 0 * price
        for _, least, most in guardrails.limits(cost, given):
            low = low if least is None else torch.where(least > low, least, low)
            high = high if most is None else torch.where(most < high, most, high)
        for values in () if guardrails.allow_gaps else given.values():
            poison = poison + 0 * values
        if self.grid:
            low, high = self.grid.up(low), self.grid.down(high)
        price = price.maximum(low).minimum(high)
        if self.grid:
            price = self.grid.nearest(price.maximum(guardrails.break_even(price, cost, low, high)))
        bad = (low - high > _FLOAT32_NOISE * high.abs()) | poison.isnan()
        price = price.float().masked_fill(bad, torch.nan)
        return price[:, 0] if k == 1 else price


def _check(data: bytes, pricer: _Pricer) -> None:
    """Run the graph before it is written: a trace can fix a batch size or a branch without a word."""
    import onnxruntime  # type: ignore[import-untyped]

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    span = float((pricer.high - pricer.low).max())
    try:
        session = onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
        for n in (1, 64):
            inputs = pricer.example(n)
            feed = {name: values.cpu().numpy() for name, values in zip(pricer.names, inputs, strict=True)}
            with torch.no_grad():
                expected = pricer(inputs).cpu().numpy()
            same = np.isclose(session.run(None, feed)[0], expected, 1e-4, 1e-4 * span, equal_nan=True)
            if (~same).sum() > (1 if pricer.grid else 0):  # a price may lie half-way between two steps
                raise RuntimeError(f"its prices differ from the policy's for {n} customers")
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise ValueError(f"the ONNX graph fails its check, and was not written: {error}") from error


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter warns of its own internals, and prints whole graphs when it fails."""
    names = ("torch.onnx", "torch.fx.experimental.symbolic_shapes", "onnxscript", "onnx_ir")
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
