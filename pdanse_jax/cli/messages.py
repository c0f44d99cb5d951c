"""Errors, warnings and notes as single plain messages on standard error."""

import os
import traceback
import warnings

import click

SENSOR_MODULE = "__pdanse_sensor__"
INTERRUPTED = 130


class PlainGroup(click.Group):
    """Shows no traceback, unless PDANSE_DEBUG is set."""

    def invoke(self, ctx: click.Context) -> object:
        shown: set[str] = set()

        def show(message: Warning | str, *_: object, **__: object) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                warn(str(message))

        with warnings.catch_warnings():
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
                raise
            except KeyboardInterrupt:
                note("Interrupted.")
                ctx.exit(INTERRUPTED)
            except Exception as error:
                if os.environ.get("PDANSE_DEBUG"):
                    raise
                raise click.ClickException(_describe(error)) from None


def note(message: str) -> None:
    click.echo(message, err=True)


def warn(message: str) -> None:
    note(f"Warning: {message}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _describe(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    in_sensor_file = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == SENSOR_MODULE
    ]
    if in_sensor_file:
        return f"{in_sensor_file[-1]}: {type(error).__name__}: {first_line}"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | TypeError | FloatingPointError | OSError):
        return first_line
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in first_line:
        return "out of memory: use less data at once, a smaller batch or fewer particles"
    return f"{type(error).__name__}: {first_line} (set PDANSE_DEBUG=1 for a traceback)"
