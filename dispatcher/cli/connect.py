"""The options that say where a running daemon is, and with which key to call it."""

import functools
import os
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import click

from dispatcher.cli.client import Client, Exit, Failure
from dispatcher.cli.options import CONFIG, OPERATOR_KEY, json_option
from dispatcher.common.textfile import NotText, decode
from dispatcher.config.reach import daemon_url, is_loopback

if TYPE_CHECKING:
    from dispatcher.config.address import Local

_DEFAULT_URL = "http://127.0.0.1:8080"
_KEY_VARIABLE = "DISPATCHER_API_KEY"
_URL_HELP = f"The daemon. Default: $DISPATCHER_URL, this folder's after `init --shared`, or {_DEFAULT_URL}."
_KEY_HELP = f"A file holding the API key. Default: ${_KEY_VARIABLE}, or {OPERATOR_KEY} beside the config."
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def client_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command is passed a `Client` first, and `as_json`. Put this below its own options.

    No option takes the key itself, since `ps` would show it. A URL's path is kept, for a reverse proxy.
    """

    @click.option("--url", metavar="URL", help=_URL_HELP)
    @click.option("--config", "-c", "config_path", type=FILE, help="Take the address from its config.")
    @click.option("--key-file", type=FILE, help=_KEY_HELP)
    @click.option("--ca", type=FILE, help="Trust this certificate authority.")
    @json_option
    @functools.wraps(command)
    def connected(
        url: str | None, config_path: Path | None, key_file: Path | None, ca: Path | None, **options: Any
    ) -> None:
        if url is not None and config_path:
            raise click.UsageError("Give --url or --config, not both.")
        if url is None and not config_path:
            url = os.environ.get("DISPATCHER_URL") or None
            config_path = None if url else _config_here()
        own, key = None, secret_from(key_file, _KEY_VARIABLE, "key")
        if config_path:
            url, own = _local_daemon(config_path)
            if key is None and os.access(beside := config_path.with_name(OPERATOR_KEY), os.R_OK):
                key = secret_from(beside, _KEY_VARIABLE, "key")
        url = checked_url(_DEFAULT_URL if url is None else url)
        if ca and urlsplit(url).scheme != "https":
            raise click.UsageError("--ca needs an https:// address.")
        tls, name = tls_context(ca) if urlsplit(url).scheme == "https" else None, None
        if tls and own:
            name = _trust(tls, own.pem, own.names)
        command(Client(url, key, tls, name), **options)

    return connected


def _config_here() -> Path | None:
    """The one that `init --shared` wrote in this folder. A stranger's must not send a key to another host."""
    if not (os.path.isfile(CONFIG) and os.path.isfile(OPERATOR_KEY)):
        return None
    return Path(CONFIG) if is_loopback(urlsplit(_local_daemon(Path(CONFIG)).url).hostname or "") else None


def _local_daemon(config_path: Path) -> "Local":
    # Imported here because pydantic would double the start-up time of every other call.
    from dispatcher.config.address import local_daemon

    return local_daemon(config_path)


def _trust(tls: ssl.SSLContext, certificate: str, names: list[str]) -> str | None:
    """Accept the certificate that the config names, and give the name to expect in place of the address.

    Until a reload the daemon serves the one from before a renewal, which passes if its authority is known.
    """
    tls.load_verify_locations(cadata=certificate)
    tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return names[0].replace("*", "any") if names else None


def checked_url(url: str) -> str:
    try:
        return daemon_url(url)
    except ValueError as error:
        raise Failure(str(error), Exit.BAD_INPUT) from None


def secret_from(file: Path | None, variable: str, kind: str) -> str | None:
    try:
        secret = decode(file.read_bytes()) if file else os.environ.get(variable, "")
    except (OSError, NotText) as error:
        raise Failure(f"can't read {file}: {error}", Exit.BAD_INPUT) from None
    secret = secret.strip()
    if not (secret.isascii() and secret.isprintable()) or (file and not secret):
        raise Failure(f"{file or variable} must hold the {kind} and nothing else", Exit.BAD_INPUT)
    return secret or None


def tls_context(ca: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError:
        raise Failure(f"{ca} is not a certificate in PEM format", Exit.BAD_INPUT) from None
