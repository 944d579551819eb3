"""Fixtures that several files use."""

import pytest

from dispatcher.store import open_store
from tests.support.mosquitto import Mosquitto
from tests.support.postgres import Postgres


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture(scope="module")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
async def opened():
    """`open_store`, for stores that close when the test ends."""
    stores = []

    def open_one(url):
        stores.append(open_store(url))
        return stores[-1]

    yield open_one
    for store in stores:
        await store.close()
