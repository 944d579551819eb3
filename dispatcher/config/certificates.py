"""The daemon's own certificate: what its file says, and a self-signed one for a first start."""

import datetime
import ipaddress
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_SELF_SIGNED_DAYS = 825  # the longest that macOS accepts


class Leaf(NamedTuple):
    pem: str
    fingerprint: str  # SHA-256, in hex
    names: list[str]  # of hosts, and then addresses


def read_leaf(path: Path) -> Leaf:
    """The first certificate in a file. Raises `OSError` or `ValueError`."""
    certificate = x509.load_pem_x509_certificate(path.read_bytes())
    names = [
        str(name)
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for kind in (x509.DNSName, x509.IPAddress)
        for name in extension.value.get_values_for_type(kind)
    ]
    pem = certificate.public_bytes(serialization.Encoding.PEM).decode()
    return Leaf(pem, certificate.fingerprint(hashes.SHA256()).hex(), names)


def self_signed(names: list[str]) -> tuple[bytes, bytes]:
    """A certificate for these hosts and addresses, and its key, in PEM."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "age-dispatcher")])
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(days=1))  # for clients whose clocks are behind
        .not_valid_after(now + datetime.timedelta(days=_SELF_SIGNED_DAYS - 1))
        .add_extension(x509.SubjectAlternativeName(list(map(_general_name, names))), critical=False)
        .add_extension(x509.ExtendedKeyUsage([x509.oid.ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    return certificate.public_bytes(pem), key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _general_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)
