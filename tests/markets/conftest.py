from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate

CONF = Path(__file__).parents[2] / "conf"


def pytest_generate_tests(metafunc):
    if "market_name" in metafunc.fixturenames:
        metafunc.parametrize("market_name", sorted(path.stem for path in (CONF / "market").glob("*.yaml")))


@pytest.fixture(scope="session")
def make_market():
    """Builds an option of conf/market/, with some of its keys changed."""
    configs = {}

    def make(name, seed=0, **changes):
        if name not in configs:
            with initialize_config_dir(str(CONF), version_base="1.3"):
                configs[name] = compose(overrides=[f"+market={name}", "+seed=0"]).market
        return instantiate(configs[name], seed=seed, _convert_="all", **changes)

    return make
