import shutil

import pytest

from tests.serving.harness import Command, PostgreSQL, Threads


@pytest.fixture(scope="session")
def postgresql():
    server = PostgreSQL()
    yield server
    server.crash()
    shutil.rmtree(server.folder)


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.postgresql)])
def database(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "agent.db")
    return request.getfixturevalue("postgresql").new_database()


@pytest.fixture
def services():
    started = []
    yield started
    for service in started:
        service.stop()


@pytest.fixture
def serve(database, services, tmp_path):
    """Serves an agent, or the last one again, from threads."""

    def start(agent=None, **settings):
        if agent is not None:
            agent.save(tmp_path / "agent.pt")
        services.append(Threads(tmp_path / "agent.pt", database, **{"seed": len(services)} | settings))
        return services[-1]

    return start


@pytest.fixture
def launch(database, services, tmp_path):
    """Starts the command on the test's agent.pt."""

    def start(*words, port=None, url=database):
        log = tmp_path / f"service{len(services)}.log"
        services.append(Command(tmp_path / "agent.pt", url, *words, log=log, port=port))
        return services[-1]

    return start
