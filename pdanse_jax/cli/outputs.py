"""Find out that an output cannot be written before the work, and not after it."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import click


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None] = ()) -> None:
    """Refuse an output that is unwritable, or is the same file as an input or another output."""
    taken = [(path, "an input") for path in inputs if path]
    for output in filter(None, outputs):
        for path, role in taken:
            if _same_file(output, path):
                raise click.ClickException(f"cannot write {output}: it is also {role}")
        taken.append((output, "another output"))
        target = output.resolve()
        if not target.parent.is_dir():
            raise click.ClickException(f"cannot write {output}: its folder does not exist")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise click.ClickException(f"cannot write {output}: it is not a writable file")
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
        except OSError as error:
            raise click.ClickException(f"cannot write {output}: {error.strerror}") from None


def checked_table_output(
    output: Path | None, plot: Path | None, inputs: Sequence[Path | None]
) -> Path | None:
    """The file for a table of estimates, or None for standard output."""
    from ..tables import check_format

    output = None if output == Path("-") else output
    if output:
        check_format(output)
    check_figure_name(plot)
    check_outputs([output, plot], inputs)
    return output


def check_figure_name(path: Path | None) -> None:
    if path and path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise click.ClickException(f"cannot write {path}: use .png, .pdf, .svg or .jpg")


def _same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return one.resolve() == other.resolve()
