"""Fails if sibling modules of a Rust crate import each other, directly or in a circle.

    python3 circles.py SOURCE_DIRECTORY...

A module imports a sibling if any file below it names a path into that sibling, in a `use` or anywhere else in its code.
A name that a parent module only passes on counts as an import of the module that defines the name.
The files that hold nothing but tests and their fixtures are left out, since they are not part of the product.
"""

import graphlib
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

# A module or an item, as the names that lead to it from the root of its crate.
RustPath = tuple[str, ...]

TEST_FILES = ("fixtures.rs", "tests.rs")
NOT_CODE = re.compile(r"""//[^\n]*|/\*.*?\*/|\br(#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""", re.DOTALL)
VISIBILITY = re.compile(r"\bpub\([^)]*\)")
TOKEN = re.compile(r"\w+|::|\S")


def expand(tokens: list[str], start: int) -> tuple[list[RustPath], int]:
    """Reads the path at `start`, which may end in a group such as `a::{b, c::d}`.

    Returns each path that it stands for, and the index of the token after it.
    """
    if tokens[start] == "{":
        paths: list[RustPath] = []
        index = start + 1
        while tokens[index] != "}":
            members, index = expand(tokens, index)
            paths += members
            while tokens[index] not in ",}":
                index += 1
            index += tokens[index] == ","
        return paths, index + 1
    if tokens[start + 1] != "::":
        return [(tokens[start],)], start + 1
    tails, end = expand(tokens, start + 2)
    return [(tokens[start], *tail) for tail in tails], end


def absolute(path: RustPath, module: RustPath) -> RustPath:
    """The path from the crate's root, of a path that is written in `module`."""
    resolved = list(module)
    for name in path:
        if name == "crate":
            resolved.clear()
        elif name == "super":
            resolved.pop()
        elif name != "self":
            resolved.append(name)
    return tuple(resolved)


def named_paths(source: str, module: RustPath) -> Iterator[tuple[RustPath, bool]]:
    """Each path into the crate that a file names, with whether the file's own module imports it with `use`."""
    tokens = [*TOKEN.findall(VISIBILITY.sub("", NOT_CODE.sub("", source))), ";"]
    # For each open brace, the name of the inline module that the brace opens, if it opens one.
    braces: list[str | None] = []
    index = 0
    while index < len(tokens):
        token = tokens[index]
        if token in ("crate", "super", "self") and tokens[index + 1] == "::":
            is_use = tokens[index - 1] == "use" and not braces
            paths, index = expand(tokens, index)
            for path in paths:
                yield absolute(path, (*module, *filter(None, braces))), is_use
            continue
        if token == "{":
            braces.append(tokens[index - 1] if tokens[index - 2] == "mod" else None)
        elif token == "}":
            braces.pop()
        index += 1


def circles(sources: dict[RustPath, str]) -> list[str]:
    """Describes one circle for each parent module whose children have any."""
    named = {module: list(named_paths(source, module)) for module, source in sources.items()}
    passed_on = {(*module, path[-1]): path for module in named for path, is_use in named[module] if is_use and path}

    def definition(path: RustPath) -> RustPath:
        for length in range(1, len(path) + 1):
            target = passed_on.get(path[:length])
            if target and path[:length] not in sources and target != path[:length]:
                return definition(target + path[length:])
        return path

    imports: dict[RustPath, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for module, paths in named.items():
        for target in (definition(path) for path, _ in paths):
            shared = range(min(len(module), len(target)))
            depth = next((level for level in shared if module[level] != target[level]), None)
            if depth is not None and target[: depth + 1] in sources:
                imports[module[:depth]][module[depth]].add(target[depth])

    found = []
    for parent, children in sorted(imports.items()):
        try:
            graphlib.TopologicalSorter({child: sorted(children[child]) for child in sorted(children)}).prepare()
        except graphlib.CycleError as error:
            found.append(f"{'::'.join(('crate', *parent))}: {' imports '.join(reversed(error.args[1]))}")
    return found


def read_crate(directory: Path) -> dict[RustPath, str]:
    sources: dict[RustPath, str] = defaultdict(str)
    for file in directory.rglob("*.rs"):
        if file.name in TEST_FILES:
            continue
        module = file.relative_to(directory).with_suffix("").parts
        is_own_file_of_parent = module[-1] == "mod" or module in (("lib",), ("main",))
        sources[module[:-1] if is_own_file_of_parent else module] += file.read_text()
    if not sources:
        sys.exit(f"{directory} holds no Rust source")
    return dict(sources)


if __name__ == "__main__":
    faults = [f"{directory}: {circle}" for directory in sys.argv[1:] for circle in circles(read_crate(Path(directory)))]
    sys.exit("\n".join(["Sibling modules import each other:", *faults]) if faults else 0)
