"""What the rest of Kermack knows about a method of simulation."""

import functools
import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from kermack.simulation.particles.mover import ParticleMover
    from kermack.simulation.request import Solution
    from kermack.simulation.system import System


class Feature(Enum):
    """A part of a model that a method must declare that it can simulate, as messages name it."""

    EVENT = "an event"
    TIME = "a rate that depends on t"
    DELAY = "a delay"
    EQUATION = "a variable with an equation"
    FIXED_STAY = "a fixed stay"
    NOISE = "declared noise"
    GAMMA_NOISE = "gamma noise"
    ENVIRONMENT = "a switching environment"


class Activity(NamedTuple):
    """How much happens in one run of a model, from which a method estimates its work."""

    #: The number of rates.
    size: int
    events: float
    #: How often the fastest class turns over.
    turnover: float
    #: Whether the model has nothing but flows whose rates are free of time.
    plain: bool

    @property
    def fixed_steps(self) -> float:
        """The default `dt` takes 100 steps for each turnover, and 1000 at least."""
        return max(100 * self.turnover, 1000)


@dataclass(frozen=True, kw_only=True)
class Method:
    """The `METHOD` of `simulation/<name>/method.py`. That file imports no solver, so that it loads at
    once."""

    name: str
    #: A word or two, for the command line's help.
    summary: str
    #: Completes "100 random runs, by ...".
    description: str
    #: The keywords of `solve_<name>` in the folder's `solve.py`. One with `dt` takes fixed steps.
    options: tuple[str, ...]
    #: A model with any other is refused.
    features: frozenset[Feature] = frozenset()
    #: Whether it solves the differential equations: noise is left out, and only an environment is random.
    deterministic: bool = False
    #: Whether the flows themselves are random, so that runs differ even if the model declares no noise.
    demographic: bool = True
    #: Whether compartments hold whole numbers.
    counts: bool = False
    #: Whether it sees every event, and so finds a peak between the reported times.
    exact: bool = False
    #: Whether the folder has a `particles.py` with a `particle_mover`.
    moves_particles: bool = False
    #: Whether the solver takes a request with several sets of values, for a model with no events or delays.
    takes_sets: Callable[["System"], bool] = lambda _: False
    #: The work of one run, in evaluations of a rate. Without it, Kermack never chooses the method by itself.
    work: Callable[[Activity], float] | None = None
    #: The options that such a choice comes with.
    quick_options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def fixed_step(self) -> bool:
        return "dt" in self.options

    @property
    def particle_options(self) -> tuple[str, ...]:
        """A filter neither stops its particles nor pairs them."""
        return tuple(x for x in self.options if x not in ("stop", "paired"))

    @functools.cached_property
    def solve(self) -> Callable[..., "Solution"]:
        return self._function("solve", f"solve_{self.name}")

    @property
    def particle_mover(self) -> Callable[..., "ParticleMover"]:
        return self._function("particles", "particle_mover")

    def _function(self, module: str, name: str) -> Callable[..., Any]:
        function: Callable[..., Any] = getattr(
            importlib.import_module(f"kermack.simulation.{self.name}.{module}"), name
        )
        return function
