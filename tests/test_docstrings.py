"""All that users can reach from ``mcllh_root.__all__`` is described and in the manual, and examples run."""

import dataclasses
import doctest
import inspect
import re
import runpy
import sys
from importlib import import_module
from pathlib import Path

import pytest

import mcllh_root as mc
from mcllh_root.model.methods import METHODS

PACKAGE, DOCS = Path(mc.__file__).parent, Path(__file__).parents[1] / "docs"
SETTINGS = runpy.run_path(str(DOCS / "conf.py"))
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path.name != "__main__.py"
}
# Every class of the package, to look up annotations whose names are imported for type checkers only.
CLASSES = {
    name: x
    for module in SOURCES
    for name, x in vars(import_module(module)).items()
    if inspect.isclass(x) and x.__module__ == module
}


def fields_of(kind):
    """Give the annotations of the public data attributes."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("mcllh_root")]
    hidden = {name for base in ours for name in SETTINGS["INTERNAL"].get(base.__name__, "").split()}
    return {
        name: (annotation, base.__module__)
        for base in ours
        for name, annotation in base.__annotations__.items()
        if name[0] != "_" and name not in hidden and "ClassVar" not in str(annotation)
    }


def members_of(kind):
    for name in SETTINGS["public_members"](kind):
        member = inspect.getattr_static(kind, name)
        getter = getattr(member, "fget", None) or getattr(member, "func", None)
        yield name, getter or getattr(member, "__func__", member)


def classes_in(annotation, module):
    for word in re.findall(r"\b[A-Z]\w*", str(annotation)):
        found = vars(sys.modules[module]).get(word, CLASSES.get(word))
        for kind in getattr(found, "__args__", [found]):  # an alias of a union has several
            if inspect.isclass(kind) and kind.__module__.startswith("mcllh_root"):
                yield kind


def result_of(function):
    return inspect.signature(function).return_annotation


def reachable():
    """Follow the public names through what they return. Give each function and class, with its name."""
    found, pending = {}, [(x.__name__, x) for x in (*METHODS.values(), mc)]
    while pending:
        name, thing = pending.pop()
        if inspect.ismodule(thing):
            pending += [(each, getattr(thing, each)) for each in thing.__all__]
        elif callable(thing) and thing not in found:
            found[thing] = name
            if inspect.isclass(thing):
                pending += [(f"{name}.{each}", member) for each, member in members_of(thing)]
                bases = getattr(thing, "__orig_bases__", ())  # for the values of a mapping
                values = [(x.__args__[-1], thing.__module__) for x in bases if hasattr(x, "__args__")]
                annotations = [*fields_of(thing).values(), *values]
            else:
                annotations = [(result_of(thing), thing.__module__)]
            pending += [(x.__name__, x) for each in annotations for x in classes_in(*each)]
    return found


PUBLIC = reachable()


def sections(thing):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(thing, *titles):
    """Give the names that have an indented description in these sections."""
    text = "\n".join(sections(thing).get(title, "") for title in titles)
    heads = re.findall(r"^(\S[^:\n]*).*\n +\S", text, re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"}


@pytest.mark.parametrize("function", [x for x in PUBLIC if not inspect.isclass(x)], ids=PUBLIC.get)
def test_a_function_describes_its_arguments_and_result(function):
    assert function.__doc__
    assert described(function, "Parameters") == arguments(function)
    # Without arguments, the summary says what the result is.
    if arguments(function) and result_of(function) != "None":
        assert described(function, "Returns")


@pytest.mark.parametrize("kind", [x for x in PUBLIC if inspect.isclass(x)], ids=PUBLIC.get)
def test_a_class_describes_its_arguments_and_attributes(kind):
    assert kind.__doc__
    needed = set(fields_of(kind))
    if kind is mc.Likelihood:  # the others are made by functions, or are dataclasses
        needed |= arguments(kind)
    for base in kind.__mro__:
        if base in PUBLIC:  # the reference has a page for it
            needed -= described(base, "Parameters", "Attributes")
    assert needed == set()


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_likelihood_gives_its_formula_options_and_source(method):
    assert ".. math::" in method.__doc__
    assert re.search(
        r"\b(equations? \(\d+\)|not in the paper)", " ".join(method.__doc__.split()), re.IGNORECASE
    )
    assert described(method, "Parameters") == {option.name for option in dataclasses.fields(method)}
    assert f'"{method.name}"' in sections(method)["Examples"]


@pytest.mark.parametrize("name", [x for x in mc.__all__ if callable(getattr(mc, x)) and "Error" not in x])
def test_the_main_names_have_an_example(name):
    assert ">>> " in sections(getattr(mc, name)).get("Examples", "")


def test_the_reference_lists_all_that_is_public_and_nothing_else():
    page = (DOCS / "api.md").read_text("utf-8")
    paths = [x.rpartition(".") for x in re.findall(r"^   ~?(mcllh_root[\w.]+)$", page, re.MULTILINE)]
    listed = {getattr(import_module(module), name) for module, _, name in paths}
    expected = {thing for thing, name in PUBLIC.items() if "." not in name}
    assert sorted(f"{x.__module__}.{x.__name__}" for x in listed ^ expected) == []


@pytest.mark.parametrize("module", [name for name, path in SOURCES.items() if b">>> " in path.read_bytes()])
def test_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.testmod(import_module(module), optionflags=flags, verbose=False)
    assert outcome.attempted > 0
    assert outcome.failed == 0
