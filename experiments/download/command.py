"""The command: fetch each original, check it, convert it and credit it."""

import csv
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import click
import pooch

from ..harness.recordings import FOLDERS
from . import conversion

SOURCES = Path(__file__).with_name("sources.csv")
_GITHUB = "https://raw.githubusercontent.com"
_BARFOOT = "T. D. Barfoot, University of Toronto"


class Origin(NamedTuple):
    """`convert` takes the folder that holds the originals at their own paths, and the output's."""

    convert: Callable[[Path, Path], None]
    credit: str
    licence: str


ORIGINS = {
    "labyrinth": Origin(
        conversion.labyrinth, "The Labyrinth Dataset, Tim Pfeifer, TU Chemnitz", "CC BY-SA 4.0"
    ),
    "uwb": Origin(
        conversion.trolley,
        'Jiang, Wang, Shen, Li, Ren, Mu and Wu, "Efficient Planar Pose Estimation via UWB '
        'Measurements", ICRA 2023',
        "MIT",
    ),
    "outdoor": Origin(conversion.outdoor, "ADIP laboratory, Hanyang University", "Apache 2.0"),
    "woods": Origin(conversion.unchanged, _BARFOOT, "Apache 2.0"),
    "starry": Origin(conversion.unchanged, _BARFOOT, "Apache 2.0"),
    "pendulum": Origin(
        conversion.pendulum,
        "IBM Research, Double Pendulum Chaotic data set",
        "Community Data License Agreement, Sharing 1.0",
    ),
}


@click.command(help="Download the recordings NAMES, by default all, and convert them into FOLDER.")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(ORIGINS)))
@click.option(
    "--mirror",
    default=_GITHUB,
    metavar="URL",
    help="A server that has each file at URL/repository/commit/path; by default GitHub.",
)
def main(folder: Path, names: tuple[str, ...], mirror: str) -> None:
    pooch.get_logger().setLevel("WARNING")
    with SOURCES.open(newline="", encoding="utf-8") as file:
        sources = list(csv.DictReader(file))
    faults = []
    for name in names or ORIGINS:
        origin, target = ORIGINS[name], folder / FOLDERS[name]
        files = [source for source in sources if source["folder"] == target.name]
        originals = folder / "originals" / target.name
        changed = "unchanged" if origin.convert is conversion.unchanged else "modified"
        notice = (
            f"{origin.credit}.\nFrom GitHub's {files[0]['repository']}, {changed}.\n"
            f"Licence: {origin.licence}.\n"
        )
        click.echo(f"{target}\n{notice}")
        try:
            for source in files:
                _fetch(source, mirror, originals)
            _install(origin, originals, target, notice)
        except (OSError, ValueError) as error:
            faults.append(f"{name}: {error}")
    if faults:
        raise click.ClickException("\n".join([*faults, "Run it again to fetch what is missing."]))


def _fetch(source: dict[str, str], mirror: str, originals: Path) -> None:
    place = quote("/".join(source[part] for part in ("repository", "commit", "path")))
    url, path = f"{mirror.rstrip('/')}/{place}", originals / source["path"]
    try:
        pooch.retrieve(url, f"sha256:{source['sha256']}", path.name, path.parent)
    except (OSError, ValueError) as error:
        raise OSError(f"could not fetch {url}: {error}") from error


def _install(origin: Origin, originals: Path, target: Path, notice: str) -> None:
    """Nothing reaches `target` until all of it is converted."""
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        origin.convert(originals, Path(scratch))
        Path(scratch, "CREDIT").write_text(notice, encoding="utf-8")
        for path in [path for path in Path(scratch).rglob("*") if path.is_file()]:
            place = target / path.relative_to(scratch)
            place.parent.mkdir(parents=True, exist_ok=True)
            path.replace(place)
