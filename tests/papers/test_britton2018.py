"""Britton and Ouédraogo, "SEIRS epidemics with disease fatalities in growing populations"."""

import math

import numpy as np
import pytest
import sympy
from support import close, paper_cases

import kermack
from kermack.theory.symbolic.sympy_bridge import to_sympy

SEIRS = kermack.load("seirs-growing")


def build(case):
    return SEIRS.with_values(
        case["parameters"], **dict(zip("SEIR", case.get("start", [999, 1, 0, 0]), strict=True))
    )


@pytest.mark.parametrize("case", paper_cases("britton2018"))
def test_thresholds_and_fractions(case):
    computed, found = case["computed"], kermack.analyze(build(case).with_values(E=1, I=0))
    assert [found.R0, found.R1, found.growth_rate] == close(
        [computed[x] for x in ("R0", "R1", "growth_rate")]
    )
    assert found.minor_outbreak_probability == close(computed["minor_outbreak_from_E"])
    endemic = [x for x in found.equilibria if x.kind == "endemic"]
    if "R2" in computed:
        assert [found.R2, found.population_growth_rate] == close(
            [computed["R2"], computed["population_growth"]], abs=1e-9
        )
        assert [(list(x.state.values()), x.stable, x.scale) for x in endemic] == [
            (close(computed["endemic_fractions"]), True, "fractions")
        ]
    else:
        assert (found.R2, endemic) == (None, [])


@pytest.mark.parametrize("case", paper_cases("britton2018"))
def test_regimes_follow_the_papers_scenarios(case):
    r0, r1, r2 = (round(case["computed"].get(x, math.nan), 9) for x in ("R0", "R1", "R2"))
    rules = {
        "dies-out": r0 < 1,
        "critical": r0 == 1,
        "outgrown": r1 <= 1,
        "collapse": r2 < 1,
        "endemic-stable": r2 == 1,
    }
    assert kermack.analyze(build(case)).regime == next(
        (name for name, holds in rules.items() if holds), "endemic-growing"
    )


@pytest.mark.parametrize("case", paper_cases("britton2018", "at_10_years"))
def test_influenza_in_burkina_faso(case):
    computed, flu = (
        case["computed"],
        kermack.load("burkina-flu").with_values(kappa=case["parameters"]["kappa"]),
    )
    run = kermack.simulate(flu, np.linspace(0, 10, 1001))
    assert [run[x].values[-1] for x in "SEIR"] == close(computed["at_10_years"])
    assert [run.I.max().item(), run.R[:100].max().item()] == close(
        [computed[f"peak_{x}_on_0.01_grid"] for x in "IR"]
    )
    fine = kermack.simulate(flu, np.linspace(0, 1, 100_001)).I
    assert (fine.max().item(), fine.idxmax().item()) == (
        close(computed["peak_I"]),
        close(computed["peak_I_time"], abs=2e-5),
    )


@pytest.mark.parametrize("case", paper_cases("britton2018", "limit"))
def test_the_deduced_kappa_levels_the_population_off(case):
    kappa = kermack.critical(build(case).with_values(kappa=15), "kappa", quantity="R2", target=1)
    assert kappa == close(case["parameters"]["kappa"])
    run = kermack.simulate(build(case).with_values(kappa=kappa), [50])
    assert [run[x].item() for x in "SEIR"] == close(case["computed"]["limit"])


@pytest.mark.parametrize("case", paper_cases("britton2018", "limit_E_I_R"))
def test_at_the_threshold_the_infected_level_off(case):
    run = kermack.simulate(build(case), [40])
    assert [run[x].item() for x in "EIR"] == close(case["computed"]["limit_E_I_R"])


@pytest.mark.parametrize("size", [1000, 2000])
@pytest.mark.parametrize("kappa", [10, 20, 30, 50, 100])
def test_table_3_by_simulation(kappa, size):
    runs, bound = 20_000, math.ceil(math.sqrt(size))
    cell = SEIRS.with_values(
        {"lambda": 3}, sigma=4, delta=10, kappa=kappa, nu=50, rho=3, S=size - 1, E=1, I=0
    )
    end = kermack.simulate(
        cell, [100], method="ssa", runs=runs, seed=1, stop=f"E + I == 0 or E + I >= {bound}"
    )
    minor = ((end.E + end.I) == 0).mean().item()
    theory = min(1, 1 / 51 + 15 / kappa)
    error = 4 * math.sqrt(max(theory * (1 - theory), 1 / runs) / runs)
    # Stopping at the bound misses outbreaks that would still have died. In a finite population S/N is
    # below 1; the depletion here is that of four times the bound.
    missed = min(theory, 15 / kappa if kappa > 15 else kappa / 15) ** bound
    assert (
        theory - missed - error
        <= minor
        <= min(1, 1 / 51 + 15 / kappa / (1 - 4 * bound / size * (kappa < 25) - bound / size)) + error
    )


@pytest.mark.parametrize("name", ["seirs", "seir", "seis", "sei", "sirs", "sir", "sis", "si"])
def test_table_2_in_symbols_and_numbers(name):
    submodel = kermack.load(f"{name}-growing")
    found = kermack.analyze(submodel)
    kappa, nu, mu, sigma, birth = sympy.symbols("kappa nu mu sigma lambda")
    delta = sympy.Symbol("delta") if "delta" in submodel.parameters else 0
    reproduction, growth = kappa / (mu + delta + sigma), kappa - (mu + delta + sigma)
    if "e" in name:
        reproduction *= nu / (mu + nu)
        growth = -(mu + (nu + delta + sigma) / 2) + sympy.sqrt((nu - delta - sigma) ** 2 / 4 + kappa * nu)
    derived = to_sympy([found.R0_expression, found.R1_expression])
    assert [
        sympy.cancel(derived[0] - reproduction),
        sympy.cancel(derived[1] - reproduction.subs(mu, birth)),
    ] == [0, 0]
    assert found.growth_rate == close(
        float(growth.subs({sympy.Symbol(x): y for x, y in submodel.parameters.items()}))
    )


def test_the_system_of_fractions_is_the_papers():
    system = kermack.analyze(SEIRS).symbolic
    s, e, i, birth, rho, sigma, kappa, nu, delta = sympy.symbols("S E I lambda rho sigma kappa nu delta")
    paper = [
        birth + rho - (birth + rho) * s - rho * e - rho * i + (sigma - kappa) * s * i,
        kappa * s * i - (birth + nu) * e + sigma * e * i,
        nu * e - (birth + delta + sigma) * i + sigma * i**2,
    ]
    assert [sympy.expand(ours - theirs) for ours, theirs in zip(system.equations, paper, strict=True)] == [
        0,
        0,
        0,
    ]


@pytest.mark.parametrize("seed", range(25))
def test_random_parameters_agree_with_the_closed_forms(seed):
    random = np.random.default_rng(seed)
    mu, extra, sigma, delta, kappa, nu, rho = np.exp(random.uniform(-2, [1, 1, 2, 2, 5, 4, 2]))
    latent, infectious = random.integers(0, 4, 2)
    values = {
        "lambda": mu + extra,
        "mu": mu,
        "sigma": sigma,
        "delta": delta,
        "kappa": kappa,
        "nu": nu,
        "rho": rho,
    }
    found = kermack.analyze(SEIRS.with_values(values, E=latent, I=infectious))
    r0, r1 = (kappa * nu / ((x + nu) * (x + delta + sigma)) for x in (mu, mu + extra))
    assert close([r0, r1], 1e-10) == [found.R0, found.R1]
    assert np.sign(found.growth_rate) == np.sign(r0 - 1)
    minor = (mu / (mu + nu) + nu / (mu + nu) / r0) ** latent / r0**infectious if r0 > 1 else 1
    assert found.minor_outbreak_probability == close(minor, 1e-9)
    assert [x.kind for x in found.equilibria] == ["disease-free", "endemic"][: 1 + (r1 > 1)]
