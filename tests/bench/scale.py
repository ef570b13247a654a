"""Pannier alone, with many stored pages of 1 KiB. With PANNIER_BASELINE, that build gets the larger size too.

The caches run side by side, and take turns at each measurement that can be repeated.
"""

import contextlib
import os
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator

from cases import CPU, Bench, Row, medians, page_name
from load import begin, end, load
from servers import Command, Server, Settings, baseline, pannier, running

MANY = 100_000
# The fill asks for this many pages at a time, over this many connections.
BATCH, FILLERS = 500, 10
# How often a start and each small purge are measured.
REPEATS = 15
FILE, FOLDER = {"Purge-Type": "file,hard"}, {"Purge-Type": "dir,hard"}

Figures = dict[str, float]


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


def purge(cache: Server, what: str, target: str, headers: dict[str, str], linger: int = 0) -> Figures:
    """Meanwhile, and for `linger` seconds more, wrk asks for one page."""
    wrk = begin(cache, "/16k", 900, connections=16)
    try:
        time.sleep(0.15)
        began = time.monotonic()
        response, _ = cache.ask(target, "PURGE", headers)
        seconds = time.monotonic() - began
        if response.status != 200:
            raise SystemExit(f"the purge of {what} got {response.status}")
        time.sleep(linger)
    finally:
        wrk.send_signal(signal.SIGINT)
    return {f"Purge {what}: ms": seconds * 1000, f"Purge {what}: hit p99 meanwhile, ms": end(wrk)[1]}


def restart(cache: Server, number: int) -> float:
    """The seconds from a start, after a SIGKILL, to a hit on that page."""
    cache.kill()
    began = time.monotonic()
    if cache.start(page(number)).getheader("x-wait0") != "hit":
        raise SystemExit("the page was lost")
    return time.monotonic() - began


def start(cache: Server, number: int) -> Figures:
    seconds = restart(cache, number)
    # The cache goes on loading its catalog, on the core that the next cache starts on.
    time.sleep(1)
    return {"From start to the first hit, ms": seconds * 1000}


def first_hits(cache: Server) -> Figures:
    """The cost includes that of loading the catalog."""
    restart(cache, 1)
    return {f"Hit, in the first 5 s: {CPU}": load(cache, page(1), 5).cpu_us}


def small_purges(cache: Server, number: int) -> Figures:
    """Each `number` selects pages that no other purge has reached."""
    return (
        purge(cache, "one URL", page(number), FILE)
        | purge(cache, "a tag on 10", "/", {"xkey": f"ten{page_name(10 + number)}"})
        | purge(cache, "a prefix of 1,000", f"/1k/{page_name(number)}/", FOLDER)
    )


def large_purges(cache: Server) -> Figures:
    """The pages of the small purges are stored again first, so that the tag is on all of its pages."""
    fill(cache, (REPEATS + 1) * 1000)
    by_tag = purge(cache, "a tag on 100,000", "/", {"xkey": "many0"})
    fill(cache, MANY // 10)
    return by_tag | purge(cache, "everything", "/", FOLDER, linger=5)


def scale(bench: Bench) -> Iterator[Row]:
    columns: dict[str, tuple[Command, int]] = {
        "100,000 pages": (pannier, MANY),
        "1,000,000 pages": (pannier, 10 * MANY),
    }
    if "PANNIER_BASELINE" in os.environ:
        columns["1,000,000 pages, baseline"] = (baseline, 10 * MANY)
    with contextlib.ExitStack() as stack:
        caches, rss = {}, {}
        for column, (command, count) in columns.items():
            print(f"Filling: {column}", file=sys.stderr)
            caches[column] = stack.enter_context(running(command, bench.origin.port, Settings(disk_gib=8)))
            fill(caches[column], count)
            rss[column] = caches[column].memory_mib("Rss")
        yield "RSS after the fill, MiB", rss
        # Otherwise a purge's small write would wait behind the kernel's writing of the fills.
        os.sync()

        def in_turn(measure: Callable[[str, int], Figures], repeats: int) -> Iterator[Row]:
            rounds: dict[str, list[Figures]] = {column: [] for column in caches}
            for number in range(1, repeats + 1):
                for column in caches:
                    rounds[column].append(measure(column, number))
            return medians(rounds)

        yield from in_turn(lambda column, _: start(caches[column], columns[column][1] // 2), REPEATS)
        yield from in_turn(lambda column, _: first_hits(caches[column]), 3)
        yield from in_turn(lambda column, number: small_purges(caches[column], number), REPEATS)
        yield from in_turn(lambda column, _: large_purges(caches[column]), 1)
