"""Tries a claim of global stability with SciPy, from the text of the finding and the model's formulas alone."""

import functools
import re

import numpy as np
from scipy.integrate import odeint

from kermack.model.expressions.printing import to_text
from kermack.model.transforms.stays import with_stages

#: The logarithm of a trough that floats cannot follow. A run that gets there ends with a state of zeros.
_DEEPEST = -200


class Runs:
    def __init__(self, found, random):
        model, self.random = with_stages(found.derivation.model), random
        structure, system = model.structure, found.derivation.rational
        self.claim, self.names, self.population = found.global_stability, system.names, system.population
        self.constants = {x: y for x, y in model.values.items() if x not in self.names}
        rates = structure.inline([structure.equations[x] for x in self.names])
        self.rates = self.compiled(f"[{', '.join(map(to_text, rates))}]")
        self.start = np.array([model.values[x] for x in self.names], dtype=float)

    def compiled(self, text):
        """As a function of the state."""
        words = {x: f"({y!r})" for x, y in self.constants.items()}
        for k, name in enumerate(self.names):
            words[name] = words[name.replace("#", "_stage")] = f"x[{k}]"
        text = re.sub(r"(?<![\d.])[^\W\d][\w#]*(\[[\w, ]+\])?", lambda x: words.get(x[0], x[0]), text)
        return eval("lambda x: " + text.replace("^", "**"), {"log": np.log})

    def conditions(self):
        """Those of the region beyond the signs, each as a function and whether it must be 0 or only not below."""
        for part in self.claim["region"].split("; ")[1:]:
            left, sign, right = re.split(" (<=|>=|=|>) ", re.sub(r"^in fractions of [^,]*, ", "", part))
            gap = f"({right}) - ({left})" if sign == "<=" else f"({left}) - ({right})"
            yield self.compiled(gap), sign == "="

    def random_start(self):
        """A walk in the region from the model's start or end, by steps of very unlike sizes."""
        size, conditions = len(self.names), list(self.conditions())
        rows = [[f(x) - f(np.zeros(size)) for x in np.eye(size)] for f, equal in conditions if equal]
        rows += [np.isin(np.arange(size), self.population)] * bool(self.population)
        rows = np.array(rows, dtype=float).reshape(-1, size)
        candidates = (self.scaled(self.start), self.end)
        slack = 1e-7 * max(x.sum() for x in candidates)

        def inside(x):
            return all(abs(f(x)) < slack if equal else f(x) > -slack for f, equal in conditions)

        state = next(np.maximum(x, 0) for x in candidates if inside(x))
        for _ in range(20 * size):
            step = np.zeros(size)
            pair = self.random.choice(size, min(size, 2), replace=False)
            step[pair[0]] = -state[pair[0]] * self.random.random()
            step[pair[1:]] = -step[pair[0]] * self.random.choice([1, 1, self.random.exponential()])
            if (abs(rows @ step) < 1e-9 * slack).all() and inside(state + step):
                state = state + step
        return state

    @functools.cached_property
    def end(self):
        """An endemic run starts with a trace in each empty compartment, so that it is made in logarithms."""
        trace = 1e-10 * self.start.sum() * self.endemic
        return self.run(np.where(self.start == 0, trace, self.start))[:, -1]

    def scaled(self, state):
        return state / state[self.population].sum() if self.population else state

    def run(self, start):
        def field(x, _):
            rates = np.array(self.rates(x))
            return (
                rates - x * rates[self.population].sum() / x[self.population].sum()
                if self.population
                else rates
            )

        start = self.scaled(start)
        speed = np.abs(field(start + start.mean(), 0)).sum() / start.sum() or 1.0
        # In logarithms, a trough of infection keeps its digits however deep it is.
        if logarithms := self.endemic and start.min() > 0:
            start, plain = np.log(start), field

            def field(y, _):
                x = np.exp(np.clip(y, 2 * _DEEPEST, 60))
                return plain(x, _) / x

        states = start[None]
        for decade in range(-1, 10):
            times = np.linspace(0, 10.0**decade / speed, 20)
            more = odeint(
                field, states[-1], times, rtol=1e-9, atol=1e-10 if logarithms else 1e-13, mxstep=50_000
            )
            if logarithms and (deep := (more < _DEEPEST).any(axis=1)).any():
                return np.exp(np.vstack([states, more[: deep.argmax()], np.full_like(start, -np.inf)]).T)
            states = np.vstack([states, more])
            if decade > 2 and np.ptp(more[10:], axis=0).max() < 1e-8 * np.abs(more).max():
                break
            if self.endemic and self.has_arrived(np.exp(more[10:]) if logarithms else more[10:]):
                break
        return np.exp(states.T) if logarithms else states.T

    def has_arrived(self, latest):
        """Under weak damping, the solver's own errors would keep the run ringing for ever. The function does
        not see compartments that only follow the others, so all must also have come nearly to rest."""
        function, state = self.compiled(self.claim["function"]), latest[-1]
        if (np.ptp(latest, axis=0) > 1e-4 * state).any():
            return False
        with np.errstate(all="ignore"):
            return abs(function(state)) < 1e-7 * function(0.9 * state)

    @property
    def endemic(self):
        return self.claim["equilibrium"] == "endemic"

    def confirm(self, starts):
        """From each start the function falls, and to 0. So no run ends on a second attractor."""
        function, ends = self.compiled(self.claim["function"]), []
        for _ in range(starts):
            states = self.run(self.random_start())
            finished = not self.endemic or states[:, -1].any()
            values = function(states if finished else states[:, :-1])
            assert values[0] > 0
            assert np.diff(values).max() <= 1e-6 * values[0]
            if finished:
                assert abs(values[-1]) <= 1e-4 * values[0]
                ends.append(states[:, -1])
        if not ends:
            return
        # In a model of the infected alone, the disease-free state is 0 and gives no scale.
        scale = np.abs(ends).max() if self.endemic else max(np.abs(ends).max(), states[:, 0].max())
        assert np.ptp(ends, axis=0).max() <= 1e-3 * scale
