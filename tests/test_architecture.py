import ast
import subprocess
import sys

import geesim
from support import ROOT

# Each layer with those that it may import. The face is `geesim/__init__.py`, which offers the public names.
BELOW = {"core": set()}
BELOW |= {layer: {"core"} for layer in ("generators", "estimators", "results", "datasets")}
for layer in ("realdata", "experiments", "api", "face", "cli"):
    BELOW[layer] = set(BELOW)
SOURCES = sorted(
    path for folder in ROOT.iterdir() if (folder / "__init__.py").exists() for path in folder.rglob("*.py")
)


def module_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts if parts[0] == "geesim" else ("geesim", *parts)


def layer_of(module):
    """A name that is no folder's, as in `geesim.fit`, is the face's. `python -m geesim` is the command line."""
    name = module[1] if module[1:] else "face"
    return name if name in BELOW else "cli" if name == "__main__" else "face"


def modules_imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = module_of(path)[: -node.level] if node.level else ()
            yield from ((*start, *filter(None, (node.module or "").split(".")), alias.name) for alias in node.names)


def test_imports_point_one_way():
    assert {layer_of(module_of(path)) for path in SOURCES} == set(BELOW)
    assert [path.name for path in SOURCES if layer_of(module_of(path)) == "face"] == ["__init__.py"]
    wrong = [
        f"{path.relative_to(ROOT)} imports {'.'.join(module)}"
        for path in SOURCES
        for module in modules_imported(path)
        if module[0] == "geesim" and layer_of(module) not in {own := layer_of(module_of(path)), *BELOW[own]}
    ]
    assert not wrong


def test_a_clone_can_be_imported_with_no_help_from_an_installation():
    script = (
        "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'editable' not in repr(f).lower()]; "
        "sys.path[:] = [p for p in sys.path if '__editable__' not in p]; "
        "import geesim.results.store as store; print(store.__file__)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).startswith(str(ROOT))


def test_help_imports_nothing_heavy():
    script = "import sys, geesim.cli; print({'numpy', 'pandas', 'dask', 'matplotlib', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_every_public_name_is_there_and_documented():
    reference = (ROOT / "docs" / "python.md").read_text()
    for name in geesim.__all__:
        assert getattr(geesim, name).__doc__
        assert name in reference
