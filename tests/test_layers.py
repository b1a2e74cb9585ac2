"""Data flows one way: no module imports from a later layer, and each heavy library has one home."""

import ast
import subprocess
import sys
from pathlib import Path

import epijax

ROOT = Path(epijax.__file__).parent
BASE = {"errors", "_runtime", "__version__"}
MAY_IMPORT = {
    "data": BASE,
    "model": BASE,
    "engine": BASE,
    "models": BASE | {"model"},
    "problem": BASE | {"data", "model", "models", "engine"},
    "inference": BASE | {"data", "model", "engine", "problem"},
}
HOMES = {"optax": "engine", "numpyro": "inference", "distributed": "inference", "matplotlib": "plot"}


def imports():
    for path in ROOT.rglob("*.py"):
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, layer, alias.name.split(".")) for alias in node.names)
            if isinstance(node, ast.ImportFrom):
                yield from ((path.name, layer, [*node.module.split("."), alias.name]) for alias in node.names)


def test_no_layer_imports_a_later_one():
    ours = [(file, layer, name[1:2]) for file, layer, name in imports() if name[0] == "epijax" and layer in MAY_IMPORT]
    assert len(ours) > 100
    assert [each for each in ours if not each[2] or each[2][0] not in MAY_IMPORT[each[1]] | {each[1]}] == []


def test_heavy_libraries_stay_in_their_layer():
    assert [(file, name[0]) for file, layer, name in imports() if HOMES.get(name[0], layer) != layer] == []


def test_no_private_jax_api():
    assert [file for file, _, name in imports() if name[0] in ("jax", "diffrax", "optax") and "_src" in name] == []


def test_help_imports_neither_jax_nor_pandas():
    code = "import sys, epijax.cli as c; c.main(['--help']); print({'jax', 'pandas'} & set(sys.modules))"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "simulate" in output
    assert output.endswith("set()\n")


def test_every_public_name_exists_and_type_checkers_see_the_same_one():
    declared = {}
    exec((ROOT / "__init__.pyi").read_text("utf-8"), {}, declared)
    declared = {name: value for name, value in declared.items() if not name.startswith("__")}
    assert declared == {name: getattr(epijax, name) for name in epijax.__all__}
