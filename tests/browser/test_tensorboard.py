"""A sweep, made and served by a fresh install of the wheel, as Chromium shows it."""

import json
import re
import shutil
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.shipping import fresh

JOBS = [
    "0_policy=linear,seed=0,horizon=200",
    "1_policy=linear,seed=1,horizon=200",
    "2_policy=mlp,seed=0,horizon=200",
    "3_policy=mlp,seed=1,horizon=200",
    "odd_one",
]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """TensorBoard's address, and the sweep's folder."""
    folder = tmp_path_factory.mktemp("sweep")
    commands = fresh.install(fresh.build_wheel(folder), folder / "environment")
    for words in (
        ["-m", "policy=linear,mlp", "seed=0,1", "horizon=200", "hydra.sweep.dir=sweep"],
        # The last run has a column that the first lacks.
        ["market.cost=3", "horizon=200", "hydra.run.dir=sweep/odd_one"],
    ):
        done = fresh.run([commands / "torchpricing", "train", *words], folder)
        assert done.returncode == 0, done.stderr
    serve = [commands / "python", "-m", "tensorboard.main", "--logdir=sweep", "--host=127.0.0.1", "--port=0"]
    # Without fast loading there is no second server, so nothing listens but the address given.
    with subprocess.Popen(
        [*serve, "--load_fast=false"], cwd=folder, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            addresses = (re.search(r"http://127\.0\.0\.1:\d+/", line) for line in server.stderr)
            address = next(filter(None, addresses), None)
            assert address, "TensorBoard did not start"
            yield address[0], folder / "sweep"
        finally:
            server.terminate()


@pytest.fixture
def open_tab(served):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need Chromium on the PATH"
    with sync_playwright() as playwright:
        offline = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=chromium, args=offline)
        page = browser.new_page(viewport={"width": 1800, "height": 1400})

        def show(tab, selector, count):
            # TensorBoard reads the runs in the background, and the page does not refresh by itself.
            for attempt in range(12):
                page.goto("about:blank")
                page.goto(f"{served[0]}#{tab}")
                try:
                    expect(page.locator(selector)).to_have_count(count, timeout=10_000)
                    break
                except AssertionError:
                    if attempt == 11:
                        raise
            return page

        yield show
        browser.close()


def test_each_job_is_one_run_under_a_readable_name_and_regret_comes_first(open_tab):
    rows = "runs-data-table tb-data-table-content-row"
    page = open_tab("timeseries", rows, len(JOBS))
    assert sorted(text.strip() for text in page.locator(rows).all_inner_texts()) == [
        f"{j}/tensorboard" for j in JOBS
    ]
    expect(page.locator("scalar-card").nth(1)).to_contain_text("cumulative/regret")


def test_the_hyperparameter_table_has_every_job_and_every_column(open_tab, served):
    page = open_tab(
        "hparams", "tf-hparams-table-view vaadin-grid-cell-content:has-text(' in sweep')", len(JOBS)
    )
    cells = [text.strip() for text in page.locator("vaadin-grid-cell-content").all_text_contents()]
    assert {"policy", "seed", "linear", "mlp", "cumulative/regret", "cumulative/lost_percent"} <= set(cells)
    numbers = [float(cell) for cell in cells if re.fullmatch(r"[\d.]+", cell)]
    for job in JOBS:
        regret = json.loads((served[1] / job / "summary.json").read_text())["regret"]
        assert pytest.approx(regret, rel=1e-4) in numbers
    offered = {
        text.strip() for text in page.locator("tf-hparams-query-pane paper-checkbox").all_text_contents()
    }
    assert {"market", "market.cost", "exploration", "horizon", "policy/lag"} <= offered


def test_every_job_has_its_figures(open_tab):
    page = open_tab("images", "tf-image-loader img", 2 * len(JOBS))
    for image in page.locator("tf-image-loader img").all():
        expect(image).to_have_js_property("naturalWidth", 400, timeout=30_000)
