"""One page that explains a model."""

import functools
import json
import shlex
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kermack.errors import KermackError, held_warnings, time_text, warn
from kermack.experiments.outcomes.peaks import Peak, infectious_families, peaks, suitable_span
from kermack.formats.data.words import counted
from kermack.model.lint import check
from kermack.model.model import Model, require_model
from kermack.simulation.choose_method import sample_runs
from kermack.simulation.methods import METHODS
from kermack.simulation.request import DEFAULT_POINTS
from kermack.simulation.run_local import simulate
from kermack.theory.analysis import Analysis, analyze
from kermack.theory.invasion.effective_reproduction import effective_reproduction
from kermack.theory.unavailable import value_or_none
from kermack.views.html.page import LONGEST_TEXT, Page, Picture, collecting, page, picture, software
from kermack.views.html.tables import ModelTables, Proofs, TheoryTables
from kermack.views.plots.flow_layout import MOST_BOXES, layout
from kermack.views.text.analysis import summary

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

#: With more infected compartments, the effective reproduction number along a run takes too long.
_MOST_INFECTED = 60


def setting_flags(model: Model) -> list[str]:
    """The `--set` arguments that give a model its present values."""
    flags = []
    for name in model.settings:
        family = model.structure.families.get(name)
        value = (
            np.reshape([model.values.get(x, 0.0) for x in family.elements], family.shape).tolist()
            if family
            else model.values[name]
        )
        flags += ["--set", f"{name}={json.dumps(value, separators=(',', ':'))}"]
    return flags


def _overview(run: "xr.Dataset", analysis: Analysis) -> "Figure":
    from kermack.views.plots.style import settled
    from kermack.views.plots.trajectories import overview

    return settled(overview(run, analysis.infected or ()))


class Drawings(NamedTuple):
    #: By their names in the template.
    parts: dict[str, Any]
    #: Of the runs that were made for them.
    warnings: list[str]


class Study:
    """A model analysed and simulated, as `kermack run` does it."""

    def __init__(
        self,
        model: Model,
        *,
        until: float | None = None,
        points: int = DEFAULT_POINTS,
        prove: bool = False,
        **options: Any,
    ) -> None:
        """The options are those of `simulate`."""
        require_model(model)
        self.model, self.warnings = model, list[str]()
        self._options = {name: value for name, value in options.items() if value is not None}
        self._flags: Mapping[str, Any] = {
            "until": until,
            "points": points if points != DEFAULT_POINTS else None,
        }
        with collecting(self.warnings):
            for warning in check(model):
                warn(warning)
            self.analysis: Analysis = analyze(model, prove=prove)
            first, last = suitable_span(self.analysis) if until is None else (model.start_time, until)
            if not first < last < np.inf:
                raise KermackError(
                    f"the run must end at a finite time after its start, {time_text(first)}, not at "
                    f"{time_text(last)}"
                )
            self.result = simulate(model, np.linspace(first, last, points), **self._options)
            self.peaks: list[Peak] = peaks(self.analysis, last)

    @property
    def _seed(self) -> int:
        return int(self.result.attrs.get("seed", self._options.get("seed", 1)))

    @functools.cached_property
    def figure(self) -> "Figure":
        """Of the run itself. It is laid out once, for the files and the page."""
        return _overview(self.result, self.analysis)

    @functools.cached_property
    def _course(self) -> tuple["xr.Dataset", list[str]]:
        """The deterministic run, and the warnings of it that have not been given yet."""
        if self.result.attrs["method"] == "ode":
            return self.result, []
        with held_warnings() as warnings:
            return simulate(self.model, self.result["time"].values, seed=self._seed), warnings

    def drawings(self, lesser: Callable[[], Drawings | None] = lambda: None) -> Drawings:
        """The part of the page that needs Matplotlib and more runs, but no formulas or proofs. The `lesser`
        drawings may be in the making elsewhere."""
        course, warnings = self._course
        caption = (
            "One run, in one random sequence of events."
            if "run" in course.dims
            else "The deterministic course."
        )
        figure = self.figure if course is self.result else _overview(course, self.analysis)
        main = picture(figure, caption, titled=False)
        rest = lesser() or self.lesser_drawings()
        return Drawings({"course": main, **rest.parts}, warnings + rest.warnings)

    def lesser_drawings(self) -> Drawings:
        """All but that of the course."""
        from kermack.views.plots.elasticities import plot_elasticities, ranked_elasticities
        from kermack.views.plots.flow_diagram import plot_flows

        analysis, model, course = self.analysis, self.model, self._course[0]
        with held_warnings() as warnings:
            chance, paths = self._chance(course, self._seed)
        drawable = model.flows and len(layout(model)[0]) <= MOST_BOXES
        colours = " Orange marks the infected and new infections." if analysis.infected else ""
        ranked = ranked_elasticities(analysis)
        parts = {
            "diagram": drawable and picture(plot_flows(analysis), f"Compartments and flows.{colours}"),
            "sensitivity": ranked
            and picture(
                plot_elasticities(analysis),
                f"Elasticities of R0. A 1% rise in {ranked[0][0]} changes it by {ranked[0][1]:+.3g}%.",
            ),
            "effective": self._effective(course),
            "chance": chance,
            "paths": paths,
        }
        return Drawings(parts, warnings)

    def wording(self) -> dict[str, Any]:
        """The part of the page that states the model and its theory."""
        analysis, model = self.analysis, self.model
        return {
            "findings": summary(analysis, self.peaks),
            "model": ModelTables(model),
            "theory": TheoryTables(analysis),
            "proofs": Proofs(analysis),
            "software": software(),
        }

    def page(self, wording: dict[str, Any] | None = None, drawings: Drawings | None = None) -> Page:
        """Either part may have been made beforehand."""
        analysis, model, seed = self.analysis, self.model, self._seed
        flags = {**self._flags, **self._options, "seed": seed, "threads": None}
        command = ["kermack", "run", "model.epi", *setting_flags(model)]
        command += [
            f"--{x.replace('_', '-')}={value}"
            for x, value in flags.items()
            if value is not None and (x, value) not in (("method", "ode"), ("runs", 1))
        ]
        drawn = drawings or self.drawings()
        with collecting(self.warnings):
            for message in drawn.warnings:
                warn(message)
        return page(
            "report.html",
            model.title,
            warnings=self.warnings,
            **(wording or self.wording()),
            **drawn.parts,
            notes=analysis.remarks
            + [
                f"{key}: {analysis.reasons[key]}."
                for key in ("R0", "equilibria")
                if getattr(analysis, key) is None
            ],
            command=shlex.join(command),
            text=model.text
            if len(model.text) <= LONGEST_TEXT
            else f"(The text of {model.structure.source.name} is too long to show.)",
        )

    def _effective(self, course: "xr.Dataset") -> Picture | None:
        """Where the model changes with time, one R0 does not tell the story."""
        from kermack.views.plots.trajectories import plot_effective

        if (self.analysis.period is None and self.analysis.thresholds_at is None) or not 0 < len(
            self.analysis.infected or ()
        ) <= _MOST_INFECTED:
            return None
        values = value_or_none(lambda: effective_reproduction(self.model, course))
        if values is None or values.isnull().all():
            return None
        return picture(
            plot_effective(values),
            "The effective reproduction number along the run. Cases grow while it is above 1.",
        )

    def _chance(self, course: "xr.Dataset", seed: int) -> tuple[str, Picture | None]:
        """A sentence on the random runs, and their figure."""
        from kermack.views.plots.trajectories import plot_paths

        families = [
            name
            for name, x in self.model.structure.families.items()
            if x.kind in ("compartment", "variable") and name in course
        ]
        shown = [name for name in infectious_families(self.analysis) if name in families][:4] or families[-1:]
        infected = [
            name for name in families if name in {x.partition("[")[0] for x in self.analysis.infected or ()}
        ]
        try:
            runs = (
                self.result
                if self.result is not course
                else sample_runs(self.model, course, [*shown, *infected], seed, self._options.get("threads"))
            )
        except KermackError as error:
            return (
                f"There are no random runs to set against the deterministic one: {str(error).rstrip('.')}.",
                None,
            )
        count, method = runs.sizes["run"], runs.attrs["method"]
        how = f"{METHODS[method].description} (method {method}, seed {seed})"
        text = f"{counted(count, 'random run')}, by {how}."
        if infected and METHODS[method].counts:
            left = sum(
                np.nansum(runs[name].isel(time=-1).values.reshape(count, -1), axis=1) for name in infected
            )
            text += f" By the end, the infection had died out in {np.sum(left == 0) or 'none'} of them."
        figure = plot_paths(None if "run" in course.dims else course, runs, shown)
        return text, picture(
            figure,
            f"{' + '.join(shown)} in random "
            f"runs{'' if 'run' in course.dims else ', and in the deterministic one'}.",
        )
