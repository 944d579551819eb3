"""API keys. The config holds only their hashes."""

import hashlib
import secrets


def new_key() -> str:
    return f"dsp_{secrets.token_urlsafe(32)}"


def hash_key(key: str) -> str:
    """A fast hash is enough: a key from `new_key` has 256 random bits, so it can't be guessed."""
    return f"sha256:{hashlib.sha256(key.encode(errors='surrogatepass')).hexdigest()}"
