"""Pannier alone, with many stored pages of 1 KiB."""

import signal
import socket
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


def purge(cache: Server, what: str, target: str, headers: dict[str, str]) -> Figures:
    began = time.monotonic()
    response, _ = cache.ask(target, "PURGE", headers)
    if response.status != 200:
        raise SystemExit(f"the purge of {what} got {response.status}")
    yield f"Purge {what}: ms", (time.monotonic() - began) * 1000


def under_hits(cache: Server, work: Figures) -> Figures:
    """Meanwhile wrk asks for one page."""
    wrk = begin(cache, "/16k", 900, connections=16)
    try:
        time.sleep(0.2)
        figures = list(work)
    finally:
        wrk.send_signal(signal.SIGINT)
    yield from figures
    yield f"{figures[0][0].partition(':')[0]}: hit p99 meanwhile, ms", end(wrk)[1]


def purge_everything(cache: Server) -> Figures:
    began = time.monotonic()
    yield from purge(cache, "everything", "/", {"Purge-Type": "dir,hard"})
    # Files are spread evenly over the folders, and wrk's page is stored again.
    while len(list((cache.home / "data/chunks/00").iterdir())) > 1:
        time.sleep(0.5)
    yield "Purge everything: until its files are gone, s", time.monotonic() - began


def measure(cache: Server, count: int) -> Figures:
    fill(cache, count)
    yield "RSS after the fill, MiB", cache.memory_mib("Rss")
    cache.kill()
    began = time.monotonic()
    if cache.start(page(count // 2)).getheader("x-wait0") != "hit":
        raise SystemExit("the page was lost")
    yield "From start to the first hit, ms", (time.monotonic() - began) * 1000
    yield from under_hits(cache, purge(cache, "one URL", page(5000), {"Purge-Type": "file,hard"}))
    yield from under_hits(cache, purge(cache, "a tag on 10", "/", {"xkey": "ten7"}))
    yield from under_hits(cache, purge(cache, "a prefix of 1,000", "/1k/9/", {"Purge-Type": "dir,hard"}))
    fill(cache, MANY // 10)
    yield from under_hits(cache, purge(cache, "a tag on 100,000", "/", {"xkey": "many0"}))
    fill(cache, MANY)
    yield f"Hit: {CPU}", load(cache, page(1), 3).cpu_us
    yield from under_hits(cache, purge_everything(cache))


def scale(bench: Bench) -> Iterator[Row]:
    rows: dict[str, dict[str, float]] = {}
    for count in [MANY, 10 * MANY]:
        with running(pannier, bench.origin.port, Settings(disk_gib=8)) as cache:
            for title, figure in measure(cache, count):
                print(f"{count:,} pages. {title}: {figure:,.1f}", file=sys.stderr)
                rows.setdefault(title, {})[f"{count:,} pages"] = figure
    yield from rows.items()
