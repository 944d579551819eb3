"""How a machine joins a daemon, over the daemon's own HTTP port.

A machine holds one secret: at first an invitation's token, and then the credential that it got for that.
The daemon keeps only the secret's hash. Before the machine sends its secret anywhere, it has whoever
answers prove that it knows this hash. The proof covers the fingerprint of the daemon's certificate, which
the machine then pins. So a self-signed certificate works, and so does its successor, even for a machine
that was switched off during the renewal. Somebody in the middle can pass a proof on, but doesn't have the
certificate that it names.
"""

import hmac
from typing import Annotated

from msgspec import Meta, Struct

PROOF_PATH = "/v1/join/proof"
JOIN_PATH = "/v1/join"
MQTT_PATH = "/mqtt"
PREFIX = "dispatcher"  # of the topics there, whatever `mqtt.prefix` says for an outside broker

_Text = Annotated[str, Meta(min_length=16, max_length=256)]


class Challenge(Struct):
    id: _Text  # says which secret is meant, without giving it away
    nonce: _Text


class Proof(Struct):
    certificate: str  # the SHA-256 of the daemon's own, in hex; empty if it has none
    proof: str


class Application(Struct):
    token: str


class Admission(Struct):
    name: str  # the machine's name, which is also its MQTT login
    credential: str  # its MQTT password


def id_of(hashed: str) -> str:
    """The first quarter of a secret's hash. The rest stays unknown, to key the proof."""
    return hashed.removeprefix("sha256:")[:16]


def prove(hashed: str, nonce: str, certificate: str) -> Proof:
    message = f"{certificate}\n{nonce}".encode()
    return Proof(certificate, hmac.new(hashed.encode(), message, "sha256").hexdigest())
