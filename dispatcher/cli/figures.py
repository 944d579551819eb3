"""`dispatcher figures`: redraw the paper's figures."""

from pathlib import Path

import click

from dispatcher.cli.planning import Refusal, need_matplotlib
from dispatcher.replay import paper, tables, terminal
from dispatcher.replay.series import sweep_scale


@click.command()
@click.option(
    "--output",
    "-o",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="figures",
    show_default=True,
    help="The folder to write to.",
)
@click.option("--format", "kind", type=click.Choice(["png", "svg", "pdf"]), default="png", show_default=True)
@click.option(
    "--slots",
    type=click.IntRange(1, 10**12),
    default=500_000,
    show_default=True,
    metavar="N",
    help="Slots to measure at scale 1. Larger scales need fewer.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="The same seed draws the same figures.")
def command(folder: Path, kind: str, slots: int, seed: int) -> None:
    """Redraw the two figures of Banerjee and Ulukus: weighted age against scale, by policy."""
    need_matplotlib()
    from dispatcher.replay import plots

    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, title, study in paper.experiments(seed):
            with terminal.progress() as progress:
                points = sweep_scale(study, paper.SCALES, slots, progress)
            path = folder / f"{name}.{kind}"
            with plots.style():
                path.write_bytes(plots.render(plots.scaling(points, title), kind))
            notes = ["The bound is loose at small scales.", f"Wrote {path}."]
            terminal.show(title, [tables.series_grid(points, "scale")], notes)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Refusal(f"can't write to {folder}: {error.strerror}.") from None
