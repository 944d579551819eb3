"""What the machines can run at once."""

import math
from collections import defaultdict
from typing import NamedTuple

from dispatcher.config.daemon import Config
from dispatcher.core.views import OfferView
from dispatcher.protocol.messages import UNTOLD_SLOTS


class Capacity(NamedTuple):
    usable_capacity: int
    capacity_known: bool  # false: an engine has yet to show its limit, and counts for only what it runs now


def capacities(config: Config, offers: list[OfferView]) -> tuple[Capacity, dict[str, Capacity]]:
    """In all, and by network. Both stay within the config's."""
    serving = defaultdict(list)
    for offer in offers:
        serving[offer.network].append(offer)
    each = {name: _of(serving[name], one.capacity or math.inf) for name, one in config.networks.items()}
    together = sum(one.usable_capacity if one.capacity_known else math.inf for one in each.values())
    return _of(offers, min(config.capacity or math.inf, together)), each


def _of(offers: list[OfferView], most: float) -> Capacity:
    """The models of one engine share its places."""
    places: dict[object, int] = {}
    is_known = True
    for offer in offers:
        if offer.state == "live" and (told := offer.told):
            limit = min(told.slots, (offer.engine and offer.engine.at_once) or told.slots)
            if offer.engine and limit == UNTOLD_SLOTS:
                limit, is_known = max(1, offer.running), False
            engine = told.machine or (offer.agent.name, told.engine or offer.name)
            places[engine] = max(places.get(engine, 0), limit)
    total = sum(places.values())
    return Capacity(int(min(total, most)), is_known or total >= most)
