import asyncio
from collections import Counter

import pytest

from dispatcher.agent.backend import Work
from dispatcher.agent.backends.simulated import Simulated


@pytest.fixture
def sleeps(monkeypatch):
    asked = []

    async def sleep(seconds):
        asked.append(seconds)

    monkeypatch.setattr(asyncio, "sleep", sleep)
    return asked


async def size(job="a", payload=None, processed=0.0, **options):
    backend = Simulated(Simulated.Options(**options), 1)
    return (await backend.run(Work(job, "ann", payload, processed, [], 100, print)))["seconds"]


async def test_it_sleeps_for_what_remains_and_not_at_all_for_nothing(sleeps):
    assert await size(payload={"seconds": 3}, processed=1.0) == 3
    assert await size(payload={"seconds": 0}) == 0
    assert sleeps == [2.0]


@pytest.mark.parametrize("payload", ["text", [1], {"seconds": "9"}, {"seconds": -1}, {"seconds": True}])
async def test_any_other_payload_gets_a_drawn_size(sleeps, payload):
    assert await size(payload=payload, service={"pmf": [0, 1]}, slot="50ms") == 0.1


async def test_every_machine_draws_the_same_size_for_a_job(sleeps):
    first, second = [[await size(str(job)) for job in range(50)] for _ in range(2)]
    assert first == second
    assert len(set(first)) > 5


@pytest.mark.parametrize(
    ("service", "shares"),
    [
        ({"pmf": [0.2, 0, 0.8]}, [0.2, 0, 0.8]),
        ({"geometric": 0.5}, [0.5, 0.25, 0.125]),
        ({"geometric": 1}, [1, 0, 0]),
    ],
)
async def test_sizes_follow_the_distribution(sleeps, service, shares):
    counts = Counter([await size(str(job), service=service, slot=1) for job in range(3000)])
    assert [counts[slots] / 3000 for slots in (1, 2, 3)] == pytest.approx(shares, abs=0.03)
