"""The examples in docstrings run, and the docstrings of the public interface describe its arguments."""

import doctest
import importlib
import inspect
import re

import pytest
from support import ROOT

import cem_pipeline as cem

# Users get these from functions, and never call their constructors.
MADE_FOR_USERS = ("Basis", "System", "Workflow")
SECTION_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)


def modules_with_examples():
    """Find the modules by their text, so that those without examples are not imported."""
    names = []
    for file in sorted((ROOT / "cem_pipeline").rglob("*.py")):
        if ">>> " in file.read_text(encoding="utf-8"):
            parts = file.relative_to(ROOT).with_suffix("").parts
            names.append(".".join(parts).removesuffix(".__init__"))
    return names


def public_members(cls):
    """Yield the name and value of each public method and property of a class, inherited ones included."""
    for name in dir(cls):
        if name.startswith("_") and name != "__call__":
            continue
        member = getattr(cls, name)
        if inspect.isroutine(member) or isinstance(member, property):
            yield name, member


def public_interface():
    """Map the name of each public function, class, method and property to its value."""
    found = {}
    for name in cem.__all__:
        value = getattr(cem, name)
        if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
            continue
        if name not in MADE_FOR_USERS:
            found[name] = value
        if inspect.isclass(value):
            for member_name, member in public_members(value):
                found[f"{name}.{member_name}"] = member
    return found


def sections(documented):
    """Map each numpydoc heading in an object's docstring to the text under it."""
    _summary, *parts = SECTION_HEADING.split(inspect.getdoc(documented) or "")
    return dict(zip(parts[::2], parts[1::2], strict=True))


def documented_parameters(documented):
    """Return the names under Parameters, in order. One entry may list several, as in "low, high : float"."""
    names = []
    for line in sections(documented).get("Parameters", "").splitlines():
        if line and not line.startswith(" "):
            listed = line.partition(":")[0]
            names += [name.strip().lstrip("\\*") for name in listed.split(",")]
    return names


def returns_something(function):
    return inspect.signature(function).return_annotation not in (None, "None")


INTERFACE = public_interface()
CALLABLES = [name for name, value in INTERFACE.items() if callable(value)]
RETURNING = [name for name in CALLABLES if not inspect.isclass(INTERFACE[name]) and returns_something(INTERFACE[name])]


@pytest.mark.parametrize("name", modules_with_examples())
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    # Empty globals make each example import what it uses, as a reader who copies it must.
    outcome = doctest.testmod(module, globs={}, optionflags=flags, verbose=False)
    assert outcome.attempted, "doctest does not find this module's examples"
    assert not outcome.failed, "the captured output shows which examples failed"


def test_the_search_finds_every_kind_of_public_name():
    assert {"Grid", "Medium.from_velocity", "Ricker.__call__", "System.solve", "compare"} <= set(CALLABLES)
    assert {"Grid.extent", "System.velocity_basis"} <= set(INTERFACE) - set(CALLABLES)


@pytest.mark.parametrize("name", INTERFACE)
def test_public_names_have_docstrings(name):
    assert inspect.getdoc(INTERFACE[name])


@pytest.mark.parametrize("name", CALLABLES)
def test_parameters_are_documented_in_order(name):
    arguments = [argument for argument in inspect.signature(INTERFACE[name]).parameters if argument != "self"]
    assert documented_parameters(INTERFACE[name]) == arguments


@pytest.mark.parametrize("name", RETURNING)
def test_returned_values_are_documented(name):
    assert sections(INTERFACE[name]).get("Returns", "").strip()
