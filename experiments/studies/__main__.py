"""Run a study: python -m experiments.studies configs/quick.toml"""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from pathlib import Path

from .config import read_study
from .runner import run_study
from .tables import summarise


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.studies", description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument(
        "--output", type=Path, help="folder for the results; default results/CONFIG"
    )
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run the cells on this Dask scheduler"
    )
    options = parser.parse_args(arguments)
    folder = options.output or Path("results", options.config.stem)
    try:
        records = run_study(read_study(options.config), folder, options.device, options.scheduler)
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"stopped; the same command resumes from {folder}", file=sys.stderr)
        return 130
    print(summarise(records).to_string(index=False))
    counts = Counter(record["status"] for record in records)
    print(", ".join(f"{count} {status}" for status, count in counts.items()), f"in {folder}")
    return 1 if counts["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
