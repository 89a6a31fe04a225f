"""The public names are documented, their examples run, and the modules behind them form no circle."""

import dataclasses
import doctest
import graphlib
import inspect
import re

import grimp
import numpy
import pandas
import pytest

import kermack

PUBLIC = {name: getattr(kermack, name) for name in kermack.__all__ if not name.startswith("_")}
FUNCTIONS = [name for name, x in PUBLIC.items() if inspect.isfunction(x)]
CLASSES = [name for name, x in PUBLIC.items() if inspect.isclass(x)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_each_argument_and_has_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    described = set(re.findall(r"^    \**(\w+):", text, re.MULTILINE))
    assert set(inspect.signature(PUBLIC[name]).parameters) <= described
    assert ">>> " in text
    assert "Returns:" in text or inspect.signature(PUBLIC[name]).return_annotation in (None, "None")


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_each_attribute(name):
    kind = PUBLIC[name]
    described = set(re.findall(r"^    (\w+):", inspect.getdoc(kind), re.MULTILINE))
    fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    bare = [x for x, member in vars(kind).items() if not (hasattr(member, "__get__") and member.__doc__)]
    assert {x for x in (*fields, *bare) if not x.startswith("_")} <= described


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_class_that_is_returned_is_exported(name):
    function = PUBLIC[name]
    for word in re.findall(r"\w+", str(inspect.signature(function).return_annotation)):
        if getattr(function.__globals__.get(word), "__module__", "").startswith("kermack."):
            assert word in PUBLIC


@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    names = {"kermack": kermack, "numpy": numpy, "pandas": pandas}
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs=names):
        assert runner.run(example).failed == 0


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("kermack", cache_dir=None)
    imports = {x: graph.find_modules_directly_imported_by(x) for x in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)
