# The public names. `__init__.py` reads this list too.

from kermack.catalog import models as models
from kermack.errors import KermackError as KermackError
from kermack.errors import KermackWarning as KermackWarning
from kermack.experiments.scenarios.compare import Comparison as Comparison
from kermack.experiments.scenarios.compare import compare as compare
from kermack.experiments.scenarios.run import Outcome as Outcome
from kermack.experiments.scenarios.run import Scenarios as Scenarios
from kermack.experiments.scenarios.run import scenarios as scenarios
from kermack.experiments.simulate import simulate as simulate
from kermack.experiments.sweeps.regime_map import regime_map as regime_map
from kermack.experiments.sweeps.sobol_prcc import sensitivity as sensitivity
from kermack.experiments.sweeps.sweep import sweep as sweep
from kermack.files import load as load
from kermack.files import save as save
from kermack.formats.data.reading import read_data as read_data
from kermack.formats.hubverse import to_hubverse as to_hubverse
from kermack.formats.netcdf import load_result as load_result
from kermack.inference.data.observed import LeftOut as LeftOut
from kermack.inference.data.observed import Observed as Observed
from kermack.inference.data.observed import Series as Series
from kermack.inference.filtering import particle_filter as particle_filter
from kermack.inference.fitting import fit as fit
from kermack.inference.fitting import log_likelihood as log_likelihood
from kermack.inference.forecast import forecast as forecast
from kermack.inference.forecasting.backtest_result import Backtest as Backtest
from kermack.inference.forecasting.backtest_result import Failure as Failure
from kermack.inference.forecasting.backtesting import backtest as backtest
from kermack.inference.forecasting.scores import Scores as Scores
from kermack.inference.forecasting.scoring import score as score
from kermack.inference.identifiability.analysis import Identifiability as Identifiability
from kermack.inference.identifiability.analysis import identifiability as identifiability
from kermack.inference.result import Estimate as Estimate
from kermack.inference.result import Fit as Fit
from kermack.inference.result import Mode as Mode
from kermack.inference.saved.loading import load_fit as load_fit
from kermack.language.reader import parse as parse
from kermack.model.lint import check as check
from kermack.model.model import Model as Model
from kermack.model.structure import Flow as Flow
from kermack.papers.checks import PaperCheck as PaperCheck
from kermack.papers.items import PaperItem as PaperItem
from kermack.papers.reproduction import Reproduction as Reproduction
from kermack.papers.reproduction import reproduce as reproduce
from kermack.theory.analysis import Analysis as Analysis
from kermack.theory.analysis import analyze as analyze
from kermack.theory.continuation.bifurcation import Bifurcation as Bifurcation
from kermack.theory.continuation.bifurcation import BifurcationPoint as BifurcationPoint
from kermack.theory.continuation.bifurcation import Branch as Branch
from kermack.theory.continuation.bifurcation import bifurcate as bifurcate
from kermack.theory.continuation.critical_value import critical as critical
from kermack.theory.equilibria.limit_cycles import Cycle as Cycle
from kermack.theory.equilibria.stability import Equilibrium as Equilibrium
from kermack.theory.invasion.effective_reproduction import (
    effective_reproduction as effective_reproduction,
)
from kermack.theory.markov.master_equation.distribution import distribution as distribution
from kermack.theory.markov.moments.solve import moments as moments
from kermack.theory.markov.transition_probabilities import (
    transition_probabilities as transition_probabilities,
)
from kermack.theory.symbolic.next_generation import NextGeneration as NextGeneration
from kermack.theory.symbolic.next_generation import Route as Route
from kermack.theory.symbolic.routh_hurwitz import SymbolicSystem as SymbolicSystem
from kermack.version import __version__ as __version__
from kermack.views.html.page import Page as Page
from kermack.views.html.report import report as report
from kermack.views.plots.bifurcation import plot_bifurcation as plot_bifurcation
from kermack.views.plots.bifurcation import plot_regimes as plot_regimes
from kermack.views.plots.convergence import plot_convergence as plot_convergence
from kermack.views.plots.elasticities import plot_elasticities as plot_elasticities
from kermack.views.plots.estimates import plot_chains as plot_chains
from kermack.views.plots.estimates import plot_estimates as plot_estimates
from kermack.views.plots.fit import plot_fit as plot_fit
from kermack.views.plots.fit import plot_forecast as plot_forecast
from kermack.views.plots.fit import plot_residuals as plot_residuals
from kermack.views.plots.fitted_course import plot_targets as plot_targets
from kermack.views.plots.fitted_course import plot_trajectories as plot_trajectories
from kermack.views.plots.flow_diagram import plot_flows as plot_flows
from kermack.views.plots.particle_filter import plot_filter as plot_filter
from kermack.views.plots.scenarios import plot_scenarios as plot_scenarios
from kermack.views.plots.sweeps import plot_sensitivity as plot_sensitivity
from kermack.views.plots.sweeps import plot_sweep as plot_sweep
from kermack.views.plots.trajectories import plot as plot
from kermack.views.plots.trajectories import plot_effective as plot_effective
from kermack.views.plots.trajectories import plot_paths as plot_paths
