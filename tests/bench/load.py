"""Runs of wrk: one against one server, or several that take turns."""

import functools
import re
import signal
import subprocess
import time
from dataclasses import dataclass

from servers import Server


@dataclass
class Turns:
    """How servers take turns at being loaded. The machine's speed changes more slowly than the turns come round."""

    count: int
    seconds: float
    # The time after a turn in which the server finishes what it has begun. Its CPU time then counts too.
    draining_seconds: float


@dataclass
class Cost:
    requests: int
    rps: float
    cpu_us: float


@dataclass
class Load(Cost):
    p99_ms: float


def begin(
    server: Server, target: str, seconds: int, *options: str, connections: int = 64, seed: int = 0
) -> subprocess.Popen[str]:
    """`target` is a path, or else a Lua expression for the path of request number `n`, which may be random."""
    url, script = f"http://127.0.0.1:{server.port}", server.home / "targets.lua"
    script.write_text(
        f"math.randomseed({seed}); n = 0; function request() n = n + 1; return wrk.format('GET', {target}) end"
    )
    words = ["taskset", "-c", "1", "wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=60s", "--latency"]
    last = [url + target] if target.startswith("/") else ["-s", str(script), url]
    return subprocess.Popen([*words, *options, *last], stdout=subprocess.PIPE, text=True)


def end(wrk: subprocess.Popen[str]) -> tuple[int, float]:
    """The requests, and their p99 in milliseconds."""
    out = wrk.communicate()[0]
    if wrk.returncode != 0:
        raise SystemExit(f"wrk ended with status {wrk.returncode}: {out}")
    if "Non-2xx" in out or "Socket errors" in out:
        raise SystemExit(out)
    [requests], [(p99, unit)] = re.findall(r"(\d+) requests in", out), re.findall(r"99%\s+([\d.]+)(\w+)", out)
    return int(requests), float(p99) * {"us": 1e-3, "ms": 1, "s": 1e3}[unit]


def load(server: Server, target: str, seconds: int, *options: str, connections: int = 64, seed: int = 0) -> Load:
    before = server.cpu_seconds()
    requests, p99_ms = end(begin(server, target, seconds, *options, connections=connections, seed=seed))
    return Load(requests, requests / seconds, (server.cpu_seconds() - before) * 1e6 / requests, p99_ms)


class PausedLoad:
    """A run of wrk that is paused except during its turns. Its latencies mean nothing."""

    def __init__(self, server: Server, target: str, options: list[str], connections: int) -> None:
        self.server = server
        self.start = functools.partial(begin, server, target, 900, *options, connections=connections)
        self.wrk: subprocess.Popen[str] | None = None
        self.seconds = self.cpu_seconds = 0.0
        self.requests = 0

    def take_turn(self, turns: Turns, is_last: bool) -> None:
        cpu_before, began = self.server.cpu_seconds(), time.monotonic()
        self.wrk = self.wrk or self.start()
        self.wrk.send_signal(signal.SIGCONT)
        time.sleep(turns.seconds)
        if is_last:
            self.wrk.send_signal(signal.SIGINT)
            self.requests = end(self.wrk)[0]
        else:
            self.wrk.send_signal(signal.SIGSTOP)
        self.seconds += time.monotonic() - began
        time.sleep(turns.draining_seconds)
        self.cpu_seconds += self.server.cpu_seconds() - cpu_before

    def cost(self) -> Cost:
        return Cost(self.requests, self.requests / self.seconds, self.cpu_seconds * 1e6 / self.requests)

    def close(self) -> None:
        if self.wrk:
            self.wrk.kill()


def load_in_turns(
    servers: dict[str, Server], target: str, turns: Turns, *options: str, connections: int = 64
) -> dict[str, Cost]:
    """Loads one server after another, many times over, so that all of them meet the same noise."""
    loads = {name: PausedLoad(server, target, list(options), connections) for name, server in servers.items()}
    try:
        for turns_left in reversed(range(turns.count)):
            for paused in loads.values():
                paused.take_turn(turns, is_last=turns_left == 0)
    finally:
        for paused in loads.values():
            paused.close()
    return {name: paused.cost() for name, paused in loads.items()}
