"""`dispatcher init`: writes a starting config."""

import os
import shlex
from importlib import resources
from pathlib import Path

import click


@click.command()
@click.argument("path", required=False, type=click.Path(path_type=Path, readable=False, allow_dash=True))
@click.option("--agent", is_flag=True, help="Write an agent's config instead of the daemon's.")
def command(path: Path | None, agent: bool) -> None:
    """Write a commented starting config. An existing file is never overwritten.

    PATH is a file, a directory, or - for stdout. The default is config.yaml, or agent.yaml with --agent.
    """
    starter = resources.files("dispatcher.config") / ("starter-agent.yaml" if agent else "starter.yaml")
    if path == Path("-"):
        click.echo(starter.read_bytes(), nl=False)
        return
    if path is None or os.path.isdir(path):
        path = (path or Path()) / ("agent.yaml" if agent else "config.yaml")
    if os.path.lexists(path):
        raise click.ClickException(f"{path} exists and was left alone; name another file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(starter.read_bytes())
    except OSError as error:
        raise click.ClickException(f"can't write {path}: {error.strerror}") from None
    quoted = shlex.quote(str(path))
    run = f"dispatcher agent --config {quoted}" if agent else f"dispatcher --config {quoted} --demo"
    click.echo(f"Wrote {path}. Run it with:\n\n  {run}")
