"""Pannier alone, with many stored pages of 1 KiB."""

import signal
import socket
import statistics
import sys
import time
from collections.abc import Iterator

from cases import CPU, Bench, Row
from load import begin, end, load
from servers import Server, Settings, pannier, running

MANY = 100_000
BATCH = 250

Figures = Iterator[tuple[str, float]]


def page(number: int) -> str:
    return f"/1k/{number // 1000}/{number}?tags=ten{number // 10},many{number // MANY}"


def fill(cache: Server, count: int) -> None:
    """A purge is answered once all before it is on disk, so none is dropped for coming too fast."""
    host = f"HTTP/1.1\r\nHost: 127.0.0.1:{cache.port}\r\n"
    for first in range(0, count, BATCH):
        requests = "".join(f"GET {page(number)} {host}\r\n" for number in range(first, first + BATCH))
        with socket.create_connection(("127.0.0.1", cache.port)) as client:
            client.sendall(f"{requests}PURGE /none {host}Connection: close\r\n\r\n".encode())
            while client.recv(1 << 20):
                pass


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


def measure(cache: Server, count: int) -> Figures:
    fill(cache, count)
    yield "RSS after the fill, MiB", cache.memory_mib("Rss")
    cache.kill()
    began = time.monotonic()
    if cache.start(page(count // 2)).getheader("x-wait0") != "hit":
        raise SystemExit("the page was lost")
    yield "From start to the first hit, ms", (time.monotonic() - began) * 1000
    yield f"Hit, just after the start: {CPU}", load(cache, page(1), 5).cpu_us
    nine, file, folder = range(1, 10), {"Purge-Type": "file,hard"}, {"Purge-Type": "dir,hard"}
    yield from purge(cache, "one URL", [(page(n), file) for n in nine])
    yield from purge(cache, "a tag on 10", [("/", {"xkey": f"ten{n}"}) for n in nine])
    yield from purge(cache, "a prefix of 1,000", [(f"/1k/{n}/", folder) for n in nine])
    fill(cache, MANY // 10)
    yield from purge(cache, "a tag on 100,000", [("/", {"xkey": "many0"})])
    fill(cache, MANY)
    yield from purge(cache, "everything", [("/", folder)], linger=5)


def scale(bench: Bench) -> Iterator[Row]:
    rows: dict[str, dict[str, float]] = {}
    for count in [MANY, 10 * MANY]:
        with running(pannier, bench.origin.port, Settings(disk_gib=8)) as cache:
            for title, figure in measure(cache, count):
                print(f"{count:,} pages. {title}: {figure:,.1f}", file=sys.stderr)
                rows.setdefault(title, {})[f"{count:,} pages"] = figure
    yield from rows.items()
