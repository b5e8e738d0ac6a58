import ast
import subprocess
import sys
from pathlib import Path

import jaxnet

# Each part may import those in earlier rows only, and itself.
LAYERS = [
    ["_internals", "_types"],
    ["_checks", "_storage", "_resources", "_summaries", "_units"],
    ["_compiled"],
    ["_laws", "_network"],
    ["_models"],
    ["segment", "graphs", "theory", "_imaging", "_camera", "_results"],
    ["_process"],
    ["_meanfield", "_lattice"],
    ["_evolution", "_expected", "lattice"],
    ["_pairs"],
    ["_engines"],
    ["_filament", "_motility"],
    ["_micrographs"],
    ["_boundaries", "_sweeps", "observables"],
    ["_fitting"],
    ["_files", "_plots"],
    ["_laboratory", "plot"],
    ["__init__"],
    ["_cli"],
    ["__main__"],
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way_and_jaxopt_stays_in_one_module():
    root, using_jaxopt = Path(jaxnet.__file__).parent, set()
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for package, part, *_ in (f"{name}.__init__".split(".") for name in imports(path)):
            if package == "jaxnet" and part != own:
                assert LEVEL.get(part, LEVEL["__init__"]) < LEVEL[own], f"{path} imports {part}"
            using_jaxopt |= {path.name} if package == "jaxopt" else set()
    assert using_jaxopt == {"driver.py"}


def test_importing_is_silent_and_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); import jaxnet"
    code += "; assert old.items() <= jax.config.values.items()"
    assert subprocess.run([sys.executable, "-W", "error", "-c", code], check=False).returncode == 0


def test_no_package_reaches_for_another_s_underscore_members():
    root, defined, used = Path(jaxnet.__file__).parent, set(), set()
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                (defined if isinstance(node.ctx, ast.Store) else used).add((own, node.attr))
            elif isinstance(node, ast.ImportFrom):
                used |= {(own, alias.name) for alias in node.names if node.module != "jaxnet"}
            else:
                defined.add((own, getattr(node, "name", None) or getattr(node, "id", None)))
    foreign = {(own, name) for own, name in used - defined if name[0] == "_" and name[1:2] != "_"}
    assert {name for _, name in foreign} <= {"_replace", "_fields", "_make", "_asdict"}  # of named tuples
