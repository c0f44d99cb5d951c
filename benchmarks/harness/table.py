"""The table in `docs/performance.md`."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from .store import Record

_PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
_START, _END = "<!-- benchmark table: start -->", "<!-- benchmark table: end -->"
_HEADER = ("Work", "Ours", "Peer", "Ratio", "Target", "Result", "Our compiling")
_VERDICTS = {True: "met", False: "**missed**", None: ""}


def render(records: dict[str, Record], names: Iterable[str]) -> str:
    rows: list[Iterable[str]] = [_HEADER, ["---"] * len(_HEADER)]
    machines = defaultdict(list)
    for name in names:
        if name not in records:
            rows.append([f"`{name}`", "", "", "", "", "not run", ""])
            continue
        machines[_machine(records[name]["machine"])].append(f"`{name}`")
        for line in records[name]["lines"]:
            cells = [line[column] for column in ("work", "ours", "peer", "ratio", "target")]
            rows.append([*cells, _VERDICTS[line["met"]], line["compiling"]])
    notes = [
        f"{', '.join(measured) if len(machines) > 1 else 'Measured'} on {machine}."
        for machine, measured in machines.items()
    ]
    return "\n\n".join(["\n".join(f"| {' | '.join(row)} |" for row in rows), *notes])


def publish(records: dict[str, Record], names: Iterable[str]) -> None:
    before, _, rest = _PAGE.read_text("utf-8").partition(_START)
    _, end, after = rest.partition(_END)
    if not end:
        raise ValueError(f"{_PAGE} needs the lines {_START} and {_END}")
    _PAGE.write_text(f"{before}{_START}\n{render(records, names)}\n{_END}{after}", "utf-8")


def _machine(machine: Record) -> str:
    software = [f"{name} {version}" for name, version in machine["versions"].items()]
    software += [f"`{name}={value}`" for name, value in machine["settings"].items()]
    hardware = "{processor}, {cores} cores, {memory_gb} GB, {system}".format(**machine)
    return f"{hardware}, with {', '.join(software)}"
