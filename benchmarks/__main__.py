"""`python -m benchmarks [--only NAME ...] [--rounds N] [--quick]`."""

import argparse
import sys
import time

from .harness import scratch, store, table
from .harness.workers import WorkerError
from .plan import FULL, QUICK
from .rows import ROWS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, metavar="NAME", help=", ".join(ROWS))
    parser.add_argument("--rounds", type=int, metavar="N", help=f"default {FULL.rounds}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; stores nothing")
    options = parser.parse_args()
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be at least 1")
    plan = QUICK if options.quick else FULL
    plan = plan._replace(rounds=options.rounds or plan.rounds, scratch=scratch.folder())

    records, failed = {}, []
    for name in options.only or ROWS:
        start = time.perf_counter()
        try:
            records[name] = store.record(ROWS[name](plan))
        except WorkerError as error:
            failed.append(name)
            print(f"{name}: {error}", file=sys.stderr)
            continue
        print(f"{name}: done in {time.perf_counter() - start:.0f} s", file=sys.stderr)
        if not options.quick:
            table.publish(store.merge(name, records[name]), ROWS)
    print(table.render(records, records))
    if failed:
        sys.exit(f"Failed, and not stored: {', '.join(failed)}")


if __name__ == "__main__":
    main()
