"""Kermack: write an epidemic model once, as flows; derive its theory and simulate it."""

from typing import TYPE_CHECKING, Any

from kermack.errors import KermackError, KermackWarning
from kermack.imports import imported
from kermack.version import __version__

if TYPE_CHECKING:
    from kermack.catalog import load as load
    from kermack.catalog import models as models
    from kermack.catalog.papers.reproduction import reproduce as reproduce
    from kermack.catalog.saving import save as save
    from kermack.experiments.ensembles import simulate as simulate
    from kermack.experiments.sensitivity import sensitivity as sensitivity
    from kermack.experiments.sweeps import sweep as sweep
    from kermack.formats.data.reading import read_data as read_data
    from kermack.formats.netcdf import load_result as load_result
    from kermack.inference.fitting import fit as fit
    from kermack.inference.fitting import log_likelihood as log_likelihood
    from kermack.inference.forecast import forecast as forecast
    from kermack.inference.results import Fit as Fit
    from kermack.language.reader import parse as parse
    from kermack.model.model import Model as Model
    from kermack.model.slips import check as check
    from kermack.theory.analysis import Analysis as Analysis
    from kermack.theory.analysis import analyze as analyze
    from kermack.theory.bifurcation import bifurcate as bifurcate
    from kermack.theory.comparison import compare as compare
    from kermack.theory.critical import critical as critical
    from kermack.theory.effective import effective_reproduction as effective_reproduction
    from kermack.theory.markov.distribution import distribution as distribution
    from kermack.theory.markov.individual import transition_probabilities as transition_probabilities
    from kermack.theory.markov.moments import moments as moments
    from kermack.theory.regime_map import regime_map as regime_map
    from kermack.theory.scenarios import scenarios as scenarios
    from kermack.views.diagrams import plot_bifurcation as plot_bifurcation
    from kermack.views.diagrams import plot_regimes as plot_regimes
    from kermack.views.fits import plot_estimates as plot_estimates
    from kermack.views.fits import plot_fit as plot_fit
    from kermack.views.fits import plot_forecast as plot_forecast
    from kermack.views.fits import plot_residuals as plot_residuals
    from kermack.views.flow_diagram import plot_flows as plot_flows
    from kermack.views.report import report as report
    from kermack.views.scenarios import plot_scenarios as plot_scenarios
    from kermack.views.sensitivity import plot_elasticities as plot_elasticities
    from kermack.views.sweeps import plot_sensitivity as plot_sensitivity
    from kermack.views.sweeps import plot_sweep as plot_sweep
    from kermack.views.trajectories import plot as plot
    from kermack.views.trajectories import plot_effective as plot_effective
    from kermack.views.trajectories import plot_paths as plot_paths

# Each name is imported on first use, so that nobody waits for a library that they do not need.
_HOMES = {
    "plot_sensitivity": "views.sweeps",
    "plot_sweep": "views.sweeps",
    "sensitivity": "experiments.sensitivity",
    "sweep": "experiments.sweeps",
    "plot_estimates": "views.fits",
    "plot_forecast": "views.fits",
    "plot_residuals": "views.fits",
    "plot_fit": "views.fits",
    "forecast": "inference.forecast",
    "Fit": "inference.results",
    "log_likelihood": "inference.fitting",
    "fit": "inference.fitting",
    "read_data": "formats.data.reading",
    "plot_effective": "views.trajectories",
    "effective_reproduction": "theory.effective",
    "plot_scenarios": "views.scenarios",
    "scenarios": "theory.scenarios",
    "plot_paths": "views.trajectories",
    "plot_elasticities": "views.sensitivity",
    "plot_flows": "views.flow_diagram",
    "report": "views.report",
    "Analysis": "theory.analysis",
    "bifurcate": "theory.bifurcation",
    "compare": "theory.comparison",
    "critical": "theory.critical",
    "distribution": "theory.markov.distribution",
    "moments": "theory.markov.moments",
    "transition_probabilities": "theory.markov.individual",
    "regime_map": "theory.regime_map",
    "check": "model.slips",
    "plot_bifurcation": "views.diagrams",
    "plot_regimes": "views.diagrams",
    "Model": "model.model",
    "analyze": "theory.analysis",
    "load": "catalog",
    "load_result": "formats.netcdf",
    "models": "catalog",
    "parse": "language.reader",
    "plot": "views.trajectories",
    "reproduce": "catalog.papers.reproduction",
    "save": "catalog.saving",
    "simulate": "experiments.ensembles",
}

__all__ = ["KermackError", "KermackWarning", "__version__"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kermack' has no attribute {name!r}")
    globals()[name] = getattr(imported(f"kermack.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
