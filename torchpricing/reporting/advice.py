"""What to tell the analyst first: whether to use the new prices, and what they would earn."""

from dataclasses import dataclass

import numpy as np

from torchpricing.core import Array
from torchpricing.data.errors import count
from torchpricing.evaluation.offline.findings import Findings
from torchpricing.evaluation.offline.intervals import Estimate
from torchpricing.evaluation.offline.price_list import UNCHANGED, PriceList
from torchpricing.evaluation.offline.wording import first_few, pretty
from torchpricing.rewards import Profit, Revenue, Reward

METHODS = {
    "doubly_robust": "doubly robust",
    "inverse_propensity": "inverse-propensity",
    "model_based": "model-based",
}
_DEEP_CUT, _CUT_OF_ITEMS = 0.9, 0.99  # of the mean price; an item's corridor stops a cut early
_NOT_RANDOM = "the old ones are not known to be random"
_REASONS = {
    "few_rows": "the log is too short",
    "no_sales": "there are no sales to learn from",
    "all_sales": "no offer was turned down",
    "few_outcomes": "nearly all offers had the same outcome",
    "constant_response": "the response never varies",
    "one_price": "only one price was tried",
    "leak": "a column gives the response away",
    "separation": "sales are predicted too perfectly to be measured",
    "determined": "the old prices follow from the features, so the log cannot isolate the price's effect",
    "rising": "demand does not fall with the price",
    "rising_segment": "demand rises with the price in a segment",
    "no_outside_option": "the log cannot show the customers that higher prices would drive away",
    "outside": "most of them lie outside the prices seen",
    "no_zeros": "the rows in which nothing sold are missing",
    "weak": "the instruments hardly move the price",
    "shortfall": "the saved agent earns less than one that was evaluated",
    "fit": "the fit did not go well",
}


@dataclass(frozen=True)
class Advice:
    """The sentences for the top of the report and for the terminal.

    Attributes:
        tone: `go`, `test` or `stop`.
        verdict: Whether to use the new prices, and why.
        prices: How the new prices differ from the old.
        gain: What the new prices are expected to earn.
        noun: What the reward is called: profit, revenue or reward.
    """

    tone: str
    verdict: str
    prices: str
    gain: str
    noun: str

    @property
    def lines(self) -> list[str]:
        """The three sentences, in reading order."""
        return [self.verdict, self.prices, self.gain]


def advise(findings: Findings, reward: Reward) -> Advice:
    """Write the advice for an agent that maximises `reward`."""
    noun = reward_noun(reward)
    costless = noun == "profit" and not findings.study.log.schema.cost
    if noun == "profit" and not findings.study.log.cost.any():
        noun = "revenue"
    tone, verdict = _verdict(findings, noun, costless)
    if not findings.study.randomised and _NOT_RANDOM not in verdict:
        verdict += " The old prices are not known to be random, so their effect may not be causal."
    if prices := findings.prices:
        return Advice(tone, verdict, _listed_prices(prices), _listed_gain(findings, prices, noun), noun)
    return Advice(tone, verdict, _prices(findings), _gain(findings, noun), noun)


def reward_noun(reward: Reward) -> str:
    """Name a reward: 'profit', 'revenue', or 'reward' for one of the user's own."""
    return {Profit: "profit", Revenue: "revenue"}.get(type(reward), "reward")


def span(estimate: Estimate, digits: int = 4) -> str:
    """Write an estimate's interval as 'low to high'."""
    return f"{pretty(estimate.low, digits)} to {pretty(estimate.high, digits)}"


def relative_gain(findings: Findings) -> list[str] | None:
    """Write the gain and its interval's ends as percentages of the logged reward, or of the current prices'.

    The result is None if there is no estimate, if that reward is not positive, or if the percentages are too
    large to mean anything.
    """
    base = float(findings.prices.reward.sum()) if findings.prices else findings.logged_reward
    if findings.value is None or not base > 0:
        return None
    shares = [part / base for part in (findings.prices or findings.value).gain]
    digits = 0 if shares[2] - shares[1] > 0.1 else 1
    return [f"{share:+,.{digits}%}" for share in shares] if np.abs(shares).max() < 100 else None


def _verdict(findings: Findings, noun: str, costless: bool) -> tuple[str, str]:
    """Return the tone and the verdict. `costless` says that profit was maximised with no cost given."""
    grave = [caution for caution in findings.cautions if caution.grave]
    if grave or findings.value is None:
        return "stop", f"Do not use these prices yet: {_REASONS[grave[0].kind if grave else 'few_rows']}."
    gain, kinds = (findings.prices or findings.value).gain, {caution.kind for caution in findings.cautions}
    if gain.high < 0:
        return "stop", "Keep the old prices: the new ones would earn less."
    if "shortfall" in kinds:
        return "test", f"Test these prices before relying on them: {_REASONS['shortfall']}."
    cut = findings.new_price.mean() < _DEEP_CUT * findings.study.sample.price.mean()
    if costless and (1 + findings.prices.change.mean() < _CUT_OF_ITEMS if findings.prices else cut):
        cuts = "cut" if findings.prices else "cut deeply"
        return (
            "test",
            f"Give data.cost before using these prices: they {cuts} for revenue, and may lose profit.",
        )
    if "cannibalised" in kinds:
        return "test", "Test only a few of these prices at a time: the items take sales from each other."
    if "outside" in kinds:
        return "test", "Move towards the new prices in tested steps: the best ones lie beyond those tried."
    if not gain.low > 0:
        return "test", "The log shows no clear gain from the new prices; keep the old ones, or run a test."
    if not findings.study.randomised:
        where = "items" if findings.prices else "customers"
        return "test", f"Test the new prices on some {where} first: {_NOT_RANDOM}."
    if kinds:
        return "test", f"The new prices earn more {noun}, but read the warnings before adopting them."
    return "go", f"Adopt the new prices: they earn more {noun} than the old ones."


def _listed_prices(prices: PriceList) -> str:
    change = prices.change
    up, down = change[change >= UNCHANGED], change[change <= -UNCHANGED]
    moves = [
        f"{len(part):,} {'goes' if len(part) == 1 else 'go'} {way} "
        f"(by {abs(np.median(part)):.0%} at the median)"
        for way, part in (("up", up), ("down", down))
        if len(part)
    ]
    if same := len(change) - len(up) - len(down):
        moves.append(f"{same:,} {'stays' if same == 1 else 'stay'} about the same")
    listed = " and ".join(filter(None, [", ".join(moves[:-1]), moves[-1]]))
    return f"Of {count(len(change), 'item')}, {listed}."


def _listed_gain(findings: Findings, prices: PriceList, noun: str) -> str:
    lead, change = _framing(findings)
    return (
        f"{lead} {noun} changes by {pretty(prices.gain.estimate)} a {prices.period} (95% interval "
        f"{span(prices.gain)}) from {pretty(prices.reward.sum())} at the current prices{change}. "
        "Items are priced as if they took no sales from each other."
    )


def _prices(findings: Findings) -> str:
    sample, new, products = findings.study.sample, findings.new_price, findings.study.log.schema.products
    old = sample.price
    if products:
        moves = [
            f"{name} {pretty(sample.mean(old[:, k]))} → {pretty(sample.mean(new[:, k]))}"
            for k, name in enumerate(products)
        ]
        return f"Mean prices, old → new: {first_few(moves, 8, ', ', ', …')}."
    near = ", held near what similar customers were offered" if findings.in_corridor else ""
    before, after = (pretty(sample.mean(price[:, 0])) for price in (old, new))
    return f"The mean price goes from {before} to {after}{near}; {_spread(new[:, 0])}."


def _spread(price: Array) -> str:
    least, low, high, most = (pretty(value) for value in np.quantile(price, [0, 0.05, 0.95, 1]))
    if least == most:
        return "everyone gets the same"
    return f"nine customers in ten get {low if low == high else f'{low} to {high}'}"


def _gain(findings: Findings, noun: str) -> str:
    value, logged = findings.value, pretty(findings.logged_reward)
    if value is None:
        return f"The log earned {logged} an offer, and is too short to say what the new prices would."
    lead, change = _framing(findings)
    return (
        f"{lead} {noun} is {pretty(value.reward.estimate)} an offer (95% interval {span(value.reward)}, "
        f"{METHODS[value.method]}) against {logged} in the log{change}."
    )


def _framing(findings: Findings) -> tuple[str, str]:
    """Return the first words of a sentence on the gain, and its ending, which gives it as a percentage."""
    shares = relative_gain(findings)
    change = f": {shares[0]} ({shares[1]} to {shares[2]})" if shares else ""
    return "Taken at face value, expected" if findings.doubtful else "Expected", change
