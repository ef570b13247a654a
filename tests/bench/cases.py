"""The cases in which every cache takes part. Each yields rows of figures, with one for each cache."""

import contextlib
import socket
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from load import Cost, Turns, load, load_in_turns
from servers import CACHES, SIZES, Server, Settings, pannier, running

Row = tuple[str, dict[str, float]]
CPU = "CPU µs per request"
ROUNDS = 15
SHORT_TURNS = Turns(count=10, seconds=0.1, draining_seconds=0.005)
# The rounds of the Zipf case and of the cold fill are longer, and so fewer.
LONG_ROUNDS = 5
ZIPF_SECONDS = 4
# A cache writes to its disk some time after it has answered.
FILL_TURNS = Turns(count=8, seconds=0.5, draining_seconds=0.25)
# Multiplying by this, modulo 2^32, gives each number below 2^21 a place of its own far from its neighbours'.
SCATTER = 2654435761
BROWSER = {
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,*/*;q=0.8",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-GB,en;q=0.9,de;q=0.8",
    "Referer": "https://shop.example.com/",
    "Sec-CH-UA": '"Chromium";v="140", "Not=A?Brand";v="24"',
    "Sec-CH-UA-Mobile": "?0",
    "Sec-CH-UA-Platform": '"Linux"',
    "Sec-Fetch-Dest": "document",
    "Sec-Fetch-Mode": "navigate",
    "Sec-Fetch-Site": "same-origin",
    "Upgrade-Insecure-Requests": "1",
    "X-Forwarded-For": "192.0.2.7",
    "X-Forwarded-Proto": "https",
}
COOKIES = {
    "_ga": "GA1.1.1234567890.1760000000",
    "_ga_ABCDEF1234": "GS2.1.s1760000000$o3$g1$t1760000100$j60$l0$h0",
    "_gid": "GA1.2.987654321.1760000000",
    "_gcl_au": "1.1.1122334455.1760000000",
    "_fbp": "fb.1.1760000000000.123456789012345678",
    "_hjSessionUser_1234567": "eyJpZCI6IjAwMDAwMDAwLTAwMDAtMDAwMC0wMDAwLTAwMDAwMDAwMDAwMCJ9",
    "__cf_bm": "AbCdEfGhIjKlMnOpQrStUvWxYz0123456789-1760000000-1.0.1.1-AbCdEfGhIjKlMnOpQrStUvWx",
    "wordpress_test_cookie": "WP%20Cookie%20check",
    "cookie_notice_accepted": "true",
    "sbjs_session": "pgs%3D2%7C%7C%7Ccpg%3Dhttps%3A%2F%2Fshop.example.com%2F",
}
WITH_COOKIES = BROWSER | {"Cookie": "; ".join(f"{name}={value}" for name, value in COOKIES.items())}


@dataclass
class Bench:
    origin: Server
    names: list[str]

    @contextlib.contextmanager
    def caches(self, settings: Settings) -> Iterator[dict[str, Server]]:
        with contextlib.ExitStack() as stack:
            yield {name: stack.enter_context(running(CACHES[name], self.origin.port, settings)) for name in self.names}

    def fetches(self) -> int:
        return int(self.origin.ask("/n")[1].split()[9])


def take_turns(
    caches: dict[str, Server], title: str, page: str, headers: dict[str, str], is_right: Callable[[bytes], bool]
) -> Iterator[Row]:
    """In each round the caches take short turns."""
    rounds: dict[str, list[dict[str, float]]] = {name: [] for name in caches}
    options = [f"-H{name}: {value}" for name, value in headers.items()]
    for _ in range(ROUNDS):
        for name, cache in caches.items():
            if not all(is_right(cache.ask(f"/{page}", headers=headers)[1]) for _ in range(3)):
                raise SystemExit(f"{name} gave a wrong /{page}")
        costs = load_in_turns(caches, f"/{page}", SHORT_TURNS, *options, connections=8 if page == "8m" else 64)
        for name, cost in costs.items():
            rounds[name].append({f"{title}: {CPU}": cost.cpu_us, f"{title}: requests a second": cost.rps})
    yield from medians(rounds)


def compare(caches: dict[str, Server], title: str, page: str, headers: dict[str, str] | None = None) -> Iterator[Row]:
    """The caches take turns at one of the origin's files."""
    return take_turns(caches, title, page, headers or {}, lambda body: len(body) == SIZES.get(page, 1024))


def basic(bench: Bench) -> Iterator[Row]:
    with bench.caches(Settings()) as caches:
        yield "Idle: PSS, MiB", {name: cache.memory_mib() for name, cache in caches.items()}
        for title, page in [("1 KiB hit", "1k"), ("64 KiB hit", "64k"), ("8 MiB hit", "8m"), ("Uncacheable", "pass")]:
            yield from compare(caches, title, page)


def browser(bench: Bench) -> Iterator[Row]:
    with bench.caches(Settings(rules=100)) as caches:
        yield from compare(caches, "A browser's headers, 100 rules", "1k", BROWSER)


def wordpress(bench: Bench) -> Iterator[Row]:
    with bench.caches(Settings(is_wordpress=True)) as caches:
        before = bench.fetches()
        yield from compare(caches, "WordPress, a browser's headers, ten cookies", "1k", WITH_COOKIES)
        if bench.fetches() - before > 3 * len(caches) + 1:
            raise SystemExit("some requests with cookies were not hits")


def cores(bench: Bench) -> Iterator[Row]:
    with bench.caches(Settings(cpus=(0, 1))) as caches:
        yield from compare(caches, "1 KiB hit, two cores", "1k")


def compare_settings(
    bench: Bench, all_settings: dict[str, Settings], title: str, page: str, headers: dict[str, str] | None = None
) -> Iterator[Row]:
    """Compares Pannier with itself."""
    with contextlib.ExitStack() as stack:
        caches = {
            name: stack.enter_context(running(pannier, bench.origin.port, it)) for name, it in all_settings.items()
        }
        yield from compare(caches, title, page, headers)


def observed(bench: Bench) -> Iterator[Row]:
    tracing = "OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:9 OTEL_TRACES_SAMPLER=parentbased_always_off"
    all_settings = {
        "unobserved": Settings(),
        "access log": Settings(flags="--access-log"),
        "JSON access log": Settings(flags="--access-log --log-format json"),
        "tracing, not sampled": Settings(variables=tracing),
    }
    yield from compare_settings(bench, all_settings, "1 KiB hit", "1k")


def advice(bench: Bench) -> Iterator[Row]:
    all_settings = {"no sampling": Settings(flags="--no-advice"), "sampling for advice": Settings()}
    yield from compare_settings(bench, all_settings, "Uncacheable, ten cookies", "pass", WITH_COOKIES)


def page_name(number: int) -> str:
    """The names are scattered, since keys that come in order would flatter an index."""
    return f"{number * SCATTER % 2**32:08x}"


def scattered(number: str) -> str:
    """The same as `page_name`, as a Lua expression."""
    return f"string.format('%08x', ({number}) * {SCATTER} % 2^32)"


def paired_medians(series: dict[str, list[float]]) -> dict[str, float]:
    """The first cache's median, and for each other cache that median times the median of its ratios to the first.

    The machine's speed differs far more between rounds than the caches do. So the caches' own medians would all come from
    the round of middling speed, and would have the whole noise of that one round.
    """
    first = next(iter(series.values()))

    def ratio(own: list[float]) -> float:
        return statistics.median(figure / reference for figure, reference in zip(own, first, strict=True))

    return {name: statistics.median(first) * ratio(own) for name, own in series.items()}


def medians(rounds: dict[str, list[dict[str, float]]]) -> Iterator[Row]:
    for title in next(iter(rounds.values()))[0]:
        series = {name: [figures[title] for figures in own] for name, own in rounds.items()}
        if title.endswith((CPU, "requests a second")):
            yield title, paired_medians(series)
        else:
            yield title, {name: statistics.median(own) for name, own in series.items()}


def zipf(bench: Bench) -> Iterator[Row]:
    """Page N of 20,480, of 16 KiB each, is asked for in proportion to 1/N. That is ten times the RAM."""

    def measure(cache: Server, seed: int) -> dict[str, float]:
        target, before = f"'/16k/' .. {scattered('math.floor(20481 ^ math.random())')}", bench.fetches()
        run = load(cache, target, ZIPF_SECONDS, seed=seed)
        return {
            f"Zipf: {CPU}": run.cpu_us,
            "Zipf: requests a second": run.rps,
            "Zipf: p99, ms": run.p99_ms,
            "Zipf: hits, %": 100 - 100 * (bench.fetches() - before) / run.requests,
        }

    rounds: dict[str, list[dict[str, float]]] = {name: [] for name in bench.names}
    with bench.caches(Settings(ram_mib=32)) as caches:
        for seed in range(LONG_ROUNDS):
            for name, cache in caches.items():
                rounds[name].append(measure(cache, seed))
    yield from medians(rounds)


def cold(bench: Bench) -> Iterator[Row]:
    def figures(cache: Server, cost: Cost) -> dict[str, float]:
        sample, before = range(2, cost.requests, cost.requests // 200), bench.fetches()
        for number in sample:
            cache.ask(f"/1k/{page_name(number)}")
        return {
            f"Cold fill of 1 KiB pages: {CPU}": cost.cpu_us,
            "Cold fill: requests a second": cost.rps,
            "Cold fill: still stored, %": 100 - 100 * (bench.fetches() - before - 1) / len(sample),
        }

    rounds: dict[str, list[dict[str, float]]] = {name: [] for name in bench.names}
    for _ in range(LONG_ROUNDS):
        with bench.caches(Settings(disk_gib=2)) as caches:
            for name, cost in load_in_turns(caches, f"'/1k/' .. {scattered('n')}", FILL_TURNS).items():
                rounds[name].append(figures(caches[name], cost))
    yield from medians(rounds)


def idle(bench: Bench) -> Iterator[Row]:
    def growth(name: str) -> float:
        with running(CACHES[name], bench.origin.port, Settings()) as cache, contextlib.ExitStack() as stack:
            before = cache.memory_mib()
            for _ in range(10_000):
                client, answer = stack.enter_context(socket.create_connection(("127.0.0.1", cache.port))), b""
                client.sendall(f"GET /1k HTTP/1.1\r\nHost: 127.0.0.1:{cache.port}\r\n\r\n".encode())
                while len(answer.partition(b"\r\n\r\n")[2]) < 1024 and (more := client.recv(4096)):
                    answer += more
            return cache.memory_mib() - before

    yield "10,000 idle connections: more PSS, MiB", {name: growth(name) for name in bench.names}
