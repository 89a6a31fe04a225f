"""The record of `tau`."""

from kermack.simulation.method_record import Feature, Method

#: Leaps this long are accurate enough for a picture.
_QUICK_RTOL = 0.1
#: The work for each flow in a leap, and an allowance for exact steps and reported times.
_DRAW_COST, _EXTRA_LEAPS = 50, 1000

METHOD = Method(
    name="tau",
    summary="adaptive leaps",
    description="adaptive leaps, which approximate exact simulation in a large population",
    options=("rtol", "max_step", "stop", "max_events"),
    features=frozenset({Feature.EVENT, Feature.TIME, Feature.ENVIRONMENT}),
    counts=True,
    moves_particles=True,
    takes_sets=lambda _: True,
    work=lambda run: _DRAW_COST * run.size * (run.turnover / _QUICK_RTOL + _EXTRA_LEAPS),
    quick_options={"rtol": _QUICK_RTOL},
)
