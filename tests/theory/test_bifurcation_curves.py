"""Curves in two parameters, against normal forms, closed forms, published values and SymPy."""

import json
import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import fsolve
from support import SHARED, model

import kermack
from kermack.theory.codimension_two import paths

pytestmark = pytest.mark.filterwarnings("error")
BOX = {"a": (-1, 1), "b": (-1, 1)}
x, y, a, b = sp.symbols("x y a b")
RADIUS = x**2 + y**2
FORMS = {
    "cusp": (a + b * x - x**3, -y),
    "bogdanov-takens": (y, a + b * x + x**2 - x * y),
    "bautin": (a * x - y + (b - RADIUS) * RADIUS * x, x + a * y + (b - RADIUS) * RADIUS * y),
}
CUSP = "variables x = 1; parameters a = 0, b = 0; x' = a + b*x - x^3"


def planar(field):
    first, second = (str(f).replace("**", "^") for f in field)
    return model("variables x = -0.3, y = 0.2; parameters a = 0, b = 0", f"x' = {first}", f"y' = {second}")


def of_kind(found, kind):
    return [item for item in found if item.kind == kind]


def only(found, kind):
    (item,) = of_kind(found, kind)
    return item


def place(point):
    return list(point.values.values())


def test_the_cusp():
    found = kermack.bifurcation_curves(model(CUSP), BOX)
    (curve,), (point,) = found.curves, found.points
    assert (curve.kind, point.kind, point.R0, curve.criticality) == ("fold", "cusp", None, None)
    assert [*place(point), point.state["x"]] == pytest.approx([0, 0, 0], abs=1e-9)
    assert 27 * curve.values["a"] ** 2 == pytest.approx(4 * curve.values["b"] ** 3, abs=1e-9)
    assert curve.values["b"][[0, -1]].tolist() == [1, 1]
    assert "1 fold; points: 1 cusp" in repr(found)
    again = json.loads(json.dumps(pickle.loads(pickle.dumps(found)).to_dict(), allow_nan=False))
    assert again["curves"][0]["values"]["a"] == curve.values["a"].tolist()
    assert {"fold", "cusp"} <= {
        x.get_text() for x in kermack.plot_bifurcation(found).axes[0].get_legend().texts
    }


def test_hopf_points_end_at_the_bogdanov_takens_point_and_leave_out_neutral_saddles():
    found = kermack.bifurcation_curves(planar(FORMS["bogdanov-takens"]), BOX)
    fold, hopf, (point,) = only(found.curves, "fold"), only(found.curves, "hopf"), found.points
    assert (point.kind, place(point)) == ("bogdanov-takens", pytest.approx([0, 0], abs=1e-9))
    assert 4 * fold.values["a"] == pytest.approx(fold.values["b"] ** 2, abs=1e-9)
    assert hopf.frequency**2 == pytest.approx(-hopf.values["b"], abs=1e-9)
    assert {side for side, omega in zip(hopf.criticality, hopf.frequency, strict=True) if omega} == {
        "supercritical"
    }


@pytest.mark.long
@pytest.mark.parametrize("kind", FORMS)
def test_a_normal_form_in_other_coordinates_and_parameters(kind):
    old = sp.Matrix([x - 0.5 + (y - 1) ** 2 / 4, y - 1 + (x - 0.5 + (y - 1) ** 2 / 4) / 2])
    first, second = a - 0.2 + sp.sin(b + 0.3) / 3, sp.exp(b + 0.3) - 1 - (a - 0.2) / 4
    field = sp.Matrix(FORMS[kind]).subs({x: old[0], y: old[1], a: first, b: second}, simultaneous=True)
    found = kermack.bifurcation_curves(planar(old.jacobian([x, y]).adjugate() * field), BOX)
    (point,) = found.points
    assert point.kind == kind
    assert [*place(point), *point.state.values()] == pytest.approx([0.2, -0.3, 0.5, 1], abs=1e-8)
    if kind == "bautin":
        hopf = only(found.curves, "hopf")
        assert hopf.frequency == pytest.approx(1)
        for value, side in zip(hopf.values["b"] + 0.3, hopf.criticality, strict=True):
            assert abs(value) < 1e-8 or side == ("subcritical" if value > 0 else "supercritical")


def test_the_bautin_point():
    (point,) = kermack.bifurcation_curves(planar(FORMS["bautin"]), BOX).points
    assert (point.kind, place(point)) == ("bautin", pytest.approx([0, 0], abs=1e-9))


@pytest.mark.long
def test_a_closed_curve_is_followed_once():
    text = "variables x = -1; parameters a = 0, b = 0; x' = 0.5 - a^2 - b^2 - x^2"
    (curve,) = kermack.bifurcation_curves(model(text), BOX).curves
    angles = np.unwrap(np.arctan2(*curve.values.values()))
    assert curve.closed
    assert abs(angles[-1] - angles[0]) == pytest.approx(2 * np.pi)
    assert np.hypot(*curve.values.values()) ** 2 == pytest.approx(0.5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "rest", "curves"),
    [("zero-hopf", "variables z = -1; z' = b - z^2 + x^2; let g = a + z", ["fold", "hopf"]),
     ("double-hopf", "variables u = -1, v = 0; u' = b*u - 1.7*v - u^3; v' = 1.7*u + b*v; let g = a", ["hopf", "hopf"])],
)  # fmt: skip
def test_two_kinds_of_eigenvalue_on_the_axis(kind, rest, curves):
    text = "variables x = -0.1, y = 0; parameters a = 0, b = 0; x' = g*x - y - x^3; y' = x + g*y"
    found = kermack.bifurcation_curves(model(text, rest), {"a": (-0.5, 0.5), "b": (-0.5, 0.5)})
    assert place(only(found.points, kind)) == pytest.approx([0, 0], abs=1e-8)
    assert [curve.kind for curve in found.curves] == curves


@pytest.mark.long
def test_bazykin():
    """The values are those of Kuznetsov (2004), "Elements of Applied Bifurcation Theory"."""
    text = "variables x = 1, y = 1; parameters a = 0.3, d = 0.1; let eaten = x*y/(1 + a*x)"
    prey = model(text, "x' = x - eaten - 0.01*x^2; y' = eaten - y - d*y^2")
    found = kermack.bifurcation_curves(prey, {"a": (0, 1.2), "d": (0, 1)})
    double = np.array([place(x) for x in of_kind(found.points, "bogdanov-takens")])
    assert double == pytest.approx(np.array([[0.453624, 0.175128], [0.860704, 0.006059]]), abs=1e-6)
    assert place(only(found.points, "cusp")) == pytest.approx([0.901233, 0.003568], abs=1e-6)


def test_a_leaky_vaccine_turns_backward_with_a_conserved_total():
    text = "compartments S = 600, I = 400, V = 0; parameters beta = 6, phi = 1, leak = beta / 10"
    flows = "S -> I @ beta*S*I/1000; V -> I @ leak*V*I/1000; S -> V @ phi*S; V -> S @ 0.02*V; I -> S @ I"
    found = kermack.bifurcation_curves(model(text, flows), {"beta": (1, 12), "phi": (0, 2)})
    threshold, fold = found.curves

    def quadratic(beta, phi):
        """Its coefficients, for the infected share."""
        return (
            0.1 * beta**2,
            beta * (0.02 + 0.1 * phi + 0.1 - 0.1 * beta),
            0.02 + phi - beta * (0.02 + 0.1 * phi),
        )

    assert quadratic(**threshold.values)[2] == pytest.approx(0, abs=1e-9)
    assert pytest.approx(1) == threshold.R0
    first, second, third = quadratic(**fold.values)
    assert second**2 == pytest.approx(4 * first * third, abs=1e-9)
    assert fold.states["I"] == pytest.approx(-500 * second / first, abs=1e-6)
    turn = fsolve(lambda p: quadratic(*p)[1:], [1.2, 0.005], xtol=1e-12)
    assert place(only(found.points, "turns-backward")) == pytest.approx(turn, rel=1e-8)
    assert [fold.values["beta"][0], fold.values["phi"][0]] == pytest.approx(turn, abs=1e-6)
    assert (threshold.criticality[0], threshold.criticality[-1]) == ("forward", "backward")


@pytest.mark.long
def test_a_starting_value_moves_a_conserved_total():
    text = "compartments S = 90, I = 10; parameters b = 0.02; S -> I @ b*S*I; I -> S @ I"
    (curve,) = kermack.bifurcation_curves(model(text), {"S": (20, 200), "b": (0.001, 0.05)}).curves
    assert curve.values["b"] * (curve.values["S"] + 10) == pytest.approx(1)


@pytest.mark.long
def test_in_fractions():
    text = (
        "compartments S = 90, I = 10; parameters beta = 2, b = 0.3; let N = S + I; -> S @ b*N; S -> @ 0.01*S"
    )
    flows = "I -> @ 0.01*I; S -> I @ beta*S*I/N*(1 + 3*I/N); I -> S @ I"
    found = kermack.bifurcation_curves(model(text, flows), {"beta": (0.5, 3), "b": (0.1, 1)})
    threshold, fold = found.curves
    assert found.scale == "fractions"
    assert threshold.values["beta"] == pytest.approx(1 + threshold.values["b"])
    assert fold.values["beta"] == pytest.approx(0.75 * (1 + fold.values["b"]))
    assert fold.states["I"] == pytest.approx(1 / 3)


#: The box, the equations written out again, the kinds of curve and the kinds of point.
PUBLISHED = {
    "ruan_wang": ({"k": (0.01, 0.5), "alpha": (0, 2)}, {"I": "k*I**2/(1 + alpha*I**2)*(16 - I - R) - I", "R": "0.9*I - 0.2*R"},
                  "fold hopf", "bautin bogdanov-takens"),
    "liu_levin": ({"lambda": (1, 100), "p": (1, 3)}, {"I": "lambda_*I**p*(1 - I - R) - 1.02*I", "R": "I - 0.12*R"},
                  "fold hopf", "bautin bogdanov-takens"),
    "kribs": ({"beta": (1, 12), "phi": (0, 2)},
              {"I": "beta*I*(1000 - I - 0.9*V)/1000 - 1.01*I", "V": "phi*(1000 - I - V) - 0.02*V - beta*V*I/10000"},
              "transcritical fold", "turns-backward"),
    "zhang_liu": ({"beta": (0.001, 0.03), "alpha": (0, 4)},
                  {"S": "16 - 0.1*S - beta*S*I/(1 + I/100)", "I": "beta*S*I/(1 + I/100) - 0.42*I - 2*I/(1 + alpha*I)"},
                  "transcritical fold hopf hopf", "bautin bogdanov-takens bogdanov-takens turns-backward"),
    "fox_rabies": ({"K": (0.5, 30), "sigma": (2, 50)},
                   {"X": "X/2 - X*(X + I + Y)/2/K - 79.69*X*Y", "I": "79.69*X*Y - (sigma + 0.5 + (X + I + Y)/2/K)*I",
                    "Y": "sigma*I - (73.5 + (X + I + Y)/2/K)*Y"}, "transcritical hopf", ""),
}  # fmt: skip


def planar_lyapunov(field, states):
    """Formula (3.4.11) of Guckenheimer and Holmes, as a function of the states and the parameters."""

    def coefficient(values):
        matrix = np.array(field.jacobian(states).subs(values), dtype=float)
        omega = np.sqrt(np.linalg.det(matrix))
        basis = sp.Matrix([[1, matrix[0, 0] / omega], [0, matrix[1, 0] / omega]])
        moved = sp.Matrix([values[s] for s in states]) + basis * sp.Matrix([x, y])
        f, g = basis.inv() * field.subs(values | dict(zip(states, moved, strict=True)), simultaneous=True)

        def d(function, by):
            return float(function.diff(*sp.symbols(list(by))).subs({x: 0, y: 0}))

        fxx, fxy, fyy, gxx, gxy, gyy = (d(h, by) for h in (f, g) for by in ("xx", "xy", "yy"))
        third = d(f, "xxx") + d(f, "xyy") + d(g, "xxy") + d(g, "yyy")
        return third + (fxy * (fxx + fyy) - gxy * (gxx + gyy) - fxx * gxx + fyy * gyy) / omega

    return coefficient


@pytest.mark.long
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_models(name):
    if not SHARED.is_dir():
        pytest.skip("../shared is absent")
    box, equations, curves, points = PUBLISHED[name]
    found = kermack.bifurcation_curves(kermack.load(SHARED / "models" / f"{name}.epi"), box)
    assert [curve.kind for curve in found.curves] == curves.split()
    assert sorted(point.kind for point in found.points) == points.split()
    names = {n: sp.Symbol(n) for n in (*equations, *(n.replace("lambda", "lambda_") for n in box))}
    field, symbols = sp.Matrix([sp.sympify(f, names) for f in equations.values()]), list(names.values())
    jacobian = field.jacobian(symbols[:-2])
    numbers, lyapunov = sp.lambdify(symbols, [field, jacobian]), planar_lyapunov(field, symbols[:-2])
    for curve in found.curves:
        rows = np.transpose([*(curve.states[n] for n in equations), *curve.values.values()])
        for k, row in enumerate(rows):
            change, matrix = numbers(*row)
            root = 1j * curve.frequency[k] if curve.kind == "hopf" else 0
            assert abs(change).max() < 1e-8
            assert np.linalg.svd(matrix - root * np.eye(len(matrix)))[1][-1] < 1e-8
            if root and len(matrix) == 2 and k % 20 == 5:
                positive = lyapunov(dict(zip(symbols, row, strict=True))) > 0
                assert curve.criticality[k] == ("subcritical" if positive else "supercritical")
    for point in found.points:
        row = [*(point.state[n] for n in equations), *place(point)]
        if point.kind == "bogdanov-takens":
            exact = sp.nsolve([*field, jacobian.det(), jacobian.trace()], symbols, row)
            assert row == pytest.approx([float(value) for value in exact], rel=1e-8)
        if point.kind == "bautin":
            hopf = sp.lambdify(symbols, [*field, jacobian.trace()])
            sides = []
            for value in row[-1] * np.array([1 - 1e-8, 1 + 1e-8]):
                beside = fsolve(lambda z, f=hopf, v=value: f(*z, v), np.multiply(row[:-1], 1.0001), xtol=1e-12, full_output=True)[0]  # fmt: skip
                sides.append(lyapunov(dict(zip(symbols, [*beside, value], strict=True))))
            assert sides[0] * sides[1] < 0


@pytest.mark.long
def test_a_corner_is_reported_and_smooth_curves_are_still_found():
    text = "compartments S = 999, I = 1, R = 0; parameters b = 1, beds = 10; S -> I @ b*S*I/1000"
    limited = model(text, "I -> R @ 0.2*I + min(I, beds); R -> S @ 0.05*R")
    with pytest.warns(kermack.KermackWarning):
        found = kermack.bifurcation_curves(limited, {"b": (0.1, 2), "beds": (1, 50)})
    assert any("no smooth curve" in x for x in found.warnings)
    rate, beds = only(found.curves, "fold").values.values()
    assert (rate * (1 - 0.02 * beds) - 0.2) ** 2 == pytest.approx(0.02 * rate * beds)


def test_a_curve_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(paths, "MOST_STEPS", 30)
    with pytest.warns(kermack.KermackWarning):
        found = kermack.bifurcation_curves(model(CUSP), BOX)
    assert any("folds could not be followed past" in x and "30 steps" in x for x in found.warnings)
    assert not all(curve.complete for curve in found.curves)


@pytest.mark.parametrize(
    ("text", "box", "message"),
    [(CUSP, {"a": (0, 1)}, "two parameters"), (CUSP, {"a": (0, 1), "c": (0, 1)}, "'c'"), (CUSP, {"a": (1, 0), "b": (0, 1)}, "low to high"),
     (CUSP.replace("b*x", "b*delay(x, 1)"), BOX, "delays"), (CUSP + " + sin(t)*x", BOX, "seasons")],
)  # fmt: skip
def test_refusals(text, box, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.bifurcation_curves(model(text), box)
