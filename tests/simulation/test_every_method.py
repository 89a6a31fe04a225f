"""What holds for every method."""

import dataclasses
import inspect
import itertools
import re
import warnings

import numpy as np
import pytest
from support import SIR, model

import kermack
from kermack.simulation.method_record import Feature
from kermack.simulation.methods import METHODS, SolverOptions

PARTS = {
    "delay": "R -> S @ 0.01 * delay(R, 1)",
    "variable": "variables x = 1; x' = -x",
    "fixed": "compartments Q = 0; I -> Q @ 0.1 * I; Q -> R after fixed(1)",
    "erlang": "compartments H = 100; I -> H @ 0.1 * I; H -> R after erlang(shape = 2, mean = 10)",
    "noise": "noise beta @ 0.01",
    "environment": "environment e = a, b; switch a -> b @ 1; switch b -> a @ 1; parameters v[e] = [0, 0.1]; S -> R @ v[e] * S",
    "time": "S -> R @ 0.01 * (1 + sin(t)) * S",
    "event": "at 0.5: R = R + 1",
}
FEATURES = {
    "delay": Feature.DELAY,
    "variable": Feature.EQUATION,
    "fixed": Feature.FIXED_STAY,
    "noise": Feature.NOISE,
    "environment": Feature.ENVIRONMENT,
    "time": Feature.TIME,
    "event": Feature.EVENT,
}
HONOURED_BY = {part: {x.name for x in METHODS.values() if y in x.features} for part, y in FEATURES.items()}


def sir_with(*parts):
    return model(SIR, *(PARTS[part] for part in parts)).with_values(S=5000, I=500, R=500)


def random_cases():
    """Each method with the least that makes it random, and then with each further part that it declares."""
    for name, method in METHODS.items():
        chance = "" if method.demographic else "environment" if method.deterministic else "noise"
        others = [x for x in FEATURES if name in HONOURED_BY[x] and x != chance]
        for parts in dict.fromkeys(["", *others, " ".join(["erlang", *others])]):
            yield name, f"{chance} {parts}".strip()


@pytest.mark.parametrize(("method", "parts"), list(random_cases()))
def test_a_run_depends_on_its_seed_and_number_alone(method, parts):
    def paths(**options):
        return kermack.simulate(system, [1, 5], method=method, **{"seed": 1} | options).to_dataarray().values

    system = sir_with(*parts.split())
    reference = paths(runs=37, threads=1, width=8)
    for runs, threads, width in ((37, 3, 8), (10, 2, 1), (1, 1, 1), (20, 1, 4)):
        assert np.array_equal(paths(runs=runs, threads=threads, width=width), reference[:, :runs])
    assert len(np.unique(reference[0, :, 1])) > 20
    assert not np.array_equal(paths(runs=37, seed=2, width=8), reference)


@pytest.mark.parametrize(
    "parts", [x for n in (1, 2) for x in itertools.combinations(FEATURES, n)], ids="+".join
)
def test_a_method_honours_every_part_or_names_those_that_can(parts):
    system, able = sir_with(*parts), set.intersection(*(HONOURED_BY[part] for part in parts))
    for method in set(METHODS) - able:
        with pytest.raises(kermack.KermackError, match=f"method '{method}' cannot") as refusal:
            kermack.simulate(system, [1], method=method)
        advice = str(refusal.value).split(". ")[1]
        whole = able - {"ode"} if "noise" in parts else able
        assert set(re.findall(r"'(\w+)'", advice)) == whole if whole else advice.startswith("No method")
    for method in able:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the model declares no noise")
            assert 500 < kermack.simulate(system, [1], method=method, seed=1).I.item() < 700


@pytest.mark.parametrize(
    ("feature", "text"),
    [
        (Feature.EVENT, "at 1: V = 50"),
        (Feature.EVENT, "when V < 1: V = 50"),
        (Feature.EVENT, "every 1: V = 50"),
        (Feature.TIME, "let season = 1 + sin(t); -> V @ season"),
    ],
)
def test_a_method_that_does_not_declare_events_or_time_refuses_them(feature, text, monkeypatch):
    monkeypatch.setitem(METHODS, "binomial", dataclasses.replace(METHODS["binomial"], features=frozenset()))
    with pytest.raises(kermack.KermackError, match=f"cannot simulate {feature.value}.*Use method 'ode'"):
        kermack.simulate(model("compartments V = 0; V -> @ V", text), [2], method="binomial")


@pytest.mark.parametrize(
    ("parts", "advice"),
    [
        ("", "use 'ssa'"),
        ("noise", "use 'sde'"),
        ("delay", "use 'langevin'"),
        ("fixed", "use 'ssa'"),
        ("delay fixed", "none can"),
    ],
)
def test_asking_ode_for_many_runs_names_a_random_method_that_fits(parts, advice):
    with pytest.raises(kermack.KermackError, match=advice):
        kermack.simulate(sir_with(*parts.split()), [1], runs=2)


@pytest.mark.parametrize("method", METHODS.values(), ids=lambda x: x.name)
def test_a_record_lists_the_options_that_its_solver_takes_and_simulate_shows_them(method):
    assert tuple(inspect.signature(method.solve).parameters)[1:] == method.options
    assert set(method.options) <= inspect.signature(kermack.simulate).parameters.keys()
    assert set(method.options) <= SolverOptions.__annotations__.keys()


def test_ode_on_a_noisy_model_is_the_noise_free_limit():
    assert kermack.simulate(sir_with("noise"), [5]).I == kermack.simulate(sir_with(), [5]).I


@pytest.mark.parametrize("method", [name for name, x in METHODS.items() if not x.deterministic])
def test_every_method_has_the_mean_of_an_erlang_stay(method):
    system = model("compartments H = 100_000, R = 0; out: H -> R after erlang(shape = 2, mean = 2)")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the model declares no noise")
        run = kermack.simulate(system, [2], method=method, seed=1, flows=True)
    assert run.H.item() == pytest.approx(3e5 * np.exp(-2), abs=4 * 156)
    assert run.out.item() == pytest.approx(run.R.item())


def test_binomial_refuses_a_flow_that_takes_several_at_once():
    with pytest.raises(kermack.KermackError, match="'tau' or 'ssa'"):
        kermack.simulate(model("compartments A = 10; 2 A -> @ A * (A - 1)"), [1], method="binomial")
