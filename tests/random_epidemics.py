"""Random epidemic models whose F and V are known by construction, and the ways in which people type them."""

import math
from dataclasses import dataclass

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

TIME = sympy.Symbol("t")
FORMS = ("flows", "expanded", "factored", "collected")


@dataclass
class Flow:
    source: sympy.Symbol | None
    target: sympy.Symbol | None
    rate: sympy.Expr
    new: bool = False


class Epidemic:
    """Hosts with one or two diseases. Names are drawn at random, so that they tell nothing."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self._names = iter(self.random.permutation(900) + 100)
        self.values, self.free, self.infected, self.flows = {}, {}, [], []
        #: Totals, and forces of infection.
        self.totals, self.forces = {}, {}
        #: Numbers in place of parameters merge like terms, so that equations no longer determine F.
        self.bare = self.chance(0.15)
        self.seasonal = self.chance(0.1)
        self.size = float(self.random.choice([1, 1000, 1e6]))
        self.N, self.mu = self.name("N"), self.parameter(0.005, 0.05)
        self.S = self.state(self.size)
        self.hosts, self.susceptible, self.vertical = [self.S], {self.S: 1}, []
        if self.chance(0.3):
            self._vaccinate()
        self.standard = self.chance(0.6)
        births = self.random.choice(["constant", "balanced"], p=[0.7, 0.3])
        self.lethal = births == "constant"
        for _ in range(1 + self.chance(0.25)):
            self._disease()
        inflow = self.parameter(value=self.value(self.mu) * self.size) if self.lethal else self.mu * self.N
        self.flows += [
            Flow(None, self.S, inflow - sum(self.vertical)),
            *(Flow(x, None, self.mu * x) for x in self.hosts),
        ]
        self.totals[self.N] = sum(self.hosts)

    def chance(self, probability):
        return int(self.random.random() < probability)

    def name(self, stem):
        return sympy.Symbol(f"{stem}{next(self._names)}")

    def value(self, formula):
        return float(sympy.sympify(formula).xreplace(self.values))

    def parameter(self, low=0.05, high=1.0, value=None):
        value = (
            float(f"{math.exp(self.random.uniform(math.log(low), math.log(high))):.3g}")
            if value is None
            else value
        )
        if self.bare:
            return sympy.Rational(f"{value:.12g}")
        self.values[name := self.name("p")] = value
        return name

    def state(self, free=0.0, *, infected=False, host=False):
        self.free[name := self.name("x")] = free
        self.infected += [name] * infected
        if host:
            self.hosts.append(name)
        return name

    def _vaccinate(self):
        rate, waning = self.parameter(0.005, 0.1), self.parameter(0.005, 0.1) * self.chance(0.5)
        vaccinated = self.state(self.size * self.value(rate / (rate + waning + self.mu)), host=True)
        self.free[self.S] -= self.free[vaccinated]
        self.flows += [Flow(self.S, vaccinated, rate * self.S), Flow(vaccinated, self.S, waning * vaccinated)]
        leak = self.parameter(0.05, 0.9)
        self.susceptible[vaccinated] = [0, leak, 1 - leak][self.random.integers(3)]

    def _disease(self):
        stages = [self.state(infected=True, host=True) for _ in range(self.random.integers(1, 5))]
        recovered = self.S if self.chance(0.25) else self.state(host=True)
        for stage, following in zip(stages, [*stages[1:], recovered], strict=True):
            rate = self.parameter()
            if following is not recovered and self.chance(0.3):
                share = self.parameter(0.1, 0.9)
                self.flows += [
                    Flow(stage, following, share * rate * stage),
                    Flow(stage, recovered, (1 - share) * rate * stage),
                ]
            else:
                self.flows.append(Flow(stage, following, rate * stage))
        if len(stages) > 1 and self.chance(0.2):
            self.flows.append(Flow(stages[-1], stages[0], self.parameter(0.01, 0.1) * stages[-1]))
        if self.lethal and self.chance(0.5):
            self.flows.append(Flow(stages[-1], None, self.parameter(0.01, 0.2) * stages[-1]))
        if recovered is not self.S and self.chance(0.5):
            self.flows.append(Flow(recovered, self.S, self.parameter(0.005, 0.1) * recovered))
        if self.chance(0.2):
            born = self.parameter(0.05, 0.5) * self.mu * stages[-1]
            self.flows.append(Flow(None, stages[0], born, new=True))
            self.vertical += [born] * int(not self.lethal)
        force = self._force(stages)
        entries = {stages[0]: 1}
        if len(stages) > 1 and self.chance(0.3):
            fast = self.parameter(0.05, 0.9)
            entries = {stages[0]: 1 - fast, stages[1]: fast}
        at_risk = dict(self.susceptible)
        if recovered is not self.S and self.chance(0.3):
            at_risk[recovered] = self.parameter(0.1, 1)
        self.flows += [
            Flow(source, target, share * risk * force * source, new=True)
            for source, risk in at_risk.items()
            for target, share in entries.items()
        ]
        if len(stages) > 1 and self.chance(0.2):
            self.flows.append(Flow(stages[0], stages[-1], self.parameter(0.1, 1) * force * stages[0]))

    def _force(self, stages):
        weights = [self.parameter(1e-4, 1) * self.chance(0.6) for _ in stages[:-1]] + [1]
        if self.chance(0.3):  # the weakest come last, and only they keep the last stage infectious
            weights = [1, *(self.parameter(1e-4, 1) for _ in stages[1:])]
        pressure = sum(x * y for x, y in zip(weights, stages, strict=True))
        routes = self.random.choice(
            ["direct", "reservoir", "vector", "direct reservoir", "direct vector"],
            p=[0.5, 0.1, 0.2, 0.1, 0.1],
        )
        force = 0
        if "direct" in routes:
            force = self._contact() * pressure / (self.N if self.standard else 1)
            if self.chance(0.15):
                force /= 1 + self.parameter(1 / self.size, 10 / self.size) * stages[-1]
        if "reservoir" in routes:
            water = self.state(infected=True)
            self.flows += [
                Flow(None, water, self.parameter() * pressure),
                Flow(water, None, self.parameter() * water),
            ]
            dose = (
                water / (self.parameter(self.size, 3 * self.size) + water)
                if self.chance(0.5)
                else water / self.parameter(self.size, 3 * self.size)
            )
            force += self.parameter() * dose
        if "vector" in routes:
            force += self._contact() * self._vector(pressure) / (self.N if self.standard else 1)
        self.forces[name := self.name("force")] = force
        return name

    def _contact(self):
        scale = 1 if self.standard else 1 / self.size
        rate = self.parameter(0.05 * scale, 2 * scale)
        if self.seasonal:
            wave = self.random.choice([sympy.sin, sympy.cos])(2 * sympy.pi * TIME / 10)
            rate *= 1 + self.parameter(0.1, 0.9) * wave
        return rate

    def _vector(self, pressure):
        death, size = self.parameter(0.05, 0.3), self.size * self.random.integers(1, 5)
        healthy, stages = (
            self.state(size),
            [self.state(infected=True) for _ in range(self.random.integers(1, 3))],
        )
        self.totals[whole := self.name("M")] = healthy + sum(stages)
        kind, hazard = self.random.integers(3), death
        if kind == 2:
            crowding = self.parameter(value=0.1 / size)
            hazard = death + crowding * whole
        births = [
            self.parameter(value=self.value(death) * size),
            death * whole,
            self.parameter(value=self.value(death) + 0.1) * whole,
        ][kind]
        scale = 1 if self.standard else 1 / self.size
        self.forces[force := self.name("force")] = (
            self.parameter(0.05 * scale, scale) * pressure / (self.N if self.standard else 1)
        )
        self.flows += [Flow(None, healthy, births), Flow(healthy, stages[0], force * healthy, new=True)]
        self.flows += [Flow(x, None, hazard * x) for x in (healthy, *stages)]
        self.flows += [Flow(stages[0], x, self.parameter() * stages[0]) for x in stages[1:]]
        return stages[-1]

    def matrices(self):
        """F(t) and V, by complex-step differences of the flows as they were built."""
        size = len(self.infected)
        rates = [
            sympy.sympify(x.rate).xreplace(self.forces).xreplace(self.totals).xreplace(self.values)
            for x in self.flows
        ]
        function = sympy.lambdify([TIME, *self.free], rates, "numpy")
        gains, losses = (
            np.array([[getattr(flow, end) == x for flow in self.flows] for x in self.infected], float)
            for end in ("target", "source")
        )
        new = gains * [flow.new for flow in self.flows]
        states = [free + 1e-30j * np.array([x == y for y in self.infected]) for x, free in self.free.items()]

        def at(time):
            slopes = np.array([np.broadcast_to(x, size) for x in function(time, *states)]).imag / 1e-30
            return new @ slopes, (losses - gains + new) @ slopes

        return at

    def thresholds(self):
        """R0 and the growth rate."""
        at = self.matrices()
        transmissions, transitions = at(0.0)
        if not self.seasonal:
            return abs(
                np.linalg.eigvals(transmissions @ np.linalg.inv(transitions))
            ).max(), np.linalg.eigvals(transmissions - transitions).real.max()
        mean = (transmissions + at(5.0)[0]) / 2
        cosine, sine, identity = transmissions - mean, at(2.5)[0] - mean, np.eye(len(mean))

        def growth(divisor):
            shift = np.linalg.eigvals(mean / divisor - transitions).real.max()

            def field(time, x):
                wave = cosine * math.cos(math.pi * time / 5) + sine * math.sin(math.pi * time / 5)
                return (
                    ((mean + wave) / divisor - transitions - shift * identity) @ x.reshape(identity.shape)
                ).ravel()

            monodromy = solve_ivp(field, (0, 10), identity.ravel(), "DOP853", rtol=1e-10, atol=1e-13).y[:, -1]
            return shift + math.log(abs(np.linalg.eigvals(monodromy.reshape(identity.shape))).max()) / 10

        average = abs(np.linalg.eigvals(mean @ np.linalg.inv(transitions))).max()
        return brentq(growth, average / 2, average * 2, rtol=1e-9), growth(1.0)

    def _equation(self, state, form):
        field = sympy.sympify(sum(x.rate * ((x.target == state) - (x.source == state)) for x in self.flows))
        if form == "collected":
            return sympy.collect(sympy.expand(field), [state, *self.free], sympy.factor_terms)
        field = sympy.expand(field.xreplace(self.forces), power_base=False, multinomial=False)
        if form == "expanded":
            return field
        return _nested(
            field,
            [self._shuffled([*self.free, *self.values]), [state, *self.values]][self.random.integers(2)],
        )

    def _shuffled(self, items):
        return [items[i] for i in self.random.permutation(len(items))]

    def text(self, form):
        # Some start with cases. They are taken from the susceptible, so the disease-free state stays.
        start = {**self.free, self.infected[0]: 1e-3 * self.free[self.S], self.S: 0.999 * self.free[self.S]}
        states = ", ".join(f"{x} = {float(start[x])!r}" for x in self._shuffled(list(start)))
        lines = [f"{'compartments' if form == 'flows' else 'variables'} {states}"]
        lines += [f"parameters {x} = {float(y)!r}" for x, y in self.values.items()]
        lines += [
            f"let {x} = {y}" for x, y in (self.totals | (self.forces if form == "collected" else {})).items()
        ]
        if form == "flows":
            flows = (x for x in self._shuffled(self.flows) if x.rate != 0)
            lines += [
                f"{x.source or ''} -> {x.target or ''} @ {x.rate.xreplace(self.forces)}".strip()
                for x in flows
            ]
        else:
            lines += [f"{x}' = {self._equation(x, form)}" for x in self.free]
        return "\n".join(lines).replace("**", "^")


def _nested(formula, names):
    """Brackets within brackets: each name in turn is taken out of the terms that hold it."""
    terms = sympy.Add.make_args(formula)
    for k, name in enumerate(names):
        holding = [x for x in terms if name in sympy.Mul.make_args(x)]
        if len(holding) > 1:
            inner, rest = (
                sympy.Add(*(x / name for x in holding)),
                sympy.Add(*(x for x in terms if x not in holding)),
            )
            return sympy.Add(name * _nested(inner, names[k + 1 :]), _nested(rest, names[k + 1 :]))
    return sympy.factor_terms(formula)
