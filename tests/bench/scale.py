"""Pannier alone, with many stored pages of 1 KiB. With PANNIER_BASELINE, that build gets the larger size too."""

import os
import signal
import socket
import statistics
import sys
import time
from collections.abc import Iterator

from cases import CPU, Bench, Row, page_name
from load import begin, end, load
from servers import Command, Server, Settings, baseline, pannier, running

MANY = 100_000
# The fill asks for this many pages at a time, over this many connections.
BATCH, FILLERS = 500, 10

Figures = Iterator[tuple[str, float]]


def page(number: int) -> str:
    return f"/1k/{page_name(number // 1000)}/{page_name(number)}?tags=ten{page_name(number // 10)},many{number // MANY}"


def fill(cache: Server, count: int) -> None:
    """A purge is answered once all before it is on disk, so none is dropped for coming too fast."""
    host = f"HTTP/1.1\r\nHost: 127.0.0.1:{cache.port}\r\n"
    for first in range(0, count, BATCH):
        clients = [socket.create_connection(("127.0.0.1", cache.port)) for _ in range(FILLERS)]
        for offset, client in enumerate(clients):
            heads = (f"GET {page(number)} {host}" for number in range(first + offset, first + BATCH, FILLERS))
            client.sendall(("\r\n".join(heads) + "Connection: close\r\n\r\n").encode())
        for client in clients:
            with client:
                while client.recv(1 << 20):
                    pass
        cache.ask("/none", "PURGE")


def purge(cache: Server, what: str, requests: list[tuple[str, dict[str, str]]], linger: int = 0) -> Figures:
    """The median of the requests. Meanwhile, and for `linger` seconds more, wrk asks for one page."""
    wrk, times = begin(cache, "/16k", 900, connections=16), []
    try:
        for target, headers in requests:
            time.sleep(0.2)
            began = time.monotonic()
            response, _ = cache.ask(target, "PURGE", headers)
            times.append(time.monotonic() - began)
            if response.status != 200:
                raise SystemExit(f"the purge of {what} got {response.status}")
        time.sleep(linger)
    finally:
        wrk.send_signal(signal.SIGINT)
    yield f"Purge {what}: ms", statistics.median(times) * 1000
    yield f"Purge {what}: hit p99 meanwhile, ms", end(wrk)[1]


def restart(cache: Server, number: int) -> float:
    """The seconds from a start, after a SIGKILL, to a hit on that page."""
    cache.kill()
    began = time.monotonic()
    if cache.start(page(number)).getheader("x-wait0") != "hit":
        raise SystemExit("the page was lost")
    return time.monotonic() - began


def measure(cache: Server, count: int) -> Figures:
    fill(cache, count)
    yield "RSS after the fill, MiB", cache.memory_mib("Rss")
    yield "From start to the first hit, ms", statistics.median(restart(cache, count // 2) for _ in range(5)) * 1000
    yield f"Hit, just after the start: {CPU}", load(cache, page(1), 5).cpu_us
    nine, file, folder = range(1, 10), {"Purge-Type": "file,hard"}, {"Purge-Type": "dir,hard"}
    yield from purge(cache, "one URL", [(page(n), file) for n in nine])
    yield from purge(cache, "a tag on 10", [("/", {"xkey": f"ten{page_name(n)}"}) for n in nine])
    yield from purge(cache, "a prefix of 1,000", [(f"/1k/{page_name(n)}/", folder) for n in nine])
    fill(cache, MANY // 10)
    yield from purge(cache, "a tag on 100,000", [("/", {"xkey": "many0"})])
    fill(cache, MANY // 10)
    yield from purge(cache, "everything", [("/", folder)], linger=5)


def scale(bench: Bench) -> Iterator[Row]:
    rows: dict[str, dict[str, float]] = {}
    runs: dict[str, tuple[Command, int]] = {"100,000 pages": (pannier, MANY), "1,000,000 pages": (pannier, 10 * MANY)}
    if "PANNIER_BASELINE" in os.environ:
        runs["1,000,000 pages, baseline"] = (baseline, 10 * MANY)
    for column, (command, count) in runs.items():
        with running(command, bench.origin.port, Settings(disk_gib=8)) as cache:
            for title, figure in measure(cache, count):
                print(f"{column}. {title}: {figure:,.1f}", file=sys.stderr)
                rows.setdefault(title, {})[column] = figure
    yield from rows.items()
