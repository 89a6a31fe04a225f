"""The form of a model that a method works on.

A method never drops a part of a model; it refuses, and names those that can simulate it.
"""

from kermack.errors import KermackError, listing
from kermack.model.expressions.expression import TIMED, marked, names_in
from kermack.model.model import Model
from kermack.model.structure import Structure
from kermack.model.transforms.delayed_switches import with_switch_clocks
from kermack.model.transforms.delays import lags_of, with_lagged_symbols
from kermack.model.transforms.events import with_changing_parameters
from kermack.model.transforms.instants import with_instants
from kermack.model.transforms.noise import with_gamma_noise
from kermack.model.transforms.repeating_events import with_repeating_events
from kermack.model.transforms.stays import stays_of, with_stages, with_windows
from kermack.model.value_sets import Varying
from kermack.simulation.equilibrium_start import settled
from kermack.simulation.method_record import Feature, Method
from kermack.simulation.methods import METHODS


def features_of(model: Model) -> list[Feature]:
    structure = with_lagged_symbols(with_stages(model)).structure
    return structure.derived("features", lambda: _features(structure))


def _features(structure: Structure) -> list[Feature]:
    present = {
        Feature.EVENT: structure.events,
        Feature.TIME: "t" in names_in(*structure.rates),
        Feature.DELAY: structure.lagged,
        Feature.EQUATION: structure.derivatives,
        Feature.FIXED_STAY: stays_of(structure, fixed=True),
        Feature.NOISE: structure.wiener_noises,
        Feature.GAMMA_NOISE: structure.gamma_noises,
        Feature.ENVIRONMENT: structure.switches,
    }
    return [feature for feature, parts in present.items() if parts]


def capable_methods(features: list[Feature]) -> list[Method]:
    """Those that simulate all of these, and leave none out."""
    noisy = Feature.NOISE in features or Feature.GAMMA_NOISE in features
    return [
        x for x in METHODS.values() if x.features.issuperset(features) and not (x.deterministic and noisy)
    ]


def _obstacles(features: list[Feature]) -> str:
    """Those that some method lacks, for a sentence."""
    return listing([x.value for x in features if any(x not in y.features for y in METHODS.values())])


def random_advice(model: Model) -> str:
    """Which method gives random runs of a model."""
    features = features_of(model)
    if able := [x for x in capable_methods(features) if x.demographic or Feature.NOISE in features]:
        return f"use '{able[0].name}'"
    return f"a random method is needed, and none can simulate {_obstacles(features)} together"


def _require_features(model: Model, method: Method) -> None:
    if len(method.features) == len(Feature):  # finding them would take a tenth of a small solve
        return
    features = features_of(model)
    if not (lacking := [x for x in features if x not in method.features]):
        return
    if able := [f"'{x.name}'" for x in capable_methods(features)]:
        advice = f"Use method {' or '.join(able)}."
    else:
        advice = f"No method can simulate {_obstacles(features)} together; 'ode' leaves out the noise."
    if Feature.FIXED_STAY in features:
        advice += " An erlang stay works under every method."
    if Feature.DELAY in lacking:
        advice += " For individuals who wait a set time, write the flow with 'after fixed(...)'."
    raise KermackError(
        f"method '{method.name}' cannot simulate {listing([x.value for x in lacking])}. {advice}"
    )


def estimated_starts(model: Model) -> frozenset[str]:
    """The compartments that are estimated, or follow an estimate. A fit leaves them between whole numbers.

    There are none if the compartments add up to 1, as they are then shares and not individuals.
    """
    counts = [model.values[x] for x in model.compartments]
    if not (model.structure.unknowns and any(x % 1 for x in counts)) or abs(sum(counts) - 1) < 1e-9:
        return frozenset()
    return frozenset(Varying(model, list(model.structure.unknowns)).compartments)


def _has_flows_alone(structure: Structure) -> bool:
    """Every method takes such a model as it is."""
    varies = any(flow.stay for flow in structure.flows) or marked(structure.dynamic, TIMED)
    return not (varies or structure.at_equilibrium or lags_of(structure) or _features(structure))


def prepared(model: Model, name: str) -> Model:
    """The model with its start, stays, events and delays in the form that a method works on."""
    if model.structure.derived("has flows alone", lambda: _has_flows_alone(model.structure)):
        return model
    method = METHODS[name]
    model = settled(model, whole=method.counts)
    if Feature.GAMMA_NOISE in method.features and not method.deterministic:
        model = with_gamma_noise(model)
    staged = with_changing_parameters(with_stages(with_repeating_events(model)))
    _require_features(staged, method)
    staged = with_instants(staged, stepwise=method.counts)
    if method.deterministic:
        return with_switch_clocks(with_lagged_symbols(with_windows(staged)))
    return with_lagged_symbols(staged)
