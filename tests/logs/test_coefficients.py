"""A prediction can be reproduced from coefficients.csv, by the formulas in the manual."""

import re

import numpy as np
import polars as pl
import pytest
from scipy.special import eval_legendre, expit

from torchpricing import learn_from_log

N = 20_000


def by_hand(path, row, log_price=False):
    """Follow docs/coefficients.md for one row, whose price column is `price`."""
    table = dict(pl.read_csv(path).select("name", "estimate").rows())
    constant = {name[10:]: value for name, value in table.items() if name.startswith("constant: ")}
    levels = {f"{name}[{value}]" for name, value in row.items()}
    scale = 1.0
    for name, exponent in table.items():
        if found := re.fullmatch(r"scale\((.*)\)", name):
            usual = [
                constant[f"usual price({level})"] for level in levels if f"usual price({level})" in constant
            ]
            scale *= ((usual or [row.get(found[1])])[0] / constant[f"typical({found[1]})"]) ** exponent
    p, bend = row["price"] / scale, table.get("bend(price)", 0.0)
    u, centre = np.log(p) if log_price else p, constant.get("bend centre(price)")
    if bend and log_price:
        u = centre + np.expm1(bend * (u - centre)) / bend
    elif bend:
        width, power = constant["bend width(price)"], max(1 + bend, 1e-9)
        u = centre + width * ((1 + (p - centre) / width) ** power - 1) / power

    def factor(name):
        if name in ("intercept", "price", "log(price)"):
            return 1.0 if name == "intercept" else u
        if found := re.fullmatch(r"P(\d)\((.*)\)", name):
            m, w, c, r = (
                constant[f"curve {part}({found[2]})"] for part in ("median", "width", "centre", "radius")
            )
            t = np.clip((np.arcsinh((row[found[2]] - m) / w) - c) / r, -1, 1)
            return (2 * int(found[1]) + 1) ** 0.5 * eval_legendre(int(found[1]), t)
        if found := re.fullmatch(r"S(\d+)\(price\)", name):
            shift, start, end = (constant[f"steps {part}(price)"] for part in ("shift", "start", "end"))
            return expit(3 * (10 * (np.log(p + shift) - start) / (end - start) - int(found[1]) + 0.5)) - 0.5
        if name == "z(cost)":
            return (row["cost"] / scale - constant["cost centre"]) / constant["cost unit"]
        if found := re.fullmatch(r"mean price\((.*)\)", name):
            return constant[f"mean price({found[1]}[{row[found[1]]}])"]
        return row[name] if name in row else float(name in levels)

    terms = [name for name in table if not name.startswith(("constant: ", "scale(", "bend("))]
    return sum(table[name] * np.prod([factor(part) for part in name.split(":")]) for name in terms), set(
        table
    )


def curved(rng):
    age, income, price = rng.uniform(18, 80, N), rng.lognormal(10, 0.5, N), rng.uniform(2, 30, N)
    w = 5 + np.sin(age / 8) + (age - 49) / 25 * np.log(income / 22_000) - 1.5 * np.log(price)
    columns = {"age": age, "income": income, "price": price, "y": rng.poisson(np.exp(w))}
    return columns, {"features": ["age", "income"]}, ["P3(age)", "P1(age):P1(income)"]


def bent(rng):
    price = rng.uniform(4, 16, N)
    return {"price": price, "y": rng.poisson(np.exp(5 - 1.2 * price**0.5))}, {}, ["bend(price)"]


def stepped(rng):
    price = rng.uniform(10, 100, N)
    chance = 0.6 * expit((22 - price) / 2) + 0.4 * expit((75 - price) / 5)
    return {"price": price, "y": rng.random(N) < chance}, {}, ["S4(price)"]


def scaled(rng):
    cost = rng.lognormal(5, 0.6, N)
    price = cost * rng.uniform(1, 1.8, N)
    return (
        {"cost": cost, "price": price, "y": rng.random(N) < expit(6 - 4.5 * price / cost)},
        {"cost": "cost"},
        ["scale(cost)"],
    )


def items(rng):
    item, change = np.arange(N) % 50, rng.uniform(0.6, 1.4, N)
    columns = {"sku": [f"S{i}" for i in item], "price": (2 + item) * change}
    columns["y"] = rng.poisson(np.exp(6 + item / 50 - 3 * change))
    return columns, {"item": "sku"}, ["sku[S3]:log(price)", "bend(price)", "scale(usual price)"]


def priced_apart(rng):
    shop = np.arange(N) % 200
    price = 10 + rng.normal(size=200)[shop] * 0.5 + rng.normal(size=N)
    columns = {"shop": [f"S{i + 1}" for i in shop], "price": price, "y": rng.poisson(np.exp(4 - 0.2 * price))}
    return columns, {"features": ["shop"]}, ["mean price(shop)"]


@pytest.mark.parametrize("case", [curved, bent, stepped, scaled, items, priced_apart])
def test_a_prediction_follows_from_the_file(case, tmp_path):
    columns, keys, needed = case(np.random.default_rng(0))
    frame = pl.DataFrame(columns)
    result = learn_from_log(frame, price="price", response="y", overrides=["policy=linear"], **keys)
    result.write(tmp_path)
    rows = frame[1:6]
    link = expit if result.summary["model"] == "bernoulli" else np.exp
    predicted = result.agent.demand(rows, rows["price"], rows["cost"] if "cost" in columns else None)
    for row, expected in zip(rows.iter_rows(named=True), predicted, strict=True):
        w, names = by_hand(tmp_path / "coefficients.csv", row, log_price="item" in keys)
        assert set(needed) <= names
        assert link(w) == pytest.approx(expected, rel=1e-5)
