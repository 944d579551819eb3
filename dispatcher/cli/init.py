"""`dispatcher init`: writes a starting config."""

import os
import shlex
import socket
from importlib import resources
from pathlib import Path
from typing import Any

import click
import yaml

from dispatcher.cli.options import CONFIG, OPERATOR_KEY, OneLine, engine_options
from dispatcher.cli.terminal import say
from dispatcher.config.keys import hash_key, new_key
from dispatcher.config.names import ANY_NAME, listed_name
from dispatcher.config.reach import own_addresses

_CERTIFICATE, _PRIVATE_KEY = "server.crt", "server.key"
_HEAD = """\
# A config for age-dispatcher. Every model of these engines becomes a network, which clients name as `model`.
# So does every model of a machine that joins.
#
#   dispatcher --config THIS_FILE            run it
#   dispatcher check --config THIS_FILE      validate it and show every default
#   dispatcher invite NAME                   print the command by which a machine joins
#   dispatcher user add NAME                 make a user and a key; listening beyond loopback needs `auth`
#
# Everyone weighs 1. To put some users first:
#
#   users: {support: {weight: 10}, nightly: {weight: 0.2}}

"""
_ABOUT_NETWORKS = """
# Settings for one model. With `capacity: null` it follows its machines. "*" keeps sending unknown names here
# when there are more models, and `engines` is for any that are to serve only this network.
"""


@click.command()
@click.argument("path", required=False, type=click.Path(path_type=Path, readable=False, allow_dash=True))
@click.option("--agent", is_flag=True, help="Write an agent's config instead of the daemon's.")
@click.option("--shared", is_flag=True, help="For others to reach: add an operator's key and a certificate.")
@engine_options
def command(
    path: Path | None, agent: bool, shared: bool, urls: tuple[str, ...], key_variable: str | None
) -> None:
    """Write a commented starting config. An existing file is never overwritten.

    PATH is a file, a directory, or - for stdout. The default is config.yaml, or agent.yaml with --agent.
    With --engine it is like the config that `dispatcher --engine` runs on, for you to add users and keys to.
    With --shared the daemon listens on all addresses, at port 8443. A self-signed certificate and the
    operator's key are written beside the config.
    """
    if agent and (urls or key_variable or shared):
        raise OneLine("--engine and --shared write the daemon's config, so leave out --agent.")
    if shared and path == Path("-"):
        raise OneLine("--shared writes several files, so it can't write to stdout; name a file or a folder.")
    if urls or key_variable or shared:
        text, beside = _for_machines(urls, key_variable, shared)
    else:
        starter = resources.files("dispatcher.config") / ("starter-agent.yaml" if agent else "starter.yaml")
        text, beside = starter.read_bytes(), {}
    if path == Path("-"):
        click.echo(text, nl=False)
        return
    if path is None or os.path.isdir(path):
        path = (path or Path()) / ("agent.yaml" if agent else CONFIG)
    files = {path: text} | {path.with_name(name): content for name, content in beside.items()}
    has_password = any("@" in url for url in urls)
    _write(
        files, private={path.with_name(_PRIVATE_KEY), path.with_name(OPERATOR_KEY), *[path] * has_password}
    )
    config = f"--config {shlex.quote(str(path))}"
    run = (
        f"dispatcher agent {config}"
        if agent
        else f"dispatcher {config}" + " --demo" * (not urls and not shared)
    )
    click.echo(f"Wrote {', '.join(map(str, files))}. Run it with:\n\n  {run}")
    if shared:
        click.echo(f"\nThen invite each machine:\n\n  dispatcher invite NAME {config}")


def _write(files: dict[Path, bytes], private: set[Path]) -> None:
    for path in filter(os.path.lexists, files):
        raise click.ClickException(f"{path} exists and was left alone; name another file or folder")
    for path, content in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(0o600 if path in private else 0o666, exist_ok=False)
            path.write_bytes(content)
        except OSError as error:
            raise click.ClickException(f"can't write {path}: {error.strerror}") from None


def _for_machines(
    urls: tuple[str, ...], key_variable: str | None, shared: bool
) -> tuple[bytes, dict[str, bytes]]:
    """The config, and the files that go beside it."""
    from dispatcher.cli.engines import Engines  # these load the HTTP client and the cryptography
    from dispatcher.config.certificates import self_signed

    engines, beside = Engines(urls, key_variable), {}
    settings: dict[str, Any] = {"engines": engines.entries(), "http": {"listen": "127.0.0.1:8080"}}
    if shared:
        key, names = new_key(), [*own_addresses(), socket.gethostname(), "localhost", "127.0.0.1"]
        beside[_CERTIFICATE], beside[_PRIVATE_KEY] = self_signed([name for name in names if name.isascii()])
        beside[OPERATOR_KEY] = f"{key}\n".encode()
        settings["http"] = {"listen": "0.0.0.0:8443", "tls": {"cert": _CERTIFICATE, "key": _PRIVATE_KEY}}
        settings["auth"] = {"keys": [{"user": "operator", "role": "operator", "hash": hash_key(key)}]}
    text, found = _HEAD + _as_yaml(settings), engines.meet()
    for engine, listed in zip(engines.attached, found, strict=True):
        if not listed:
            say(f"{engine.address} is down, or has no model. It will join when that changes.", err=True)
    if all(found) and len(models := {listed_name(model) for listed in found for model in listed}) == 1:
        network: dict[str, Any] = {"capacity": None, "aliases": [ANY_NAME], "engines": []}
        text += _ABOUT_NETWORKS + _as_yaml({"networks": {models.pop(): network}})
    return text.encode(), beside


def _as_yaml(settings: dict[str, Any]) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
