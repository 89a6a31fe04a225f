"""Results and errors travel between processes, and threads do not disturb each other."""

import copy
import importlib
import io
import pickle
import pkgutil
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest
from support import python

import kermack

COPIERS = pytest.mark.parametrize(
    "copied", [lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy], ids=["pickle", "deepcopy"]
)
SIR = kermack.load("sir")


@COPIERS
def test_a_used_model_needs_its_tables_no_more(copied, tmp_path):
    (tmp_path / "sizes.csv").write_text("town,size\na,100\nb,200\n")
    (tmp_path / "m.epi").write_text('index town = a, b\ncompartments I[town] = table("sizes.csv")\nparameters g = 1\nI[x] -> @ g * I[x] for x in town')  # fmt: skip
    model = kermack.load(tmp_path / "m.epi").with_values(g=2)
    run = kermack.simulate(model, [1])
    (tmp_path / "sizes.csv").unlink()
    assert kermack.simulate(copied(model), [1]).identical(run)


@COPIERS
def test_datasets_and_reports_are_copied(copied):
    small = SIR.with_values(S=5)
    for result in (kermack.moments(SIR, [0, 1]), kermack.distribution(small, [1]), kermack.simulate(SIR, method="ssa")):  # fmt: skip
        assert copied(result).identical(result)
    assert copied(page := kermack.report(SIR)) == page


@COPIERS
@pytest.mark.parametrize(
    "draw",
    [lambda: kermack.plot(kermack.simulate(SIR)), lambda: kermack.plot_flows(SIR), lambda: kermack.plot_elasticities(SIR),
     lambda: kermack.plot_sweep(kermack.sweep(SIR, {"beta": [0.2, 0.3]}, outputs=["peak"])),
     lambda: kermack.plot_bifurcation(kermack.bifurcate(kermack.load("sis-growing"), "kappa", (1, 30))),
     lambda: kermack.plot_regimes(kermack.regime_map(SIR, {"beta": [0.05, 0.3], "gamma": [0.1, 0.2]})),
     lambda: kermack.plot_scenarios(kermack.scenarios(SIR, {"less": SIR.with_values(beta=0.2)}, method="ode"))],
)  # fmt: skip
def test_a_copied_figure_has_the_same_pixels(copied, draw):
    original = draw()
    pictures = {figure: io.BytesIO() for figure in (original, copied(original))}
    for figure, buffer in pictures.items():
        figure.savefig(buffer, format="raw")
    assert len({buffer.getvalue() for buffer in pictures.values()}) == 1


@COPIERS
def test_every_error_and_warning_is_copied(copied):
    for module in pkgutil.walk_packages(kermack.__path__, "kermack."):
        if not module.name.startswith(("kermack.__main__", "kermack.views.explorer", "kermack.formats.sbml")):
            importlib.import_module(module.name)
    kinds = [kermack.KermackError, kermack.KermackWarning]
    for kind in kinds:
        kinds += kind.__subclasses__()
        twin = copied(kind("why"))
        assert (type(twin), str(twin)) == (kind, "why")
    assert len(kinds) > 2


def test_a_syntax_error_is_copied_even_as_dask_does_it():
    pytest.importorskip("distributed")
    program = """
import copy, pickle, distributed, kermack
try:
    kermack.parse("compartments S = = 1")
except kermack.KermackError as error:
    print(str(pickle.loads(pickle.dumps(error))) == str(copy.deepcopy(error)) == str(error))
"""
    done = python("-c", program)
    assert done.stdout == "True\n", done.stderr


def test_reports_made_in_threads_equal_serial_ones():
    names = ["sir", "vector-host", "seirs-growing", "bucur"] * 2
    settings = matplotlib.rcParams["svg.hashsalt"]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda name: kermack.report(kermack.load(name)).html, names))
    alone = {name: kermack.report(kermack.load(name)).html for name in set(names)}
    assert [name for name, html in zip(names, together, strict=True) if html != alone[name]] == []
    assert matplotlib.rcParams["svg.hashsalt"] == settings


@COPIERS
@pytest.mark.parametrize(
    "make",
    [lambda: kermack.analyze(SIR), lambda: kermack.analyze(kermack.load("seirs-growing")), lambda: kermack.analyze(kermack.load("bardina-delay")),
     lambda: kermack.compare(SIR, SIR.with_values(beta=0.2)), lambda: kermack.scenarios(SIR, {"less": SIR.with_values(beta=0.2)}, method="ode"),
     lambda: kermack.bifurcate(kermack.load("bucur"), "nu", (0.02, 0.06))],
)  # fmt: skip
def test_results_of_theory_are_copied_before_and_after_use(copied, make):
    result = make()
    unused, expected = copied(result), result.to_dict()
    assert unused.to_dict() == copied(result).to_dict() == expected
