"""Models whose endemic state is known to attract every positive start."""

import functools
from pathlib import Path

from support import model

import kermack

_RATES = "parameters L = 20, mu = 0.02, beta = 0.0009, gamma = 0.2, sigma = 0.3, d = 0.05, w = 0.04, a = 0.03, b = 0.9"


def _flows(names, *flows, births="L"):
    start = ", ".join(f"{x} = {10 if k else 1010 - 10 * len(names)}" for k, x in enumerate(names))
    deaths = [f"{x} -> @ mu*{x}" for x in names]
    total = f"let N = {' + '.join(names)}"
    return "; ".join([f"compartments {start}", _RATES, total, f"-> S @ {births}", *flows, *deaths])


_SI, _SE, _EI = "S -> I @ beta*S*I", "S -> E @ beta*S*I", "E -> I @ sigma*E"
_IR, _DEATH, _RS = "I -> R @ gamma*I", "I -> @ d*I", "R -> S @ w*R"
_VECTORS = "compartments U = 2000, W = 10, Y = 10; parameters m = 0.1, G = 202, c = 0.3; U -> @ m*U; W -> @ m*W; Y -> @ m*Y; W -> Y @ sigma*W"

TEXTS = {
    "sir": _flows("SIR", _SI, _IR),
    "sir, deaths": _flows("SIR", _SI, _IR, _DEATH),
    "sir, constant": _flows("SIR", "S -> I @ b*S*I/N", _IR, births="mu*N"),
    "seir": _flows("SEIR", _SE, _EI, _IR),
    "seir, deaths": _flows("SEIR", _SE, _EI, _IR, _DEATH),
    "seir, standard": _flows("SEIR", "S -> E @ b*S*I/N", _EI, _IR),
    "seir, constant": _flows("SEIR", "S -> E @ b*S*I/N", _EI, _IR, births="mu*N"),
    "seir, equations": f"variables R = 0, I = 1, E = 1, S = 900; {_RATES}; I' = sigma*E - (gamma + mu + d)*I;"
    "R' = gamma*I - mu*R; S' = L - S*(mu + beta*I); E' = I*S*beta - E*(sigma + mu)",
    "sis": _flows("SI", _SI, "I -> S @ gamma*I"),
    "sis, deaths": _flows("SI", _SI, "I -> S @ gamma*I", _DEATH),
    "sis, closed": "compartments S = 990, I = 10; parameters b = 0.5, g = 0.2; S -> I @ b*S*I/(S + I); I -> S @ g*I",
    "sirs": _flows("SIR", _SI, _IR, _RS),
    "sirs, deaths": _flows("SIR", _SI, _IR, _RS, _DEATH),
    "sirs, constant": _flows("SIR", "S -> I @ b*S*I/N", _IR, _RS, births="mu*N"),
    "staged": _flows(
        "SEIJKR",
        "S -> E @ beta*S*(I + J/2 + K/5)",
        _EI,
        "I -> J @ gamma*I",
        "J -> K @ w*J",
        "K -> R @ a*K",
        _DEATH,
    ),
    "relapse": _flows("SEIR", _SE, _EI, _IR, "R -> I @ w*R"),
    "erlang": _flows("SEIR", _SE, "E -> I after erlang(3, 5)", "I -> R after erlang(2, 5)"),
    "saturating": _flows("SIR", "S -> I @ beta*S*I/(1 + a*I)", _IR, _DEATH),
    "seir, saturating": _flows("SEIR", "S -> E @ beta*S*I/(1 + a*I)", _EI, _IR),
    "siwr": _flows("SIR", "S -> I @ beta*S*(I + W/3)", _IR) + "; variables W = 0; W' = a*I - w*W",
    "vector": _flows("SIR", "S -> I @ beta*S*Y", _IR, _DEATH) + f"; {_VECTORS}; -> U @ G; U -> W @ beta*U*I",
    "vector, standard": _flows("SIR", "S -> I @ c*S*Y/N", _IR) + f"; {_VECTORS}; -> U @ G; U -> W @ c*U*I/N",
    "vector, constant": _flows("SIR", "S -> I @ c*S*Y/N", _IR, births="mu*N")
    + f"; {_VECTORS}; -> U @ m*(U + W + Y); U -> W @ c*U*I/N",
    "virus": "variables x = 1000, y = 0, v = 1; parameters L = 10, d = 0.01, b = 0.0002, a = 0.5, k = 50, u = 3;"
    "x' = L - d*x - b*x*v; y' = b*x*v - a*y; v' = k*y - u*v",
    "two groups": "index g = one, two; compartments S[g] = 500, I[g] = 1, R[g] = 0;"
    "parameters B[g, g] = [[0.001, 0.0003], [0.0002, 0.0007]], L[g] = [10, 14], mu = 0.02, r[g] = [0.2, 0.25];"
    "-> S[i] @ L[i] for i in g; S[i] -> I[i] @ S[i]*sum(B[i, j]*I[j] for j in g) for i in g;"
    "I[i] -> R[i] @ r[i]*I[i] for i in g; S[i] -> @ mu*S[i] for i in g; I[i] -> @ mu*I[i] for i in g;"
    "R[i] -> @ mu*R[i] for i in g",
}
#: Ross and Macdonald's model with incubation, in the infected fractions alone.
FRACTIONS = (
    "variables x = 0.1, e = 0.01, y = 0.01; parameters a = 0.3, r = 0.05, m = 0.1, k = 0.1;"
    "x' = 2*a*y*(1 - x) - r*x; e' = a*x*(1 - e - y) - (k + m)*e; y' = k*e - m*y"
)
FILES = ["codeco", "two_sex", "vertical", "vector-host", "sir-growing", "sis-growing"]


@functools.cache
def named(name):
    if name in TEXTS:
        return model(TEXTS[name])
    path = Path(__file__).parent / "inputs" / "published" / f"{name}.epi"
    return kermack.load(path if path.exists() else name)
