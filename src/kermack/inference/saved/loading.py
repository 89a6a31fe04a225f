"""`load_fit`, and the fits that it gives."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from kermack.arrays import Array
from kermack.errors import KermackError, held_warnings
from kermack.formats.archive import damage_explained, read_archive
from kermack.inference.priors.latent import with_plain_unknowns
from kermack.inference.result import Estimate, Fit, Mode
from kermack.inference.saved import parts
from kermack.inference.smc.iterated.result import AdjustedProfile, IteratedFit
from kermack.inference.smc.particle_fit import ParticleFit
from kermack.inference.uncertainty import Uncertainty
from kermack.validation import checked_threads

if TYPE_CHECKING:
    import xarray as xr

#: Its name in the folder that `kermack fit` writes.
IN_FOLDER = "saved.fit"


class LoadedFit(Fit):
    def __init__(self, facts: parts.Facts, path: Path, threads: int) -> None:
        for name, kind in parts.FINDINGS.items():
            if not isinstance(facts[name], kind):
                raise ValueError(f"its {name} is {facts[name]!r}")
            setattr(self, name, facts[name])
        self.estimates, self.derived = (
            {name: Estimate(**x) for name, x in facts[key].items()} for key in ("estimates", "derived")
        )
        self.modes, self._threads = [Mode(**x) for x in facts["modes"]], threads
        self.model = parts.model_from(facts["model"], path)
        self.observed = parts.data_from(facts["data"], self.model)
        plain, unknowns = with_plain_unknowns(self.model, facts["draws_until"]), facts["unknowns"]
        if [*plain.structure.unknowns, *self.model.structure.unknowns] != [*unknowns, *self.estimates]:
            raise ValueError("its estimates are not of its model's unknowns")
        self._plain = plain.with_values(unknowns)
        self._known = parts.uncertainty_from(facts["uncertainty"], len(unknowns))
        self._curves = {name: (x["values"], x["heights"]) for name, x in facts["profiles"].items()}
        self._draws, self._stats = facts["posterior"], facts["sample_stats"]
        if chains := [x for group in (self._draws, self._stats) if group for x in group.values()]:
            parts.require_shape("its chains", facts["uncertainty"]["values"].shape[:2], *chains)

    @property
    def _uncertainty(self) -> Uncertainty:
        return self._known

    def profiles(self) -> dict[str, tuple[Array, Array]]:
        return {name: (x.copy(), y.copy()) for name, (x, y) in self._curves.items()}

    @property
    def posterior(self) -> "xr.Dataset | None":
        return self._dataset(self._draws) if self._draws else None

    @property
    def sample_stats(self) -> "xr.Dataset | None":
        return self._dataset(self._stats) if self._stats else None


class LoadedParticleFit(LoadedFit, ParticleFit):
    def __init__(self, facts: parts.Facts, path: Path, threads: int) -> None:
        super().__init__(facts, path, threads)
        own = facts["filter"]
        self.options, self.noise = dict(own["options"]), float(own["noise"])
        self.particles, self._filters = int(own["particles"]), int(own["filters"])
        if min(self.particles, self._filters) < 1:
            raise ValueError("it has no particles or no filters")


class LoadedIteratedFit(LoadedParticleFit, IteratedFit):
    def __init__(self, facts: parts.Facts, path: Path, threads: int) -> None:
        super().__init__(facts, path, threads)
        self._adjusted = {name: AdjustedProfile(**x) for name, x in facts["profiles"].items()}
        self._iterations = course = dict(facts["iterations"])
        parts.require_shape("its iterations", course["log_likelihood"].shape[:2], *course.values())

    def adjusted_profiles(self) -> dict[str, AdjustedProfile]:
        return dict(self._adjusted)

    def _course(self) -> dict[str, Array]:
        return self._iterations


def load_fit(path: str | os.PathLike[str], *, threads: int | None = None) -> Fit:
    """Read a fit that `save` or `kermack fit` wrote.

    The file holds the model, its tables and the data, so none of their files is read. No code in it is run.

    Args:
        path: A .fit file, or the folder that `kermack fit` wrote.
        threads: For the filters of a stochastic fit. By default, one for each core.

    Returns:
        The fit, with its warnings. With the same seed, it forecasts as it did before it was saved.

    Examples:
        >>> kermack.save(kermack.fit(kermack.load("boarding-school"), starts=1), "school.fit")
        >>> kermack.load_fit("school.fit").forecast(horizons=2, seed=1)["time"].values.tolist()
        [15.0, 16.0]
    """
    if not isinstance(path, str | os.PathLike):
        raise KermackError(f"load_fit takes a path, not {path!r:.60}")
    file, count = Path(os.path.expanduser(path)), checked_threads(threads)  # noqa: PTH111
    # Unlike those of Path, these do not raise for a name that is too long.
    if os.path.isdir(file) and not os.path.lexists(file := file / IN_FOLDER):  # noqa: PTH112
        raise KermackError(f"the folder {path} holds no {IN_FOLDER}. 'kermack fit' writes one: fit again.")
    facts = read_archive(file)
    # What the model's text gives cause to warn of was said when it was first read.
    with damage_explained(file), held_warnings():
        kind = LoadedParticleFit if facts["simulator"] else LoadedFit
        try:
            return (LoadedIteratedFit if facts["method"] == "if2" else kind)(facts, file, count)
        except KermackError as error:
            raise KermackError(f"{file} is damaged, as its model cannot be read: {error}") from None
