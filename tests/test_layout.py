"""The package's shape is as docs/code.md says."""

import ast

import pytest
from helpers import ROOT

PACKAGE = ROOT / "blackjax_asvgd"
# Each may import those before it.
LAYERS = [
    *(
        "_basics",
        "_algorithm",
        "_fitting",
        "_structure",
        "_devices",
        "_adaptive",
        "_run",
        "_checks",
        "_recipe",
    ),
    *("_frontends", "_result", "_api"),
]
RECIPE = [
    *("budgets", "widths", "clouds", "features", "territories", "coordinates", "hmc"),
    *("job", "search", "walkers", "modes", "polish", "alone", "judge"),
    *("going_on", "warm_start", "methods", "refits", "held_out", "recipe"),
]
OWNERS = {
    "numpyro": ("_frontends",),
    "pymc": ("_frontends",),
    "pytensor": ("_frontends",),
    "arviz": ("_basics",),
    "matplotlib": ("plots",),
}
MODULES = sorted(PACKAGE.rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def own_imports():
    """(The importing part, the imported part, the rest of the name), between parts."""
    for path in MODULES:
        for library, *name in imports(path):
            if library == "blackjax_asvgd" and name[0] != part_of(path):
                yield part_of(path), name[0], name[1:]


def test_every_folder_has_its_place_in_the_order_and_in_the_map():
    assert {part_of(path) for path in MODULES if path.parent != PACKAGE} == set(LAYERS)
    page = (ROOT / "docs" / "code.md").read_text("utf-8")
    places = [page.index(f"| `{layer}/`") for layer in LAYERS]
    assert places == sorted(places)


def test_the_tests_folders_mirror_the_package():
    tests = (ROOT / "tests").rglob("test_*.py")
    folders = {path.parent.relative_to(ROOT / "tests").parts for path in tests} - {()}
    assert {f"_{first}" for first, *_ in folders} == set(LAYERS)
    for first, *rest in folders:
        assert PACKAGE.joinpath(f"_{first}", *rest).is_dir()


def test_imports_run_one_way():
    for importer, imported, _ in own_imports():
        if importer in LAYERS:
            assert imported in LAYERS[: LAYERS.index(importer)], (importer, imported)


def test_a_package_is_used_only_through_what_it_exports():
    for importer, imported, rest in own_imports():
        if imported in LAYERS:
            exported = [
                name[-1] for name in imports(PACKAGE / imported / "__init__.py")
            ]
            assert len(rest) == 1 and rest[0] in exported, (importer, imported, rest)


@pytest.mark.parametrize("library", OWNERS)
def test_a_large_library_is_known_in_few_places(library):
    users = {part_of(p) for p in MODULES if any(n[0] == library for n in imports(p))}
    assert users <= set(OWNERS[library])


def test_imports_run_one_way_inside_the_recipe():
    folder = PACKAGE / "_recipe"
    paths = [path for path in MODULES if folder in path.parents]
    parts = {
        path: path.relative_to(folder).parts[0].removesuffix(".py") for path in paths
    }
    assert set(parts.values()) == {*RECIPE, "__init__"}
    for path, part in parts.items():
        for name in imports(path):
            if name[:2] == ["blackjax_asvgd", "_recipe"] and part != "__init__":
                assert RECIPE.index(name[2]) <= RECIPE.index(part), (path, name)


def test_the_examples_use_public_names_only():
    for path in (ROOT / "examples").rglob("*.py"):
        assert "blackjax_asvgd._" not in path.read_text("utf-8"), path
