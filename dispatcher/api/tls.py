"""The certificate that the daemon serves."""

import ssl

from dispatcher.config.certificates import read_leaf
from dispatcher.config.http import Tls


class BadCertificate(Exception):
    """The message names the files and what is wrong with them."""


class Certificate:
    """The files' contents at one moment. A reload reads them again, into a new one of these."""

    def __init__(self, tls: Tls) -> None:
        self.context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            self.context.load_cert_chain(tls.cert, tls.key, password="")  # never prompt
            self.leaf = read_leaf(tls.cert)
        except (OSError, ValueError) as error:
            files = f"{tls.cert} and {tls.key}"
            raise BadCertificate(
                f"http.tls: {files} must be a PEM certificate and its unencrypted key ({error})"
            ) from None
