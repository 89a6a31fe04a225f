"""Models of many kinds, each with an R0 that was derived by hand from its own F and V."""

from math import exp, sqrt

import numpy as np
import pytest
from support import close, model, value_of

import kermack


def radius(transmissions, transitions):
    return abs(np.linalg.eigvals(np.array(transmissions) @ np.linalg.inv(transitions))).max()


KINDS = {
    "disease in prey, with a predator": (
        "variables S = 50, I = 1, P = 5; parameters r = 1, K = 100, b = 0.05, a = 0.1, c = 0.2, e = 0.2, m = 0.8, d = 0.3;"
        "S' = r*S*(1 - (S + I)/K) - b*S*I - a*S*P; I' = b*S*I - c*I*P - d*I; P' = P*(e*a*S + e*c*I - m)",
        0.05 * 40 / (0.2 * 6 + 0.3), "I"),
    "disease in a predator": (
        "variables x = 50, S = 5, I = 0.1; parameters r = 1, K = 100, a = 0.1, e = 0.2, m = 0.8, b = 0.4, v = 0.2;"
        "x' = r*x*(1 - x/K) - a*x*(S + I); S' = e*a*x*(S + I) - m*S - b*S*I; I' = b*S*I - (m + v)*I",
        0.4 * 6 / 1.0, "I"),
    "awareness programmes": (
        "variables X = 900, Y = 10, Xm = 0, M = 0; parameters A = 10, b = 0.0005, l = 0.002, d = 0.01, nu = 0.2, l0 = 0.1, al = 0.01, mu = 0.01, mu0 = 0.05;"
        "X' = A - b*X*Y - l*X*M - d*X + nu*Y + l0*Xm; Y' = b*X*Y - (nu + al + d)*Y; Xm' = l*X*M - (d + l0)*Xm; M' = mu*Y - mu0*M",
        0.5 / 0.22, "Y"),
    "media that lower contact": (
        "variables S = 990, E = 0, I = 10; parameters b = 0.02, K = 1000, m = 0.01, mu = 0.001, c = 0.2, d = 0.02, g = 0.1;"
        "S' = b*S*(1 - S/K) - mu*exp(-m*I)*S*I; E' = mu*exp(-m*I)*S*I - (c + d)*E; I' = c*E - g*I",
        0.2 / 0.22 / 0.1, "E I"),
    "recovered who raise transmission": (
        "variables S = 0.99, E = 0, I = 0.01, R = 0; parameters b = 0.3, a = 2, k = 0.5, g = 0.1, w = 0.01;"
        "S' = w*R - b*(1 + a*R)*S*I; E' = b*(1 + a*R)*S*I - k*E; I' = k*E - g*I; R' = g*I - w*R",
        3, "E I"),
    "quarantine-adjusted incidence": (
        "variables S = 900, I = 5, Q = 0, R = 0; parameters A = 10, d = 0.01, b = 0.8, g = 0.1, de = 0.2, e = 0.1, al = 0.02;"
        "S' = A - b*S*I/(S + I + R) - d*S; I' = (b*S/(S + I + R) - (g + de + d + al))*I; Q' = de*I - (e + d + al)*Q; R' = g*I + e*Q - d*R",
        0.8 / 0.33, "I"),
    "cell-to-cell spread and latency": (
        "variables T = 1000, L = 0, I = 0, V = 1; parameters s = 10, d = 0.01, k = 2e-5, h = 1e-4, f = 0.05, a = 0.01, dl = 0.004, de = 0.7, n = 500, c = 13;"
        "T' = s - d*T - (k*V + h*I)*T; L' = f*(k*V + h*I)*T - (a + dl)*L; I' = (1 - f)*(k*V + h*I)*T + a*L - de*I; V' = n*de*I - c*V",
        (0.95 + 0.05 * 0.01 / 0.014) * (0.02 * 500 / 13 + 0.1 / 0.7), "L I V"),
    "hepatitis under two drugs": (
        "variables T = 1e6, I = 1, V = 10; parameters s = 1e4, d = 0.01, eta = 0.2, b = 3e-7, de = 0.3, ep = 0.6, p = 50, c = 6;"
        "T' = s - d*T - (1 - eta)*b*V*T; I' = (1 - eta)*b*V*T - de*I; V' = (1 - ep)*p*I - c*V",
        0.8 * 0.3 * 0.4 * 50 / 1.8, "I V"),
    "phage in a chemostat": (
        "variables R = 10, B = 1, I = 0, P = 0.1; parameters D = 0.2, C = 10, v = 1, k = 2, a = 0.05, l = 1, n = 20;"
        "R' = D*(C - R) - v*R*B/(k + R); B' = v*R*B/(k + R) - a*B*P - D*B; I' = a*B*P - (l + D)*I; P' = n*l*I - a*B*P - D*P; infected I, P",
        20 / 1.2 * 0.475 / 0.675, "I P"),
    "malaria with incubation delays": (
        "variables x = 0.01, z = 0; parameters a = 0.3, b = 0.5, c = 0.5, m = 5, r = 0.01, g = 0.1, n = 10;"
        "x' = m*a*b*z*(1 - x) - r*x; z' = a*c*exp(-g*n)*delay(x*(1 - z), n) - g*z",
        sqrt(5 * 0.09 * 0.25 * exp(-1) / 0.001), "x z"),
    "schistosomes in snails": (
        "compartments S = 1000, I = 1, M, U = 5000, Y, C; parameters b = 1e-5, g = 0.02, e = 2, m = 1, k = 1e-5, d = 0.05, p = 30, c = 1;"
        "S -> I @ b*S*C; I -> S @ g*I; -> M @ e*I; M -> @ m*M; -> U @ 250; U -> Y @ k*U*M; U -> @ d*U; Y -> @ d*Y; -> C @ p*Y; C -> @ c*C",
        sqrt(1e-5 * 1001 * 30 / 0.05 * 0.05 * 2 / 0.02), "I M Y C"),
    "Zika with sexual transmission": (
        "variables S = 0.999, I = 0.001, U = 1, V = 0; parameters a = 0.3, s = 0.05, g = 0.2, c = 0.4, m = 0.1;"
        "S' = -(a*V + s*I)*S; I' = (a*V + s*I)*S - g*I; U' = m - c*I*U - m*U; V' = c*I*U - m*V",
        (0.25 + sqrt(0.0625 + 4 * 3 * 2)) / 2, "I V"),
    "hands of hospital staff": (
        "variables Yp = 1, Yh = 0; parameters Np = 20, Nh = 5, a = 1.4, bp = 0.06, bh = 0.4, eta = 0.4, g = 0.1, mu = 24;"
        "Yp' = a*bp*(1 - eta)*(Np - Yp)*Yh - g*Yp; Yh' = a*bh*(1 - eta)*(Nh - Yh)*Yp - mu*Yh",
        sqrt(1.4 * 0.06 * 0.6 * 20 * 1.4 * 0.4 * 0.6 * 5 / 2.4), "Yp Yh"),
    "heroin, with relapse from treatment": (
        "variables S = 900, U = 10, T = 0; parameters L = 20, mu = 0.02, b1 = 0.5, b3 = 2, p = 0.2, d1 = 0.05, d2 = 0.01; let N = S + U + T;"
        "S' = L - b1*U*S/N - mu*S; U' = b1*U*S/N - p*U + b3*U*T/N - (mu + d1)*U; T' = p*U - b3*U*T/N - (mu + d2)*T",
        0.5 / 0.27, "U"),
    "a rumour": (
        "compartments X = 999, Y = 1, Z; parameters b = 0.001, a = 0.002, f = 0.2; X -> Y @ b*X*Y; Y -> Z @ a*Y*(Y + Z) + f*Y",
        5, "Y"),
    "a crop with a latent period": (
        "variables H = 999, L = 1, I = 0, R = 0; parameters r = 0.1, K = 1000, b = 0.4, w = 7, i = 12;"
        "H' = r*H*(1 - (H + L + I + R)/K) - b*I*H/K; L' = b*I*H/K - L/w; I' = L/w - I/i; R' = I/i",
        4.8, "L I"),
    "commuters": (
        "index town = a, b; compartments S[town] = [1000, 3000], I[town] = [1, 0]; parameters P[town, town] = [[0.8, 0.2], [0.1, 0.9]], beta[town] = [0.5, 0.2], g = 0.2;"
        "let here[j] = sum(P[i, j]*I[i] for i in town) / sum(P[i, j]*(S[i] + I[i]) for i in town) for j in town;"
        "S[i] -> I[i] @ S[i]*sum(P[i, j]*beta[j]*here[j] for j in town) for i in town; I[i] -> S[i] @ g*I[i] for i in town",
        radius(np.diag([1001, 3000]) @ (P := np.array([[0.8, 0.2], [0.1, 0.9]])) @ np.diag([0.5, 0.2] / ([1001, 3000] @ P)) @ P.T, 0.2 * np.eye(2)), "I[a] I[b]"),
    "a network by degree": (
        "index k = 1..4; variables y[k] = 0.01; parameters P[k] = [0.4, 0.3, 0.2, 0.1], l = 0.6;"
        "let theta = sum(j*P[j]*y[j] for j in k) / sum(j*P[j] for j in k); y[j]' = -y[j] + l*j*(1 - y[j])*theta for j in k",
        0.6 * 5 / 2, "y[1] y[2] y[3] y[4]"),
    "two groups, in terms of their reproduction numbers": (
        "variables x = 0.01, y = 0; parameters g = 0.2, A = 1.5, B = 0.4, C = 0.7, D = 0.9; x' = g*((A*x + B*y)*(1 - x) - x); y' = g*((C*x + D*y)*(1 - y) - y)",
        radius([[1.5, 0.4], [0.7, 0.9]], np.eye(2)), "x y"),
    "deaths that rise with density, in a bracket": (
        "variables S = 50, I = 1; parameters a = 1, b = 0.5, K = 100, be = 0.005, al = 0.2; let N = S + I;"
        "S' = a*S - (b + (a - b)*N/K)*S - be*S*I; I' = be*S*I - (al + b + (a - b)*N/K)*I",
        0.5 / 1.2, "I"),
    "density shared between births and deaths": (
        "variables S = 90, I = 10, R = 0; parameters b = 0.3, d = 0.1, a = 0.5, K = 100, l = 1, g = 0.2; let N = S + I + R, r = b - d;"
        "S' = (b - a*r*N/K)*N - l*S*I/N - (d + (1 - a)*r*N/K)*S; I' = l*S*I/N - (g + d + (1 - a)*r*N/K)*I; R' = g*I - (d + (1 - a)*r*N/K)*R",
        2.5, "I"),
    "the total as a variable, with crowding": (
        "variables I = 1, N = 100; parameters a = 0.3, b = 0.1, K = 100, be = 0.02, al = 0.5;"
        "N' = (a - b)*N*(1 - N/K) - al*I; I' = be*(N - I)*I - (b + al + (a - b)*N/K)*I",
        2.5, "I"),
    "virions that a drug keeps from being used up": (
        "variables x = 100, y = 1, v = 1; parameters l = 10, d = 0.1, b = 0.01, a = 0.5, n = 10, u = 3, e = 0.3;"
        "x' = l - d*x - (1 - e)*b*x*v; y' = (1 - e)*b*x*v - a*y; v' = n*a*y - u*v - (1 - e)*b*x*v",
        7 / 3.7, "y v"),
    "a leaky vaccine, with the susceptible eliminated": (
        "variables I = 10, V = 0; parameters b = 0.3, N = 1000, e = 0.9, mu = 0.01, c = 0.2, phi = 0.05, th = 0.01;"
        "I' = b*(N - I - e*V)*I/N - (mu + c)*I; V' = phi*(N - I - V) - (1 - e)*b*V*I/N - (mu + th)*V",
        0.3 * (1 - 0.9 * 5 / 7) / 0.21, "I"),
    "spores that the whole population takes up": (
        "variables H = 10, Y = 1, W = 100; parameters A = 20, d = 1, al = 9, nu = 0.01, la = 1000, mu = 3;"
        "H' = A - d*H - al*Y; Y' = nu*W*(H - Y) - (al + d)*Y; W' = la*Y - (mu + nu*H)*W",
        100 * 0.2 / 3.2, "Y W"),
    "maternal immunity": (
        "variables M = 0, S = 0.99, E = 0, I = 0.01, R = 0; parameters d = 0.02, de = 2, b = 100, e = 26, g = 52;"
        "M' = d*(1 - S) - (de + d)*M; S' = d*S + de*M - b*S*I - d*S; E' = b*S*I - (e + d)*E; I' = e*E - (g + d)*I; R' = g*I - d*R",
        100 * 26 / (26.02 * 52.02), "E I"),
    "carriers of hepatitis B, infected at birth": (
        "variables S = 0.5, L = 0, I = 0.01, C = 0, V = 0.49; parameters mu = 0.012, w = 0.4, nu = 0.11, psi = 0.01, b = 2, ep = 0.16, s = 6, g1 = 4, q = 0.3, g2 = 0.025;"
        "S' = mu*w*(1 - nu*C) + psi*V - (mu + b*I + ep*b*C)*S; L' = (b*I + ep*b*C)*S - (mu + s)*L; I' = s*L - (mu + g1)*I; C' = mu*w*nu*C + q*g1*I - (mu + g2)*C; V' = mu*(1 - w) - (mu + psi)*V",
        radius([[0, 2 * (s := 1 - 0.0072 / 0.022), 0.32 * s], [0, 0, 0], [0, 0, 0.012 * 0.044]], [[6.012, 0, 0], [-6, 4.012, 0], [0, -1.2, 0.037]]), "L I C"),
    "contact tracing by shares of contacts": (
        "variables S = 9999, E = 0, I = 1, Sq = 0, Eq = 0, H = 0; parameters c = 10, b = 0.05, q = 0.3, l = 0.07, s = 0.2, g = 0.15, N = 10000;"
        "S' = -(b*c + c*q*(1 - b))*S*I/N + l*Sq; E' = b*c*(1 - q)*S*I/N - s*E; I' = s*E - g*I; Sq' = (1 - b)*c*q*S*I/N - l*Sq; Eq' = b*c*q*S*I/N - s*Eq; H' = s*Eq",
        0.35 / 0.15, "E I Eq"),
    "fractions of a population that the disease thins": (
        "variables s = 0.99, i = 0.01; parameters b = 0.05, l = 0.6, a = 0.1, g = 0.2; s' = b - b*s - l*s*i + a*s*i; i' = l*s*i - (b + a + g)*i + a*i^2",
        0.6 / 0.35, "i"),
    "ticks that feed once as larvae": (
        "compartments L = 100, Ns, Ni = 1, H = 50, Hi; parameters B = 20, f = 0.1, d = 0.1, p = 0.8, q = 0.6, r = 0.02; let A = H + Hi;"
        "-> L @ B; L -> @ d*L; L -> Ni @ f*L*p*Hi/A; L -> Ns @ f*L*(1 - p*Hi/A); Ns -> @ (f + d)*Ns; Ni -> @ (f + d)*Ni; H -> Hi @ q*f*Ni*H/A; Hi -> H @ r*Hi",
        sqrt(0.1 * 100 * 0.8 / 50 / 0.02 * 0.06 / 0.2), "Ni Hi"),
    "a chance of infection for each contact": (
        "compartments S = 999, I = 1, R; parameters p = 0.0004, g = 0.2; S -> I @ S*(1 - (1 - p)^I); I -> R @ g*I",
        -1000 * np.log(1 - 0.0004) / 0.2, "I"),
    "Beddington-DeAngelis incidence, halved in another way": (
        "variables S = 90, I = 1; parameters L = 10, d = 0.1, b = 0.1, m = 0.02, n = 0.3, g = 0.4;"
        "S' = L - d*S - b*S*I/(2*(1 + m*S + n*I)); I' = b*I*S/(2 + 2*m*S + 2*n*I) - (d + g)*I",
        10 / 6 / 0.5, "I"),
}  # fmt: skip


@pytest.mark.parametrize(("text", "reproduction", "infected"), KINDS.values(), ids=KINDS)
def test_r0_and_its_formula(text, reproduction, infected):
    subject = model(text)
    found = kermack.analyze(subject).to_dict()
    assert found["R0"] == close(reproduction), found["notes"]
    assert found["infected"] == infected.split()
    assert (found["growth_rate"] > 0) == (reproduction > 1)
    assert value_of(subject, found["R0_formula"]) == close(reproduction)
    assert found["next_generation"] is not None
    assert len(found["strains"]) == 1
