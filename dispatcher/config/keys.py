"""API keys and machines' secrets. The config and the store hold only their hashes."""

import hashlib
import secrets


def new_key(kind: str = "dsp") -> str:
    """Its beginning tells an API key from an invitation's token or a machine's credential."""
    return f"{kind}_{secrets.token_urlsafe(32)}"


def id_of_key(hashed: str) -> str:
    """How jobs, usage and operators name an API key."""
    return hashed.removeprefix("sha256:")[:12]


def hash_key(key: str) -> str:
    """A fast hash is enough: a key from `new_key` has 256 random bits, so it can't be guessed."""
    return f"sha256:{hashlib.sha256(key.encode(errors='surrogatepass')).hexdigest()}"
