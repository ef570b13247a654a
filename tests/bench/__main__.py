"""Loads Pannier and its peers on loopback: each on CPU 0, with wrk and the origin on CPU 1. Prints Markdown tables."""

import argparse
import os
import resource
from pathlib import Path

import cases
from chart import chart
from fragments import fragments
from scale import scale
from servers import CACHES, Settings, origin, running

CASES = {
    case.__name__: case
    for case in [
        cases.basic,
        cases.browser,
        cases.wordpress,
        cases.cores,
        cases.observed,
        cases.advice,
        cases.zipf,
        cases.cold,
        cases.idle,
        fragments,
        scale,
    ]
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/run bench", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; the default is all")
    parser.add_argument(
        "--caches", default=",".join(name for name in CACHES if name != "baseline"), help="default: %(default)s"
    )
    parser.add_argument("--chart", type=Path, help="an SVG file to write")
    args = parser.parse_args()
    if unknown := (set(args.cases) - set(CASES)) | (set(args.caches.split(",")) - set(CACHES)):
        parser.error(f"unknown: {', '.join(unknown)}")
    if "baseline" in args.caches.split(",") and "PANNIER_BASELINE" not in os.environ:
        parser.error("the cache baseline needs the path of a binary in PANNIER_BASELINE")
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    os.sched_setaffinity(0, {1})
    rows: list[cases.Row] = []
    with running(origin, 0, Settings(cpus=(1,))) as server:
        bench = cases.Bench(server, args.caches.split(","))
        for title, figures in (row for name in args.cases or CASES for row in CASES[name](bench)):
            if not rows or rows[-1][1].keys() != figures.keys():
                print(f"\n| | {' | '.join(figures)} |\n|---|{'--:|' * len(figures)}")
            cells = [f"{figure:,.{1 if figure < 100 else 0}f}" for figure in figures.values()]
            print(f"| {title} | {' | '.join(cells)} |", flush=True)
            rows.append((title, figures))
    if args.chart:
        args.chart.write_text(chart([row for row in rows if "pannier" in row[1]]))


main()
