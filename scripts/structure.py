"""Checks that private members stay inside their package, and that no modules import in a cycle."""

from __future__ import annotations

import ast
import graphlib
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1] / "torchdase"
# Named tuples have these.
_STANDARD = {"_asdict", "_fields", "_replace"}


def _modules(root: Path) -> Iterator[tuple[tuple[str, ...], list[ast.AST]]]:
    for path in sorted(root.rglob("*.py")):
        parts = path.relative_to(root).with_suffix("").parts
        yield parts, list(ast.walk(ast.parse(path.read_text("utf-8"))))


def _is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__") and name not in _STANDARD


def _is_own(node: ast.Attribute) -> bool:
    return ast.unparse(node.value) in ("self", "cls", "super()")


def private_accesses(root: Path = ROOT) -> list[str]:
    """Uses of a private name that another package defines, and the using one does not."""
    modules, homes = list(_modules(root)), defaultdict(set)
    for parts, nodes in modules:
        for node in nodes:
            if isinstance(node, ast.ClassDef):
                for member in node.body:
                    targets = [*getattr(member, "targets", ()), getattr(member, "target", member)]
                    for target in targets:
                        homes[getattr(target, "id", getattr(target, "name", ""))].add(parts[0])
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                homes[node.attr].add(parts[0])
    found = []
    for parts, nodes in modules:
        for node in nodes:
            names = []
            if isinstance(node, ast.Attribute) and not _is_own(node):
                names = [node.attr] * bool(homes[node.attr] and parts[0] not in homes[node.attr])
            elif isinstance(node, ast.ImportFrom):
                package = (node.module or "").split(".")
                foreign = package[0] == root.name and package[1:2] not in ([], [parts[0]])
                names = [alias.name for alias in node.names] * foreign
            found += [f"{'/'.join(parts)}.py:{node.lineno}: {n}" for n in names if _is_private(n)]
    return found


def import_cycle(root: Path = ROOT) -> list[str]:
    """One cycle, if there is any. Imports in functions and for type checkers count too."""
    modules = {
        ".".join((root.name, *parts)).removesuffix(".__init__"): n for parts, n in _modules(root)
    }
    graph = defaultdict(set)
    for name, nodes in modules.items():
        for node in nodes:
            if isinstance(node, ast.ImportFrom):
                wanted = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {own if own in modules else node.module for own in wanted}
            elif isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


if __name__ == "__main__":
    faults = [f"{place} is private to another package" for place in private_accesses()]
    if cycle := import_cycle():
        faults.append(f"Import cycle: {' <- '.join(cycle)}")
    sys.exit("\n".join(faults) or None)
