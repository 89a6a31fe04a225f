"""Metropolis-Hastings in many chains at once, for a density that has no gradient.

During the warm-up, proposals are fitted to all the chains. After it they are fixed, so the chains are
independent and each is exact. The density may be a noisy but unbiased estimate: each point keeps the value
that it was accepted with.
"""

import functools
from collections.abc import Callable

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError
from kermack.experiments.execution.checkpoints import Parts
from kermack.inference.mcmc.chains import BUDGET, MOST_TIMES, Chains, Sampler, Sampling, run_sampler
from kermack.inference.mcmc.diagnostics import convergence
from kermack.inference.mcmc.mixture import FREEDOM, Mixture, applied
from kermack.inference.mcmc.proposals import ACROSS, WHOLE, Proposals, first_proposals, fitted, moves
from kermack.inference.mcmc.stages import Stages, Task
from kermack.validation import checked_threads

#: From points over (point, unknown) to their log densities, which are NaN or -inf where they cannot be had.
Density = Callable[[Array], Array]
WARMUP, DRAWS = 500, 1000
#: Threads pay only for groups of this many chains, and this many instructions in each evaluation of a group.
_GROUP, _WORTH_A_THREAD = 8, 4e6


def _noise(proposals: Proposals, length: int, seed: np.random.SeedSequence) -> tuple[np.ndarray, ...]:
    """All the random numbers of one chain's stage."""
    random, size = np.random.default_rng(seed), len(proposals.centre)
    table, kinds = moves(size), random.choice(len(proposals.chances), length, p=proposals.chances)
    normal = random.standard_normal((length, size))
    one, other = proposals.memory[random.integers(len(proposals.memory), size=(2, length))]
    return (
        kinds,
        normal
        * table.innovation[kinds, None]
        / np.sqrt(random.chisquare(table.freedom[kinds] + size))[:, None],
        table.jump[kinds, None] * (one - other + 0.01 * normal),
        -random.standard_exponential(length),
        random.gumbel(size=(length, 2, 0 if proposals.mixture is None else len(proposals.mixture.centres))),
    )


def _in_mixture(
    mixture: Mixture, u: Array, kept: Array, innovations: Array, across: Mask, gumbels: Array
) -> tuple[Array, Array]:
    """New points and the logarithm of Hastings's ratio, for a step that is reversible for the mixture."""
    own, logs = mixture.seen(u)
    source = (logs + gumbels[:, 0]).argmax(axis=1)
    goal = np.where(across, (mixture.log_weights + gumbels[:, 1]).argmax(axis=1), source)
    v = own[np.arange(len(u)), source]
    v = kept * v + np.sqrt(FREEDOM + (v * v).sum(axis=1))[:, None] * innovations
    new = mixture.centres[goal] + applied(mixture.roots[goal], v)
    return new, np.logaddexp.reduce(logs, axis=1) - np.logaddexp.reduce(mixture.seen(new)[1], axis=1)


class _Mover:
    def __init__(self, make: Callable[[], Density]) -> None:
        self._density = make()

    def _values(self, points: Array) -> Array:
        values = self._density(points)
        return np.where(np.isfinite(values), values, -np.inf)

    def __call__(self, task: Task, report: Callable[[float], None]) -> Parts:
        proposals: Proposals = task.settings
        points, values = (np.array(x) for x in zip(*task.states, strict=True))
        if np.isnan(values).any():
            values = self._values(points)
        (count, size), table = points.shape, moves(points.shape[1])
        noises = [_noise(proposals, task.length, seed) for seed in task.seeds]
        kinds, innovations, jumps, thresholds, gumbels = (
            np.stack(x, axis=1) for x in zip(*noises, strict=True)
        )
        kept = np.sqrt(1 - table.innovation**2)[kinds, None]
        freedom, frames = table.freedom[kinds], table.frame[kinds]
        # A jump is symmetric. The other moves are reversible for the t distribution, which is divided out.
        powers = np.where(table.innovation > 0, (table.freedom + size) / 2, 0.0)[kinds]
        u = applied(proposals.whitening, points - proposals.centre)
        path, (lp, accepted, distances) = np.empty((count, task.length, size)), np.empty((3, *kinds.T.shape))
        for step in range(task.length):
            spread = freedom[step] + (u * u).sum(axis=1)
            new = kept[step] * u + np.sqrt(spread)[:, None] * innovations[step] + jumps[step]
            hastings = powers[step] * np.log((freedom[step] + (new * new).sum(axis=1)) / spread)
            if proposals.mixture is not None:
                local, across = frames[step] != WHOLE, frames[step] == ACROSS
                other = _in_mixture(
                    proposals.mixture, u, kept[step], innovations[step], across, gumbels[step]
                )
                new[local], hastings[local] = other[0][local], other[1][local]
            moved = proposals.centre + applied(proposals.root, new)
            found = self._values(moved)
            taken = found + hastings > values + thresholds[step]
            distances[:, step] = taken * ((new - u) ** 2).sum(axis=1)
            u[taken], points[taken], values[taken] = new[taken], moved[taken], found[taken]
            path[:, step], lp[:, step], accepted[:, step] = points, values, taken
            report((step + 1) / task.length)
        return {
            "points": path,
            "lp": lp,
            "acceptance_rate": accepted,
            "kinds": kinds.T,
            "distances": distances,
        }


def _explored(path: Array) -> bool:
    """A covariance takes some tens of effective draws for each unknown, and no direction may lag far."""
    sizes = convergence(path)[1]
    return bool(np.median(sizes) > 100 + 20 * len(sizes) and sizes.min() > 300)


class _Metropolis(Sampler):
    usual_draws = DRAWS

    def __init__(self, stages: Stages, starts: Array, warmup: int | None, extend: bool, cost: float) -> None:
        super().__init__(stages, starts)
        self._warmup, self._extend = WARMUP if warmup is None else warmup, extend and warmup is None
        self._values = np.full(len(starts), np.nan)
        self._step_work = len(starts) * (cost + self.points.shape[1] ** 2 + 10_000)
        self._proposals = first_proposals(self.points, stages.random())

    def _run(self, length: int) -> Parts:
        parts = self.stages.run(length, self._proposals, list(zip(self.points, self._values, strict=True)))
        self.points, self._values = parts["points"][:, -1].copy(), parts["lp"][:, -1].copy()
        self.work += length * self._step_work
        return parts

    def _window(self, path: Array, length: int, early: bool) -> Array:
        """Returns the later half of the warm-up so far, to which the proposals are now fitted."""
        parts, random, size = self._run(length), self.stages.random(), path.shape[2]
        path = np.concatenate([path, parts["points"]], axis=1)[:, -max(1, self.stages.done // 2) :]
        # A chain that is far below the rest has fallen behind, and is no second mode.
        behind = self._values < self._values.max() - 15 - 2 * size
        if early and behind.any():
            leaders = random.choice(np.flatnonzero(~behind), behind.sum())
            for each in (self.points, self._values, path):
                each[behind] = each[leaders]
        kinds, count = parts["kinds"].ravel(), len(self._proposals.chances)
        gains = (
            np.bincount(kinds, parts["distances"].ravel(), count)
            / size
            / (np.bincount(kinds, None, count) + 1)
        )
        self._proposals = fitted(path[~behind], gains, self._proposals, random)
        return path

    def warm_up(self) -> None:
        stages, (count, size) = self.stages, self.points.shape
        path: Array = np.empty((count, 0, size))
        windows = int(np.clip(self._warmup // 25, 1, 10))
        stages.planned += self._warmup
        for k in range(windows):
            if length := self._warmup * (k + 1) // windows - stages.done:
                path = self._window(path, length, k < 0.7 * windows)
        while self._extend and not _explored(path):
            length = stages.done // 5
            if (
                stages.done + length > MOST_TIMES * WARMUP
                or self.work + length * self._step_work > BUDGET / 2
            ):
                self.notes.append("The warm-up reached its limit before the proposals had settled.")
                break
            stages.planned += length
            path = self._window(path, length, False)
        if stages.done > self._warmup:
            self.notes.append(f"The warm-up took {stages.done:,} steps in place of {self._warmup:,}.")

    def draw(self, length: int) -> Parts:
        parts = self._run(length)
        return {name: parts[name] for name in ("points", "lp", "acceptance_rate")}


def sample_gradient_free(
    make: Callable[[], Density],
    starts: Array,
    sampling: Sampling,
    *,
    cost: float = 1e6,
    group: int | None = None,
) -> Chains:
    """`make` gives a new log density, which does best if it is roughly standard normal. `starts` is over
    (chain, unknown). `cost` is the rough instructions for one point: it sets how far the warm-up and the
    draws may grow, and whether threads are used. A `group` of chains moves together."""
    threads, count = checked_threads(sampling.threads), len(starts)
    groups = min(threads, count // _GROUP, int(count * cost / _WORTH_A_THREAD))
    group = group or (-(-count // max(groups, 1)) if sampling.client is None else _GROUP)
    with sampling.stages(functools.partial(_Mover, make), group) as stages:
        return run_sampler(_Metropolis(stages, starts, sampling.warmup, sampling.extend, cost), sampling)


def _within(log_density: Density, bounds: tuple[Array, Array], points: Array) -> Array:
    values, inside = np.full(len(points), -np.inf), ((points > bounds[0]) & (points < bounds[1])).all(axis=1)
    if inside.any():
        values[inside] = log_density(points[inside])
    return values


def starts_around(
    log_density: Density,
    anchors: Array,
    information: Array,
    bounds: tuple[Array, Array],
    chains: int,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """A root of the covariance, and starts that it has whitened around the first of the `anchors`. They lie
    around all of those, twice as widely as the `information` at the first suggests."""
    (low, high), size = bounds, anchors.shape[1]
    root = np.linalg.cholesky(
        np.linalg.inv(information + (1e-12 * np.diag(information) + 1.0) * np.eye(size))
    )
    points, lost = np.empty((chains, size)), np.arange(chains)
    for shrink in 2 * 0.7 ** np.arange(60):
        new = anchors[lost % len(anchors)] + shrink * random.standard_normal((len(lost), size)) @ root.T
        points[lost] = np.where(new < low, 2 * low - new, np.where(new > high, 2 * high - new, new))
        if not (lost := lost[~np.isfinite(_within(log_density, bounds, points[lost]))]).size:
            return root, np.linalg.solve(root, (points - anchors[0]).T).T
    raise KermackError("no chain could be started: the data are impossible all around the best values found")


def sample_around(
    log_density: Density,
    anchors: Array,
    information: Array,
    bounds: tuple[Array, Array],
    chains: int,
    warmup: int,
    draws: int,
    random: np.random.Generator,
) -> Chains:
    """Sample within bounds, on this thread, from `starts_around` the anchors."""
    root, starts = starts_around(log_density, anchors, information, bounds, chains, random)

    def placed(whitened: Array) -> Array:
        return np.asarray(anchors[0] + whitened @ root.T)

    found = sample_gradient_free(
        lambda: lambda whitened: _within(log_density, bounds, placed(whitened)),
        starts,
        Sampling(int(random.integers(2**63)), threads=1, warmup=warmup, draws=draws),
    )
    return found._replace(points=placed(found.points))
