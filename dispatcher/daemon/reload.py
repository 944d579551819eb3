"""Which settings can change while the daemon runs."""

from dispatcher.config.daemon import Config
from dispatcher.config.keys import hash_key


def needing_restart(old: Config, new: Config) -> list[str]:
    """The keys that differ and are read only at start-up."""
    before, after = _fixed(old), _fixed(new)
    return [key for key in before | after if before.get(key) != after.get(key)]


def fixed_across_restart(config: Config) -> dict[str, str]:
    """What a new process takes over as it is. They are hashed, since the store's URL may hold a password."""
    return {
        "http.listen": hash_key(config.http.listen),
        "store.url": hash_key(config.store.url.get_secret_value()),
    }


def _fixed(config: Config) -> dict[str, object]:
    return {
        "slot": config.slot,
        "http.listen": config.http.listen,
        "http.tls": config.http.tls is None,
        "mqtt": config.mqtt,
        "store.url": config.store.url,
        "jobs.lease": config.jobs.lease,
        **{f"networks.{name}.simulate": network.simulate for name, network in config.networks.items()},
        # Simulated machines draw their jobs' sizes from it.
        **{f"networks.{name}.service": one.service for name, one in config.networks.items() if one.simulate},
    }
