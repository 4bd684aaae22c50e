"""Warnings about the response and the columns: no variety, leaks, separation and redundancy."""

import math
from collections.abc import Iterator
from itertools import compress

import numpy as np

from torchpricing.core import TINY, Array, Index, Mask
from torchpricing.data import OfferLog
from torchpricing.data.errors import count, listing, show
from torchpricing.evaluation.offline.cautions import Caution
from torchpricing.evaluation.offline.offers import LoggedOffers, blocks
from torchpricing.evaluation.offline.segments import bins
from torchpricing.evaluation.offline.wording import first_few, pretty

# A level with only one outcome is reported if luck, over all the levels looked at, is less likely than this.
_CHANCE = 1e-3
# A column is redundant if the earlier columns leave at most this share of its variance unexplained.
_REDUNDANT = 1e-4
_FEW_OUTCOMES = 5
_NEWTON_CELLS = 2_000_000


def constant_response(log: OfferLog, sample: LoggedOffers) -> Iterator[Caution]:
    """Warn of a log with no sales, only sales or nearly so, or a product that nobody chose."""
    name, y = show(log.schema.response), sample.y
    sales, check = round(float(sample.trials @ y[:, 0])), "check data.response and data.success"
    if not y.any():
        yield Caution(
            "no_sales",
            f"The log has no sales ({name} never shows one), so it cannot say what sells; {check}, or "
            "gather offers at lower prices.",
        )
    elif log.family == "bernoulli" and (y == 1).all():
        yield Caution(
            "all_sales",
            f"All offers in the log are sales ({name} is always the same), so no price looks too high; "
            f"add the offers that were turned down, or {check}.",
        )
    elif (
        log.family == "bernoulli"
        and (rarer := min(sales, round(sample.trials.sum()) - sales)) < _FEW_OUTCOMES
    ):
        what = "sale" if rarer == sales else "refusal"
        yield Caution(
            "few_outcomes",
            f"The log has only {count(rarer, what)}, too few to show how demand answers price; gather more "
            f"offers, or {check}.",
        )
    elif log.schema.products:
        if unsold := list(compress(log.schema.products, y.sum(0) == 0)):
            yield Caution(
                "no_sales",
                f"The log has no sales of {listing(unsold)}, so it cannot say what price would sell; check "
                "the spelling in data.products, or leave out what was not on offer.",
            )
    elif not np.ptp(y):
        yield Caution(
            "constant_response",
            f"{name} is {pretty(y[0, 0])} in every row, so the log cannot show how demand varies; "
            "check data.response.",
        )


def leaks_and_separation(log: OfferLog, sample: LoggedOffers, penalised: bool) -> Iterator[Caution]:
    """Warn of columns that give the response away, and of rows whose outcome is certain."""
    groupings = _groupings(log, sample)
    events = {name: event for name, event in _events(log, sample).items() if 0 < event.sum() < len(event)}
    strict = log.family not in ("bernoulli", "multinomial") or log.trials is not None
    leaks = {
        column: how
        for (column, how), codes in groupings.items()
        if any(_reveals_event(codes, event, strict) for event in events.values())
    }
    if strict and np.ptp(sample.y):
        leaks |= {
            name: "" for name, values in _numbers(log, sample).items() if _restates_response(values, sample)
        }
    for column, how in leaks.items():
        yield Caution(
            "leak",
            f"{show(column)} leaks the response: {how or 'it'} predicts {show(log.schema.response)} almost "
            "perfectly (separation), as a column filled in after the sale would; remove it from "
            "data.features unless it is known before the price is quoted.",
        )
    if leaks or not events or log.family in ("gamma", "gaussian") or log.trials is not None:
        return
    if log.family == "bernoulli" and _separable(np.column_stack([sample.x, sample.price]), sample.y[:, 0]):
        yield Caution(
            "separation",
            "The price and the features predict the sales perfectly (separation), so the coefficients have "
            "no finite estimate; gather more offers, or remove any feature that was recorded after the sale.",
        )
    elif pure := list(_pure_levels(log, sample, events, penalised)):
        yield Caution(
            "separation",
            f"Some rows have a certain outcome (separation: {first_few(pure, 3)}), so their prices are "
            "guesses; merge such levels with others, or remove the column if it leaks what happened after "
            "the offer.",
            grave=False,
        )


def _events(log: OfferLog, sample: LoggedOffers) -> dict[str, Mask]:
    """Mark the rows [N] with any sale, and with a sale of each product, under a phrase for the messages."""
    sold = sample.y != 0
    return {"": sold.any(1)} | {f" of {show(name)}": sold[:, k] for k, name in enumerate(log.schema.products)}


def _numbers(log: OfferLog, sample: LoggedOffers) -> dict[str, Array]:
    """Return the values [N] of each feature that is not a category, by name."""
    schema = log.schema
    return {
        f.name: sample.x[:, schema.columns_of(f.name)[0]]
        for f in schema.features
        if not f.levels and f.kind != "control"
    }


def _groupings(log: OfferLog, sample: LoggedOffers) -> dict[tuple[str, str], Index]:
    """Group the rows by each column's values, and by whether the column is missing.

    Each key is the column's name and a phrase for what was grouped by, which is empty for its values. Each
    value holds the rows' groups, [N].
    """
    most = int(np.clip(len(sample) // 20, 4, 64))
    groupings = {(name, ""): bins(values, most) for name, values in _numbers(log, sample).items()}
    groupings |= {(name, ""): codes[sample.rows] for name, (_, codes) in log.segments.items()}
    gaps = {(name, "whether it is missing"): mask[sample.rows] for name, mask in log.missing.items()}
    return groupings | {key: mask.astype(np.int64) for key, mask in gaps.items()}


def _reveals_event(codes: Index, event: Mask, strict: bool) -> bool:
    """Tell whether the other rows of a row's group predict its `event` far better than a real feature can.

    With `strict`, only an almost perfect prediction counts.
    """
    rate, n = event.mean(), len(event)
    if (rarer := min(event.sum(), n - event.sum())) < _FEW_OUTCOMES:
        return False
    sizes, hits = np.bincount(codes), np.bincount(codes, event)
    guess = (hits[codes] - event + rate / 10) / (sizes[codes] - 0.9)
    explained = 1 - ((event - guess) ** 2).mean() / event.var()
    flagged = guess > rate
    # This is Youden's J, which suits a rare outcome.
    informed = flagged[event].mean() - flagged[~event].mean()
    # In a short log, a strong honest feature can look this good by luck.
    luck = 2 / rarer
    suspicious = explained > 0.75 + luck or informed > 0.85 + luck
    return bool(explained * n >= 16 and (explained > 0.95 or (suspicious and not strict)))


def _restates_response(values: Array, sample: LoggedOffers) -> bool:
    """Tell whether a column is the amount sold, its revenue or its profit under another name.

    An honest feature, such as a shop's size, may explain as much, but it leaves the price's effect intact.
    """
    y, price = _ranks(sample.y[:, 0]), sample.price[:, 0]
    if len(y) < 20:
        return False
    own = _ranks(values)
    fit = float(own @ y) ** 2
    for unit in (price, price - sample.cost[:, 0]):
        usable = unit != 0
        if usable.sum() >= 20:
            ratio = _ranks((values[usable] / unit[usable]).astype(np.float32))
            if 1 - float(ratio @ _ranks(sample.y[usable, 0])) ** 2 < min(0.005, (1 - fit) / 20):
                return True
    if fit < 0.9:
        return False
    offered = _ranks(price)
    alone, overlap = float(offered @ y), float(offered @ own)
    beside = (alone - overlap * float(own @ y)) / max(1 - overlap**2, 1e-9)
    return fit > 0.9999 or (abs(alone) * len(y) ** 0.5 > 4 and abs(beside) < 0.3 * abs(alone))


def _ranks(values: np.ndarray) -> Array:
    """Give the ranks, centred and scaled to length 1, so that a dot product is Spearman's correlation."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[codes] - len(values) / 2
    return np.asarray(ranks / (np.linalg.norm(ranks) or 1.0))


def _separable(x: Array, y: Array) -> bool:
    """Tell whether Newton's method on an unpenalised logit runs off to infinity for most rows."""
    most = max(2_000, _NEWTON_CELLS // x.shape[1])
    x, y = x[:most], y[:most]
    if not 0 < y.sum() < len(y):
        return False
    z = np.column_stack([np.ones(len(x)), (x - x.mean(0)) / (x.std(0) + TINY)])
    w = np.zeros(len(y))
    for _ in range(30):
        mean = (1 + np.tanh(w / 2)) / 2
        curvature = (z.T * (mean * (1 - mean))) @ z + 1e-10 * np.eye(z.shape[1])
        step = z @ np.linalg.lstsq(curvature, z.T @ (y - mean), rcond=1e-14)[0]
        w += step
        if np.median(np.abs(step)) < 1e-4:
            break
    certain = w * (2 * y - 1) > 18
    return bool(min(certain[y == 1].mean(), certain[y == 0].mean()) > 0.5)


def _pure_levels(
    log: OfferLog, sample: LoggedOffers, events: dict[str, Mask], penalised: bool
) -> Iterator[str]:
    """Describe the levels in which nobody or everybody buys.

    If the model is `penalised`, those that may be so by chance are left out, because its prior copes with
    them.
    """
    splits = {name: (levels, codes[sample.rows]) for name, (levels, codes) in log.segments.items()}
    for name, mask in log.missing.items():
        splits.setdefault(name, (["present", "missing"], mask[sample.rows].astype(np.int64)))
    n_tests = 2 * len(events) * sum(len(levels) for levels, _ in splits.values())
    for what, event in events.items():
        outcomes = {f"no sale{what}": ~event}
        if not log.family.endswith("poisson"):
            outcomes[f"only sales{what}"] = event
        for name, (levels, codes) in splits.items():
            sizes = np.bincount(codes)
            for outcome, happened in outcomes.items():
                hits = np.bincount(codes, happened)
                for level in np.flatnonzero((hits == sizes) & (sizes > 0) & (sizes < len(codes))).tolist():
                    if not penalised or _log_chance(level, hits, sizes) < math.log(_CHANCE / n_tests):
                        rows = count(int(sizes[level]), "row")
                        yield f"{outcome} in the {rows} where {show(name)} is {show(levels[level])}"


def _log_chance(level: int, hits: np.ndarray, sizes: Index) -> float:
    """Give the log probability of a hit in every row of `level`, if that level is like the others.

    The levels' numbers of `hits` are taken as beta-binomial, with parameters fitted by their moments.
    """
    n, rate = int(sizes[level]), float(hits.sum() / sizes.sum())
    others = (np.arange(len(sizes)) != level) & (sizes > 0)
    hits, sizes = hits[others], sizes[others]
    if len(sizes) < 5:
        return n * math.log(rate)
    excess = (
        ((hits - sizes * hits.sum() / sizes.sum()) ** 2 / sizes).sum() / (rate * (1 - rate)) - len(sizes) + 1
    )
    # The spread between levels is itself an estimate, so err on the side of more.
    spread = np.clip((1.5 * excess + 2 * len(sizes) ** 0.5) / max(sizes.sum() - len(sizes), 1), 1e-6, 0.99)
    total = 1 / spread - 1
    a = rate * total
    return math.lgamma(a + n) - math.lgamma(a) - math.lgamma(total + n) + math.lgamma(total)


def redundant_columns(log: OfferLog) -> Iterator[Caution]:
    """Warn of columns of x that are constant, or that follow from the columns before them."""
    schema = log.schema
    shared = {j for members in schema.product_features.values() for j in members}
    shared |= {schema.columns_of(f.name)[0] for f in schema.features if f.coded or f.kind == "control"}
    x, names = log.x, schema.feature_names
    if len(x) <= len(names) + 1:
        return
    centre, constant = x.mean(0), np.ptp(x, axis=0) == 0
    gram = sum((x[rows] - centre).T @ (x[rows] - centre) for rows in blocks(*x.shape))
    faults = [f"{show(names[j])} is constant" for j in np.flatnonzero(constant) if j not in shared]
    kept = [j for j in range(len(names)) if j not in shared and not constant[j]]
    size = np.sqrt(np.diagonal(gram)[kept])
    left = np.asarray(gram)[np.ix_(kept, kept)] / np.outer(size, size)
    # Gaussian elimination takes the earlier columns out of each column. Row i of this matrix writes what is
    # left of column i as a combination of the original columns.
    combinations = np.eye(len(kept))
    for i, j in enumerate(kept):
        if left[i, i] > _REDUNDANT:
            factors = left[i + 1 :, i] / left[i, i]
            left[i + 1 :, i:] -= np.outer(factors, left[i, i:])
            combinations[i + 1 :, : i + 1] -= np.outer(factors, combinations[i, : i + 1])
        elif np.count_nonzero(x[:, j]) > 2:  # Two rare levels may share their one row by chance.
            parts = [names[kept[m]] for m in np.flatnonzero(np.abs(combinations[i, :i]) > 0.01)]
            faults.append(f"{show(names[j])} follows from {listing(parts, 4)}")
    if faults:
        yield Caution(
            "redundant",
            f"Some columns are redundant ({first_few(faults, 4)}), so their separate coefficients mean "
            "nothing; remove the repeats from data.features.",
            grave=False,
        )
