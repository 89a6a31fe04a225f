"""What the command `fit` makes of a fit, each part only if a file needs it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import kermack
from kermack.cli.options import write
from kermack.errors import KermackError, listing, warn

if TYPE_CHECKING:
    import xarray as xr

    from kermack.experiments.scenarios.run import Scenarios
    from kermack.inference.result import Fit
    from kermack.model.model import Model

#: A let with more elements than this is written only if it is asked for.
_MOST_ELEMENTS = 50


def alternatives_from(texts: Sequence[str], model: "Model") -> dict[str, Any]:
    """Each text is `[LABEL:]NAME=FORMULA` or `[LABEL:]MODEL`. Changes with one label are one scenario."""
    from kermack.model.settings import settable_name

    found: dict[str, Any] = {}
    for text in texts:
        head, changes, formula = text.partition("=")
        label, _, name = (
            x.strip() for x in (("", "", head) if Path(head).is_file() else head.rpartition(":"))
        )
        label = label or ("alternative" if changes else Path(name).stem)
        if label == "baseline" or (label in found and not (changes and isinstance(found[label], dict))):
            raise KermackError(
                f"--with needs another label than '{label}' here, as in 'masks: {name}{changes}{formula}'"
            )
        if changes:
            found.setdefault(label, {})[settable_name(model.structure, name)] = formula
        else:
            found[label] = kermack.load(name)
    return found


def side_by_side(ahead: "xr.Dataset", changed: "xr.Dataset | None") -> "xr.Dataset":
    """A forecast, with that under a scenario as further variables."""
    return ahead.assign({} if changed is None else {f"{name}_scenario": x for name, x in changed.items()})


@dataclass
class FitResults:
    fit: "Fit"
    until: float | None
    #: For the forecast.
    scenario: "Model | dict[str, str] | None"
    #: For the trajectories, besides the usual ones.
    formulas: Sequence[str]
    #: The arguments of `scenarios`.
    alternatives: dict[str, Any]
    options: dict[str, Any]

    @cached_property
    def forecasts(self) -> tuple[Any, Any]:
        from kermack.inference.forecast import times_ahead

        fit, scenario = self.fit, self.scenario
        times, seed = times_ahead(fit, self.until), fit.settings["seed"]
        try:
            usual = fit.forecast(times, seed=seed)
        except KermackError as error:
            if scenario is not None or not fit.simulator:
                raise
            # Filters fail by chance, and a fit that took hours is still written.
            warn(f"there is no forecast: {error}")
            return None, None
        return usual, None if scenario is None else fit.forecast(times, scenario=scenario, seed=seed)

    @cached_property
    def trajectories(self) -> "xr.Dataset":
        """R_effective if the model has one, the lets, and the formulas; failing all those, the states."""
        import xarray as xr

        from kermack.inference.uses.trajectories import usual_draws, usual_names, whole_span

        fit = self.fit
        families = fit.model.structure.families
        usual = usual_names(fit.model)
        large = [x for x in usual if x in families and len(families[x].elements) > _MOST_ELEMENTS]
        if large := [x for x in large if x not in self.formulas]:
            warn(f"the trajectories leave out {listing(large)}, for size. --trajectory adds any name.")
        names = [*(x for x in usual if x not in large), *self.formulas]
        states = [name for name, x in families.items() if x.kind in ("compartment", "variable")]
        names = names or [f"sum({x})" if families[x].indices else x for x in states]
        times, options = (
            whole_span(fit, self.until),
            {"draws": usual_draws(fit.model), "seed": fit.settings["seed"]},
        )
        try:
            return fit.trajectories(names, times, **options)
        except KermackError as error:
            if self.formulas:
                raise
            # Nobody asked for them by name, so the rest of the fit is still written.
            warn(f"there are no trajectories: {error}")
            return xr.Dataset(coords={"time": times})

    @cached_property
    def scenarios(self) -> "Scenarios | None":
        from kermack.cli.commands.running import even_times

        if not self.alternatives:
            return None
        fit = self.fit
        times = None if self.until is None else even_times(fit.model.start_time, self.until, 521)
        return kermack.scenarios(fit, self.alternatives, times, seed=fit.settings["seed"], **self.options)

    def findings(self) -> dict[str, Any]:
        return self.fit.to_dict() | ({"scenarios": self.scenarios} if self.scenarios else {})

    def write(self, path: Path, command: str) -> None:
        write(self._content(path, command), path)

    def _content(self, path: Path, command: str) -> Any:
        from kermack.formats.results import FIGURE_FORMATS

        fit, kind = self.fit, path.suffix.lower()
        reported = bool(fit.model.structure.observations)
        if kind == ".fit":
            return fit
        if kind in (".epi", ".json"):
            return fit.model if kind == ".epi" else self.findings()
        if kind == ".html":
            ahead, changed = self.forecasts if reported else (None, None)
            return kermack.report(
                fit, forecast=ahead, scenario=changed, scenarios=self.scenarios, command=command
            )
        drawn = kind in FIGURE_FORMATS
        if path.stem == "scenarios" and self.scenarios:
            runs = self.scenarios.runs
            return (
                kermack.plot_scenarios(self.scenarios)
                if drawn
                else runs
                if kind == ".nc"
                else runs.drop_dims("time")
            )
        if path.stem == "trajectories":
            return kermack.plot_trajectories(self.trajectories) if drawn else self.trajectories
        if drawn:
            return (
                kermack.plot_targets(fit)
                if fit.observed.targets and not fit.observed.series
                else kermack.plot_fit(fit)
            )
        if kind == ".nc" and fit.posterior is not None:
            return fit.posterior
        if not reported:
            return self.trajectories
        ahead, changed = self.forecasts
        if ahead is None:
            import xarray as xr

            if path.stem != "forecast":  # it is no part of a folder, so it was asked for by name
                raise KermackError(f"there is no forecast to write to {path}")
            return xr.Dataset(coords={"time": []})
        return side_by_side(ahead, changed)
