"""Models written as equations: beside Dynare, their own filter, and the same sum of components.

    python benchmarks/dynamics.py [keynesian] [large] [sum] [levels]

A time is CPU time on one thread: the median of several runs after a warm-up, each from a text that
has not been seen before. Dynare is run under Octave where both are installed, and its time is that
of `estimation` alone. `levels` needs statsmodels.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import itertools
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

DATA = Path(__file__).parents[1] / "examples" / "data"
RUNS = itertools.count()


def median_seconds(work, runs=7):
    seconds = []
    for _ in range(runs + 1):
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    return np.median(seconds[1:])


def unseen(text):
    """The text with new names for its variances, so that nothing derived from it is cached."""
    return text.replace("_var", f"_var{next(RUNS)}")


# After An and Schorfheide (2007).
KEYNESIAN = """
    y = y[+1] + g - g[+1] - (r - p[+1] - z[+1])/tau
    p = beta*p[+1] + kappa*(y - g)
    r = rho_r*r[-1] + (1 - rho_r)*(psi1*p + psi2*(y - g)) + shock(r_var)
    g = rho_g*g[-1] + shock(g_var)
    z = rho_z*z[-1] + shock(z_var)
    growth = mean_growth + y - y[-1] + z
    inflation = mean_inflation + 4*p
    interest = mean_interest + 4*r
    beta := 0.99; tau := 2; psi2 := 0.4
    0.001 < kappa < 5; 0 < psi1 < 10; 0 < rho_r < 0.999; 0 < rho_g < 0.999; 0 < rho_z < 0.999
    start kappa = 0.3; start psi1 = 1.8
"""
DYNARE = """
var y p r g z output inflation interest; varexo e_r e_g e_z;
parameters kappa psi1 rho_r rho_g rho_z mean_growth mean_inflation mean_interest;
model(linear);
  y = y(+1) + g - g(+1) - (r - p(+1) - z(+1))/2;
  p = 0.99*p(+1) + kappa*(y - g);
  r = rho_r*r(-1) + (1 - rho_r)*(psi1*p + 0.4*(y - g)) + e_r;
  g = rho_g*g(-1) + e_g;
  z = rho_z*z(-1) + e_z;
  output = mean_growth + y - y(-1) + z;
  inflation = mean_inflation + 4*p;
  interest = mean_interest + 4*r;
end;
steady_state_model;
  y = 0; p = 0; r = 0; g = 0; z = 0;
  output = mean_growth; inflation = mean_inflation; interest = mean_interest;
end;
estimated_params;
  kappa, 0.3, 0.001, 5; psi1, 1.8, 0, 10;
  rho_r, 0.8, 0, 0.999; rho_g, 0.95, 0, 0.999; rho_z, 0.9, 0, 0.999;
  mean_growth, 0.8; mean_inflation, 3; mean_interest, 5;
  stderr e_r, 0.2, 0, 10; stderr e_g, 0.6, 0, 10; stderr e_z, 0.2, 0, 10;
end;
varobs output inflation interest;
began = cputime();
estimation(datafile=us, mode_compute=4, nograph);
fprintf('\\nMEASURED %f %f\\n', cputime() - began, -oo_.posterior.optimization.log_density);
"""


def dynare(data):
    """The seconds and log-likelihood of Dynare's mode search, with its Hessian."""
    if not shutil.which("octave"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        # `growth` is a keyword of Dynare's.
        columns = data.rename(columns={"growth": "output"}).items()
        (Path(folder) / "us.m").write_text("".join(f"{x} = {y.tolist()}';\n" for x, y in columns))
        (Path(folder) / "keynesian.mod").write_text(DYNARE)
        command = ["octave", "--no-gui", "--eval", "dynare keynesian"]
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    words = output.partition("MEASURED")[2].split()
    return (float(words[0]), -float(words[1])) if words else None


def keynesian():
    us = pd.read_csv(DATA / "us_macro.csv", index_col="quarter")
    changes = (np.log(us[["gdp", "cpi"]]).diff() * [100, 400]).set_axis(
        ["growth", "inflation"], axis=1
    )
    data = changes.assign(interest=us.rate).loc["1983Q1":"2007Q4"]

    def estimate():
        fit = ss.Dynamics(unseen(KEYNESIAN), list(data)).fit(data)
        return fit.loglike, fit.std_errors

    seconds, loglike = median_seconds(estimate), estimate()[0]
    print(f"New Keynesian, from text to errors: {seconds:.3f} s, log-likelihood {loglike:.4f}")
    if peer := dynare(data):
        print(f"  Dynare {peer[0]:.1f} s, {peer[0] / seconds:.0f} times ours, and {peer[1]:.4f}")


# After Smets and Wouters (2007), with their posterior modes.
LARGE = """
    # With flexible prices and wages
    wf  = (ea - alpha*rkf)/(1 - alpha)
    zf  = (1 - psi)/psi*rkf
    rkf = wf + lf - ksf
    ksf = kf[-1] + zf
    xf  = (xf[-1] + bg*xf[+1] + qf/(gamma^2*phi))/(1 + bg) + ei
    qf  = -rf + eb/c3 + (1 - q1)*rkf[+1] + q1*qf[+1]
    rf  = (c1*cf[-1] + (1 - c1)*cf[+1] + c2*(lf - lf[+1]) + eb - cf)/c3
    cf  = (1 - h)*(wf - sigma_l*lf) + h*cf[-1]
    yf  = cy*cf + iy*xf + zy*zf + eg
    lf  = (yf/fixed - alpha*ksf - ea)/(1 - alpha)
    kf  = (1 - ik)*kf[-1] + ik*xf + ik*(1 + bg)*gamma^2*phi*ei

    # With sticky ones
    mc = alpha*rk + (1 - alpha)*w - ea
    z  = (1 - psi)/psi*rk
    rk = w + l - ks
    ks = k[-1] + z
    i  = (i[-1] + bg*i[+1] + q/(gamma^2*phi))/(1 + bg) + ei
    q  = -(r - p[+1]) + eb/c3 + (1 - q1)*rk[+1] + q1*q[+1]
    c  = c1*c[-1] + (1 - c1)*c[+1] + c2*(l - l[+1]) - c3*(r - p[+1]) + eb
    y  = cy*c + iy*i + zy*z + eg
    l  = (y/fixed - alpha*ks - ea)/(1 - alpha)
    p  = (iota_p*p[-1] + bg*p[+1] + slope_p*mc)/(1 + bg*iota_p) + ep
    w  = (w[-1] + bg*(w[+1] + p[+1]) - (1 + bg*iota_w)*p + iota_w*p[-1]
         + slope_w*(sigma_l*l + (c - h*c[-1])/(1 - h) - w))/(1 + bg) + ew
    r  = rho*r[-1] + (1 - rho)*(r_p*p + r_y*(y - yf)) + r_dy*(y - yf - y[-1] + yf[-1]) + er
    k  = (1 - ik)*k[-1] + ik*i + ik*(1 + bg)*gamma^2*phi*ei

    ea = rho_a*ea[-1] + shock(a_var)
    eb = rho_b*eb[-1] + shock(b_var)
    eg = rho_g*eg[-1] + rho_ga*(ea - rho_a*ea[-1]) + shock(g_var)
    ei = rho_i*ei[-1] + shock(i_var)
    er = rho_r*er[-1] + shock(r_var)
    ep = rho_p*ep[-1] + up - mu_p*up[-1]; up = shock(p_var)
    ew = rho_w*ew[-1] + uw - mu_w*uw[-1]; uw = shock(w_var)

    output      = trend + y - y[-1]
    consumption = trend + c - c[-1]
    investment  = trend + i - i[-1]
    wages       = trend + w - w[-1]
    hours       = mean_hours + l
    inflation   = mean_inflation + p
    interest    = mean_inflation + 100*(gamma^sigma_c/beta - 1) + r

    beta := 0.9984; delta := 0.025; gamma := 1 + trend/100; h := habit/gamma
    bg := beta*gamma^(1 - sigma_c); rent := gamma^sigma_c/beta - 1 + delta
    wage := (alpha^alpha*(1 - alpha)^(1 - alpha)/(fixed*rent^alpha))^(1/(1 - alpha))
    ky := fixed*((1 - alpha)/alpha*rent/wage)^(alpha - 1)
    ik := 1 - (1 - delta)/gamma; iy := ik*gamma*ky; cy := 0.82 - iy; zy := rent*ky
    c1 := h/(1 + h); c3 := (1 - h)/(sigma_c*(1 + h))
    c2 := (sigma_c - 1)*(1 - alpha)/alpha*zy/cy/1.5/(sigma_c*(1 + h))
    q1 := (1 - delta)/(rent + 1 - delta)
    slope_p := (1 - xi_p)*(1 - bg*xi_p)/xi_p/((fixed - 1)*10 + 1)
    slope_w := (1 - xi_w)*(1 - bg*xi_w)/xi_w/6
"""
LARGE_SERIES = ["output", "consumption", "investment", "wages", "hours", "inflation", "interest"]
LARGE_PARAMS = {"phi": 5.48, "sigma_c": 1.39, "habit": 0.71, "xi_w": 0.73, "sigma_l": 1.92}
LARGE_PARAMS |= {"xi_p": 0.65, "iota_w": 0.59, "iota_p": 0.22, "psi": 0.54, "fixed": 1.61}
LARGE_PARAMS |= {"r_p": 2.03, "rho": 0.81, "r_y": 0.08, "r_dy": 0.22, "alpha": 0.19}
LARGE_PARAMS |= {"mean_inflation": 0.81, "mean_hours": -0.1, "trend": 0.43, "rho_ga": 0.52}
LARGE_PARAMS |= {"rho_a": 0.95, "rho_b": 0.18, "rho_g": 0.97, "rho_i": 0.71, "rho_r": 0.12}
LARGE_PARAMS |= {"rho_p": 0.9, "rho_w": 0.97, "mu_p": 0.74, "mu_w": 0.88}
LARGE_PARAMS |= {"a_var": 0.45**2, "b_var": 0.24**2, "g_var": 0.52**2, "i_var": 0.45**2}
LARGE_PARAMS |= {"r_var": 0.24**2, "p_var": 0.14**2, "w_var": 0.24**2}


def large():
    """What a search evaluates, against the filter alone on the matrices that are already solved."""
    model = ss.Dynamics(LARGE, LARGE_SERIES)
    likelihood = model._likelihood(model.simulate(160, LARGE_PARAMS, seed=0), "kalman", None)[1]
    theta, objective = likelihood.space.vector(LARGE_PARAMS), likelihood.on_filter
    whole = median_seconds(lambda: objective.evaluate(theta), 50)
    with objective._borrowed() as (task, _):
        task.evaluator.theta[:] = theta
        task.lower()
        alone = median_seconds(task.solver.solve, 50)
    print(f"40 variables, 7 series, 160 periods: likelihood and gradient {1e3 * whole:.2f} ms,")
    print(f"  {whole / alone:.1f} times the filter's {1e3 * alone:.2f} ms")


STRUCTURAL = """
    y = level + season + cycle + shock(noise_var)
    level = level[-1] + slope[-1] + shock(level_var)
    slope = slope[-1] + shock(slope_var)
    season = -season[-1] - season[-2] - season[-3] + shock(season_var)
    cycle = a1*cycle[-1] + a2*cycle[-2] + shock(cycle_var)
"""
TEN_EQUATIONS = (
    STRUCTURAL
    + """
    prices = trend + b*cycle[-1] + shock(prices_var)
    trend = trend[-1] + shock(trend_var)
    jobless = natural + okun*cycle + gap
    natural = natural[-1] + shock(natural_var)
    gap = c*gap[-1] + shock(gap_var)
"""
)


def same_as_a_sum():
    def components():
        return ss.LocalLinearTrend() + ss.Seasonal(4) + ss.AR(2) + ss.MeasurementNoise()

    truth = dict(zip(components().parameters, [0.1, 1e-4, 0.01, 1, -0.5, 1, 1], strict=True))
    series = [components().simulate(200, truth, seed=seed) for seed in range(20)]
    text = median_seconds(lambda: [ss.Dynamics(STRUCTURAL, "y").fit(y) for y in series], 3) / 20
    added = median_seconds(lambda: [components().fit(y) for y in series], 3) / 20
    print(f"A text that equals a sum: {1e3 * text:.1f} ms, {text / added:.2f} times the sum's")

    names = ["y", "prices", "jobless"]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=names)

    def compile_and_evaluate():
        model = ss.Dynamics(unseen(TEN_EQUATIONS), names)
        model.loglike(data, dict.fromkeys(model.parameters, 0.3))

    seconds = median_seconds(compile_and_evaluate)
    print(f"Ten equations, from text to a first likelihood: {1e3 * seconds:.1f} ms")


def in_levels(samples=300, n=120, horizon=12):
    """The coverage of 90% bands for the responses to unit shocks, in VARs with trends and drift."""
    from statsmodels.tsa.api import VAR

    rng, covered, converged = np.random.default_rng(0), {"ssdsl": [], "statsmodels": []}, 0
    for _ in range(samples):
        lag = rng.uniform(-0.2, 0.4, (2, 2))  # Δy[t] = drift + α β′ y[t-1] + lag Δy[t-1] + η[t]
        pull = np.outer([-rng.uniform(0.05, 0.3), rng.uniform(0, 0.1)], [1, -1])
        phi, y = [np.eye(2) + pull + lag, -lag], np.full((n + horizon, 2), 500.0)
        drift, truth = rng.uniform(0.2, 0.8, 2), [np.zeros((2, 2)), np.eye(2)]
        for t in range(2, len(y)):
            y[t] = drift + phi[0] @ y[t - 1] + phi[1] @ y[t - 2] + rng.normal(size=2)
        for _ in range(horizon):
            truth.append(phi[0] @ truth[-1] + phi[1] @ truth[-2])
        truth, past = np.array(truth[2:]), pd.DataFrame(y[:n], columns=["a", "b"])

        fit = ss.VAR(["a", "b"], 2, intercept=True, initial="conditional").fit(past)
        converged += fit.converged
        bands = fit.impulse_responses(horizon, orthogonal=False).interval(0.9)
        ours = [band.to_numpy()[1:].reshape(-1, 2, 2).swapaxes(1, 2) for band in bands]
        peer = VAR(past.to_numpy()).fit(2)
        responses = peer.irf(horizon)
        theirs = [(responses.irfs + z * responses.stderr())[1:] for z in (-1.6449, 1.6449)]
        forecasts = (
            fit.forecast(horizon).interval(0.9),
            peer.forecast_interval(y[n - 2 : n], horizon, 0.1)[1:],
        )
        for name, *both in zip(covered, (ours, theirs), forecasts, strict=True):
            pairs = zip(both, (truth, y[n:]), strict=True)
            covered[name].append([np.mean((low <= x) & (x <= high)) for (low, high), x in pairs])
    print(f"{samples} VARs in levels, {converged} converged. 90% bands cover:")
    for name, shares in covered.items():
        responses, forecasts = 100 * np.mean(shares, axis=0)
        print(f"  {name}: {responses:.1f}% of responses, {forecasts:.1f}% of later values")


if __name__ == "__main__":
    parts = {"keynesian": keynesian, "large": large, "sum": same_as_a_sum, "levels": in_levels}
    for name in sys.argv[1:] or parts:
        parts[name]()
