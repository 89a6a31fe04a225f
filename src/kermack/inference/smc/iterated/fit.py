"""A fit by iterated filtering, from its options to its result."""

import functools
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, unknown
from kermack.inference.derived_quantities import derived_quantities
from kermack.inference.deterministic_fits import Job
from kermack.inference.mcmc.stages import staged
from kermack.inference.priors.latent import with_plain_unknowns
from kermack.inference.smc.bootstrap_filter import ParticleFilter, degeneracy_warnings
from kermack.inference.smc.iterated import profiles
from kermack.inference.smc.iterated.copula import Copula
from kermack.inference.smc.iterated.maximum import IteratedMaximum
from kermack.inference.smc.iterated.passes import Climber, Effort, judged, rows_of, weight
from kermack.inference.smc.iterated.search import PARTICLES, Plan, Search, usual_steps
from kermack.inference.smc.iterated.swarm import Carrying
from kermack.inference.smc.particle_fit import claimed_folder, fitting_filter, log_mean_exp
from kermack.model.model import Model
from kermack.simulation.runtime.thread_pool import thread_pool
from kermack.validation import checked_threads, finite_number, whole_number

OPTIONS = ("iterations", "cooling", "step", "profile")
#: The log-likelihood is from this many filters, with this many times the particles of the search.
_FILTERS, _LARGER = 10, 4
#: Profiles are made unasked if they take fewer draws of a flow for a particle than this: about a minute.
_BUDGET = 6e9


def _steps(model: Model, carrying: Carrying, rows: int, given: Any) -> Array:
    steps, names = usual_steps(carrying.walks, rows), carrying.scales.names
    if given is None:
        return steps
    for name, size in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if not 0 < finite_number("a step", size) <= 5:
            raise KermackError(f"a step is on the scale of a logarithm, above 0 and up to 5, not {size!r}")
        steps[slice(None) if name is None else _places(model, names, name)] = size
    return steps


def _places(model: Model, names: Sequence[str], name: Any) -> list[int]:
    """Among the plain unknowns, those of an unknown or a family. Shares that add up to 1 go together."""
    unknowns = model.structure.unknowns
    if not (members := [x for x in unknowns if name in (x, x.partition("[")[0])]):
        raise unknown("estimate", name, unknowns)
    shares = {y for x in members for y in unknowns[x].simplex}
    plain = with_plain_unknowns(model).structure.unknowns
    return [k for k, x in enumerate(names) if x in members or shares.intersection(plain[x].simplex)]


def _work(plain: Model, particle_filter: ParticleFilter, rows: int, particles: int) -> float:
    """Of all the profiles, in draws of a flow for a particle. It depends on no clock."""
    size, flows = len(plain.structure.unknowns), len(plain.flows) + len(plain.variables)
    duration = max(float(x.times[-1]) for x in particle_filter.series) - plain.start_time
    people = sum(plain.values[x] for x in plain.compartments)
    # Without a fixed step, everybody is taken to pass through each flow once.
    steps = duration / particle_filter.options["dt"] if "dt" in particle_filter.options else 3 * people
    one = particles * (steps * flows + 3 * rows * (size + 2)) + 15_000 * rows + 300_000
    passes = profiles.ITERATIONS * (size > 1) + profiles.REPEATS
    return float(size * (profiles.POINTS + 2 * profiles.SCOUTS) * passes * one)


def _asked(model: Model, plain: Model, carrying: Carrying, wanted: Any) -> list[int]:
    """The unknowns to profile. The interval of a derived quantity or a share needs them all."""
    names = carrying.scales.names
    if isinstance(wanted, bool):
        return list(range(len(names) * wanted))
    wanted = [wanted] if isinstance(wanted, str) else wanted
    if not isinstance(wanted, list | tuple) or not all(isinstance(x, str) for x in wanted):
        raise KermackError(f"profile takes True, False or a list of names, not {wanted!r:.60}")
    own = {y for x in names for y in (x, x.partition("[")[0])}
    derived = derived_quantities(plain, carrying.scales.box) if set(wanted) - own else {}
    others = {y for x in derived for y in (x, x.partition("[")[0])} - own
    places = {k for x in wanted for k in (range(len(names)) if x in others else _places(model, names, x))}
    return sorted(places)


def fit_by_iterated_filtering(job: Job, simulator: str) -> IteratedMaximum:
    """The job's options are `OPTIONS`, `particles`, and those of the simulator."""
    plain, options, series = with_plain_unknowns(job.model), dict(job.options), job.observed.terms
    particles, iterations = (
        whole_number(x, options.pop(x), least, 10**8) if x in options else None
        for x, least in (("particles", 2), ("iterations", 1))
    )
    cooling, step, wanted = (options.pop(x, None) for x in ("cooling", "step", "profile"))
    if cooling is not None and not 0 < finite_number("cooling", cooling) <= 1:
        raise KermackError(
            f"cooling is the share to which steps fall in 50 iterations, above 0 and up to 1, not {cooling!r}"
        )
    carrying, rows, threads = Carrying(plain), rows_of(series), checked_threads(job.threads)
    particle_filter, scales = fitting_filter(plain, series, simulator, options), carrying.scales
    plan = Plan(_steps(job.model, carrying, rows, step), particles, iterations, cooling)
    if wanted is None:
        wanted = _work(plain, particle_filter, rows, particles or PARTICLES) < _BUDGET
    asked = _asked(job.model, plain, carrying, wanted)
    described = {"method": "if2", "particles": particles, "iterations": iterations, "cooling": cooling}
    described |= {"step": plan.steps.tolist()}
    make = functools.partial(Climber, plain, series, simulator, particle_filter.options)

    def stages_of(label: str, *part: str) -> Any:
        folder = claimed_folder(job, particle_filter, *part, **described)
        return staged(make, 1, job.seed + len(part), threads, job.client, folder, job.progress, label)

    with stages_of("Searching") as stages:
        search = Search(stages, scales.spread(job.starts, np.random.default_rng([job.seed, 3])), plan)
        optimum, effort = search.optimum, Effort(_LARGER * search.particles, 1)
        stages.planned = stages.done + weight(_FILTERS, 0, effort)
        repeats = judged(stages, [optimum] * _FILTERS, effort)[:, 0]
    best = plain.with_values(scales.named(optimum))
    with thread_pool(threads) as pool:
        last = particle_filter(best, search.particles, job.seed, pool, shared=True)
    if repeats.max() == -np.inf:
        raise KermackError(
            "the data are impossible wherever the search led. At the best values, "
            f"{' '.join(degeneracy_warnings(last, search.particles))}"
        )
    found, copula = {}, None
    if asked:
        # The others start near their best values, so their steps go over the later part of the cooling.
        steps = plan.cooled(np.linspace(0.15 * search.done, search.done, profiles.ITERATIONS))
        deviation = statistics.NormalDist().inv_cdf((1 + job.level) / 2)
        with stages_of("Profiling", f"profiles-{job.level:g}-{'-'.join(map(str, asked))}"[:200]) as stages:
            found = profiles.Profiler(
                stages, scales, optimum, log_mean_exp(repeats)[0], steps, search.particles, deviation
            )(asked)
            if len(found) == len(optimum) and all(len(x.grid) for x in found.values()):
                copula = Copula(
                    list(found.values()),
                    deviation,
                    lambda x: judged(stages, list(x), Effort(search.particles, 1))[:, 0],
                    np.random.default_rng([job.seed, 4]),
                )
    fit = IteratedMaximum(job.model, plain, job.observed, search, repeats, found, copula, job.level)
    fit.describe(particle_filter, search.particles, threads, filters=250 if found else 8)
    fit.notes.append(f"The log-likelihood is from {_FILTERS} filters of {effort.particles:,} particles.")
    particle_filter.warn_of_model(best, last)
    return fit
