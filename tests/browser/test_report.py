"""report.html in Chromium: silent, offline, and whole on a phone and on paper."""

import shutil

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright

import torchpricing
from torchpricing.config import compose
from torchpricing.runs.run_config import RunConfig
from torchpricing.runs.simulation import run_simulation

HOSTILE = "<img src=x onerror=console.error(1)>"
LONG_NAME = "a_very_long_column_name_with_no_spaces_in_it_as_warehouses_export_them"
PAPER_WIDTH = 672  # A4 less its margins, in CSS pixels


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder, rng, n = tmp_path_factory.mktemp("reports"), np.random.default_rng(0), 1000
    price = rng.uniform(40_000, 90_000, n)
    frame = pl.DataFrame(
        {
            LONG_NAME: rng.choice([HOSTILE, "north", "東京"], n),
            "price": price,
            "bought": rng.random(n) < 1 / (1 + np.exp(price / 40_000 - 2)),
        }
    )
    keys = {"price": "price", "response": "bought", "features": [LONG_NAME], "cost": 60_000}
    torchpricing.learn_from_log(frame, overrides=["policy=linear"], **keys).write(folder / "log")
    item, change = np.arange(3000) % 150, rng.uniform(0.8, 1.2, 3000)
    names = np.array([HOSTILE, LONG_NAME, *(f"item {i}" for i in range(2, 150))])
    table = {"sku": names[item], "cost": 6.0 * (1 + item), "price": 10 * (1 + item) * change}
    table |= {"week": np.arange(3000) // 150, "units": rng.poisson(30 * change**-3)}
    keys = {"item": "sku", "period": "week", "price": "price", "response": "units", "cost": "cost"}
    torchpricing.learn_from_log(pl.DataFrame(table), **keys).write(folder / "sales")
    config = RunConfig.of(compose(["market=choice", "horizon=300"]))
    run_simulation(config, folder / "simulation", quiet=True)
    return folder


@pytest.fixture(params=["log", "sales", "simulation"])
def visit(request, reports):
    """The open page, and all that it logged, threw or asked for."""
    url, events = (reports / request.param / "report.html").as_uri(), []

    def note_request(asked):
        if asked.url != url and not asked.url.startswith("data:"):
            events.append(asked.url)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", events.append)
        page.on("request", note_request)
        page.goto(url)
        yield page, events
        browser.close()


def overflow(page):
    """The pixels by which the page or one of its tables would have to scroll sideways."""
    return max(
        page.eval_on_selector_all("html, .table", "all => all.map(e => e.scrollWidth - e.clientWidth)")
    )


def test_the_report_is_silent_and_offline(visit):
    page, events = visit
    widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
    assert len(widths) >= (4 if page.locator("#prices").count() else 5)
    assert min(widths) > 0
    assert events == []


def test_the_report_fits_a_phone(visit):
    page, _ = visit
    page.set_viewport_size({"width": 360, "height": 740})
    assert overflow(page) == 0
    assert min(page.eval_on_selector_all("img", "all => all.map(image => image.width)")) >= 300
    sizes = page.eval_on_selector_all("p, td, li", "all => all.map(e => getComputedStyle(e).fontSize)")
    assert min(float(size.removesuffix("px")) for size in sizes) >= 12


def test_the_report_fits_paper(visit):
    page, _ = visit
    page.emulate_media(media="print")
    page.set_viewport_size({"width": PAPER_WIDTH, "height": 1000})
    assert overflow(page) == 0
    assert 1 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 8


@pytest.mark.parametrize("visit", ["sales"], indirect=True)
def test_the_price_list_sorts_searches_and_shows_more(visit):
    page, events = visit

    def column(n):
        return page.locator(f"#prices tbody td:nth-child({n})").all_inner_texts()

    assert len(column(1)) == 100
    page.click("#more")
    for backwards in (False, True):
        page.get_by_role("button", name="New price").click()
        prices = [float(text.replace(",", "")) for text in column(3)]
        assert (len(prices), prices) == (150, sorted(prices, reverse=backwards))
    page.fill("#search", "onerror")
    assert [text.splitlines()[0] for text in column(1)] == [HOSTILE]
    assert events == []
