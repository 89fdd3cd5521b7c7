"""Imports run one way, and the tests' folders follow the package's."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "crossedlib"
MAY_USE = {
    "_errors": set(),
    "_headers": set(),
    "theory": set(),
    "paper": set(),
    "_read": set(),
    "_estimator": set(),
    "_design": {"_estimator"},
    "_mse": {"_estimator"},
    "_engines": {"_estimator"},
    "_results": {"_estimator", "_engines", "_design", "_mse"},
    "_fit": {"_estimator", "_engines", "_design", "_results"},
    "_released": {"_estimator", "_mse", "_results"},
    "_figure_text": set(),
    "_drawing": {"_figure_text"},
    "plots": {"_mse", "_results", "_figure_text", "_drawing"},
}


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports(source, *, for_annotations=False):
    """The package's modules that some code imports, late or not."""
    tree, found = ast.parse(source), set()
    if not for_annotations:
        tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "write imports in full"
            inside = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in inside}
    return found & set(MODULES)


GRAPH = {name: imports(path.read_text("utf-8")) for name, path in MODULES.items()}


def wrong_way(graph):
    def stage(name):
        return (name.split(".") + ["crossedlib"])[1]

    return [
        (name, used)
        for name, uses in graph.items()
        for used in uses
        if stage(name) not in ("crossedlib", "__main__", "compendium")
        and stage(used) not in {stage(name), "_errors", "_headers", *MAY_USE[stage(name)]}
    ]


def test_each_stage_uses_only_those_before_it():
    assert wrong_way(GRAPH) == []
    assert wrong_way({"crossedlib._estimator._table": imports("import crossedlib._mse._lsw")})


CORE = {name for name in MODULES if re.fullmatch(r"crossedlib\.(_estimator|_mse)(\.\w+)?", name)}
CORE -= {"crossedlib._estimator._incomplete", "crossedlib._estimator._iterative"}


def outside_the_core(source):
    return imports(source, for_annotations=True) - CORE - {"crossedlib._errors"}


def test_the_fast_core_imports_nothing_but_itself_and_the_errors():
    assert {"crossedlib._estimator._estimate", "crossedlib._mse._methods"} < CORE
    assert GRAPH["crossedlib._errors"] == set()
    found = {name: outside_the_core(MODULES[name].read_text("utf-8")) for name in CORE}
    assert {name: used for name, used in found.items() if used} == {}


@pytest.mark.parametrize(
    "planted",
    [
        "from crossedlib._estimator._incomplete._engine import IncompleteEngine",
        "from crossedlib._estimator import _iterative",
        "def late():\n    import crossedlib._estimator._iterative._probes",
        "if TYPE_CHECKING:\n    from crossedlib._estimator._iterative._sampled import Sampler",
        "from crossedlib._engines import exact_engine",
    ],
)
def test_another_engine_would_be_seen_in_the_core(planted):
    assert outside_the_core(planted)


def test_no_imports_run_in_a_circle():
    TopologicalSorter(GRAPH).prepare()
    planted = imports("def late():\n    from crossedlib._estimator import _estimate")
    with pytest.raises(CycleError):
        TopologicalSorter(GRAPH | {"crossedlib._estimator._table": planted}).prepare()


@pytest.mark.parametrize("init", sorted(PACKAGE.rglob("_*/__init__.py")), ids=name_of)
def test_a_folder_says_what_it_does_and_has_its_tests(init):
    about = ast.get_docstring(ast.parse(init.read_text("utf-8")))
    first = re.search(r"In:.*Out:.*Read\s`(\w+\.py)`\sfirst", about, re.DOTALL)
    assert first and (init.parent / first[1]).is_file()
    mirror = (part.lstrip("_") for part in init.parent.relative_to(PACKAGE).parts)
    assert list(ROOT.joinpath("tests", *mirror).glob("test_*.py"))


@pytest.mark.parametrize("script", sorted(ROOT.glob("tests/benchmarks/*.py")), ids=name_of)
def test_a_benchmark_imports_only_names_that_exist(script):
    """No test runs the benchmarks, which use private names."""
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("crossedlib"):
            exec(ast.unparse(node), {})
