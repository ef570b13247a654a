"""A hit on a page with five cached fragments, in the caches that assemble pages without a plugin."""

import contextlib
import functools
import gzip
import json
import random
from collections.abc import Iterator
from pathlib import Path

import servers
from cases import BROWSER, Bench, Row, take_turns
from servers import Settings, running

FRAGMENTS = 5


def html(seed: int, size: int) -> str:
    """Text that compresses about as well as a page does."""
    numbers = random.Random(seed)
    lines = (f'<li><a href="/p/{numbers.randrange(10_000):04}">Tea</a>\n' for _ in range(size // 30))
    return "".join(lines).ljust(size)


def page(fragments: list[str]) -> str:
    """The page's own 12 KiB, with `fragments` between its stretches."""
    return "".join(html(number, 2048) + fragment for number, fragment in enumerate([*fragments, ""]))


def fragment(number: int) -> str:
    return html(100 + number, 1024)


def origin(home: Path, port: int, _upstream: int, _settings: Settings) -> str:
    """Every path but those of the fragments is the page."""
    (home / "page").write_text(page([f'<esi:include src="/fragment/{number}"/>' for number in range(FRAGMENTS)]))
    (home / "fragment").mkdir()
    for number in range(FRAGMENTS):
        (home / f"fragment/{number}").write_text(fragment(number))
    fresh = 'add_header Cache-Control "max-age=3600";'
    asks = """add_header Surrogate-Control 'content="ESI/1.0"';"""
    locations = f"location /fragment/ {{ {fresh} }} location / {{ try_files /page =404; {fresh} {asks} }}"
    server = f"listen 127.0.0.1:{port}; root {home}; default_type text/html; location = /n {{ stub_status; }}"
    return servers.nginx_command(home, 1, f"server {{ {server} {locations} }}")


def pannier(home: Path, port: int, upstream: int, settings: Settings) -> str:
    (home / "esi.json").write_text(json.dumps({"kind": "CacheRoute", "spec": {"defaults": {"esi": True}}}))
    return f"{servers.pannier(home, port, upstream, settings)} --routes {home}/esi.json"


def varnish_with(statements: str) -> servers.Command:
    def command(home: Path, port: int, upstream: int, settings: Settings) -> str:
        line = servers.varnish(home, port, upstream, settings)
        asked = 'set beresp.do_esi = beresp.http.Surrogate-Control ~ "ESI/1.0";'
        with (home / "main.vcl").open("a") as vcl:
            vcl.write(f" sub vcl_backend_response {{ {asked} {statements} }}")
        return line

    return command


def is_whole(body: bytes, headers: dict[str, str]) -> bool:
    text = gzip.decompress(body) if "Accept-Encoding" in headers else body
    return text.decode() == page([fragment(number) for number in range(FRAGMENTS)])


def fragments(bench: Bench) -> Iterator[Row]:
    """Varnish stores the parts in the coding that the clients ask for, so that it never converts one on a hit."""
    for title, headers, statements in [
        ("Five fragments", {}, ""),
        ("Five fragments, a browser's headers, gzip", BROWSER, "set beresp.do_gzip = true;"),
    ]:
        commands: dict[str, servers.Command] = {"pannier": pannier, "varnish": varnish_with(statements)}
        with contextlib.ExitStack() as stack:
            site = Bench(stack.enter_context(running(origin, 0, Settings(cpus=(1,)))), bench.names)
            names = [name for name in bench.names if name in commands]
            caches = {
                name: stack.enter_context(running(commands[name], site.origin.port, Settings())) for name in names
            }
            for cache in caches.values():
                cache.ask("/page", headers=headers)
            before = site.fetches()
            rows = list(take_turns(caches, title, "page", headers, functools.partial(is_whole, headers=headers)))
            # The request for the count is itself counted.
            if site.fetches() > before + 1:
                raise SystemExit("some pages or fragments were not hits")
        yield from rows
