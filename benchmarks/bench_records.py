"""The likelihood of records, and the fit beside R's msm, on its heart-transplant data."""

import io
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pandas
from common import import_baseline, in_histories, ratio, report, report_speed, report_time, wall
from scipy import optimize

import mspm_uq as uq
from mspm_uq.analyses.records.evidence import Evidence
from mspm_uq.execution.executor import Executor
from mspm_uq.execution.threads import Threads
from mspm_uq.solvers.base import running
from mspm_uq.solvers.lowering.timeline import SEE, START, steps_at
from mspm_uq.solvers.markov.forward import follow_chain
from mspm_uq.solvers.markov.uniformisation import by_squaring
from mspm_uq.study.posing import pose

NEEDS = ["baseline", "cases"]
PRIOR = "lognormal(median=0.1, error_factor=10)"
BY_UNIT = {
    "factors.quality": "lognormal(mu=0, sigma=0.3)",
    "transitions.crack.time": "weibull(shape=shape1, scale=scale1 * quality)",
    "transitions.break.time": "weibull(shape=shape2, scale=scale2 * quality)",
}
MSM = """library(msm); q <- rbind(c(0,.25,0,.25), c(.166,0,.166,.166), c(0,.25,0,.25), c(0,0,0,0))
cat(system.time(msm(state ~ years, PTNUM, data = cav, qmatrix = q, deathexact = 4))[[3]])"""


def in_r(script):
    return subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True).stdout


def cav(frame, links="12 14 21 23 24 32 34"):
    return uq.Study(
        factors={f"q{link}": PRIOR for link in links.split()},
        model={"states": list("1234"), "failed": "4"},
        transitions={link: {"from": link[0], "to": link[1], "rate": f"q{link}"} for link in links.split()},
        records={
            "values": frame,
            "unit": "PTNUM",
            "time": "years",
            "exact": "4",
            "learn": [f"q{link}" for link in links.split()],
        },
        run={"horizon": 10},
    )


def beside_msm():
    frame = pandas.read_csv(io.StringIO(in_r('write.csv(msm::cav[c("PTNUM", "years", "state", "sex")])')))
    plain, hidden = cav(frame), cav(frame, "12 14 23 24 34")
    sexed = plain.replace(
        {
            "parameters.sex": 0,
            "records.covariates.sex": "sex",
            "records.learn": [*plain.records.learn, "b12", "b14"],
        }
        | {f"factors.b{power}": "normal(mean=0, sd=1)" for power in (12, 14)}
        | {f"transitions.{power}.rate": f"q{power} * exp(b{power} * sex)" for power in (12, 14)}
    )
    wrong = ["12", "21", "23", "32"]
    hidden = hidden.replace(
        {"records.learn": [*hidden.records.learn, *(f"e{guess}" for guess in wrong)]}
        # Every patient is known to start in state 1, so those rows are no readings.
        | {"records.values": frame[frame.years > 0]}
        | {f"factors.e{guess}": "uniform(low=0, high=0.5)" for guess in wrong}
        | {f"records.reported.{guess[0]}.{guess[1]}": f"e{guess}" for guess in wrong}
    )
    for name, study, value in (
        ("seven rates", plain, 3968.798),
        ("with sex", sexed, 3960.137),
        ("misreported", hidden, 3933.738),
    ):
        report(
            f"cav, {name}: -2 log L less msm's",
            abs(uq.fit(study).fit["minus_2_log_likelihood"] - value),
            "<= 0.01",
            "",
        )
    report_speed(
        "The cav fit against msm's",
        ratio(lambda: float(in_r(MSM)), wall(lambda: uq.fit(plain, threads=1)), 3),
        ">= 5",
    )


def visited(units):
    rng = np.random.default_rng(1)
    times = rng.uniform(0.5, 1.5, (units, 5)).cumsum(1)
    states = 1 + (times > rng.exponential(4, (units, 1)))
    frame = pandas.DataFrame(
        {"PTNUM": np.arange(units).repeat(5), "years": times.ravel(), "state": states.ravel()}
    )
    return cav(frame, "12 21")


def lives(count=12_000):
    """Weibull lives with three covariates and late entry: the study, and the same fit written for scipy."""
    rng = np.random.default_rng(1)
    x = np.column_stack([rng.normal(size=count), rng.random(count), rng.integers(2, size=count)])
    entry = rng.uniform(0, 20, count)
    life = 40 * ((entry / 40) ** 2.5 + rng.exponential(size=count) / np.exp(x @ [0.3, -0.5, 0.4])) ** 0.4
    time, event = np.minimum(life, entry + 25), life < entry + 25

    def minus_log_likelihood(p):
        shape, scale, linear = np.exp(p[0]), np.exp(p[1]), x @ p[2:]
        log_hazard = np.log(shape / scale) + (shape - 1) * np.log(time / scale) + linear
        return np.exp(linear) @ ((time / scale) ** shape - (entry / scale) ** shape) - log_hazard @ event

    slopes = {f"b{i}": "normal(mean=0, sd=1)" for i in range(3)}
    factors = {"k": "lognormal(p5=0.5, p95=8)", "s": "lognormal(p5=5, p95=200)", **slopes}
    law = {"time": "weibull(shape=k, scale=s)", "acceleration": "exp(b0 * x0 + b1 * x1 + b2 * x2)"}
    columns = {f"x{i}": x[:, i] for i in range(3)}
    study = uq.Study(
        parameters=dict.fromkeys(columns, 0),
        factors=factors,
        model={"states": ["up", "down"], "failed": "down"},
        transitions={"fail": {"from": "up", "to": "down", **law}},
        records={
            "values": {"time": time, "event": event, "entry": entry, **columns},
            "learn": list(factors),
            "covariates": {name: name for name in columns},
        },
        run={"horizon": 10},
    )
    return study, lambda: 2 * optimize.minimize(minus_log_likelihood, [0, 3, 0, 0, 0]).fun


def lanes_against_squaring(count=2000, sets=16):
    """Uniformisation over the uneven steps of one long record, with four states."""
    rng = np.random.default_rng(1)
    flows, gaps = 0.1 * rng.random((sets, 1, 4, 4)) * (1 - np.eye(4)), rng.uniform(0.5, 1.5, count)
    steps = np.concatenate([steps_at([0.0], START), steps_at(gaps.cumsum(), SEE)])
    steps["subject"] = 0

    def squaring():
        for rates in flows[:, 0]:
            jumps = np.eye(4) + (rates - np.diag(rates.sum(1))) * gaps[:, None, None]
            by_squaring(np.ones((count, 4)), jumps, 1.0, 2, 1, running())

    return ratio(wall(squaring), wall(lambda: follow_chain(flows, steps, np.ones((sets, 1, 4)), False)))


def main(path, cases):
    evidence = Evidence(pose(uq.load(Path(cases, "records", "panel.toml"))), Executor(Threads(1)))
    row = evidence.rows(np.full((1, 4), 0.5), np.array([[2.5, 10, 1.8, 5.05]]))
    cost = in_histories(wall(lambda: evidence.total(row)), import_baseline(path))
    report("One likelihood of 300 Weibull units, in hand-written histories", cost, "<= 300000", "")
    varying = uq.load(Path(cases, "records", "panel.toml"), BY_UNIT)
    report("A fit to them with a factor that varies by unit", wall(lambda: uq.fit(varying))(), "<= 30", " s")
    report_speed("Uniformisation of records in lanes, against squaring matrices", lanes_against_squaring())
    study, by_scipy = lives()
    report_time(
        "A fit to 12,000 lives against scipy's",
        ratio(wall(lambda: uq.fit(study, threads=1)), wall(by_scipy), 3),
        "<= 25",
    )
    report(
        "Its -2 log L less scipy's",
        abs(uq.fit(study).fit["minus_2_log_likelihood"] - by_scipy()),
        "<= 0.01",
        "",
    )
    large, small = visited(20_000), visited(2000)
    report_time(
        "A fit to ten times the units",
        ratio(*(wall(lambda fitted=fitted: uq.fit(fitted)) for fitted in (large, small)), 3),
        "<= 11",
    )
    tracemalloc.start()
    uq.fit(large)
    report("Peak memory of a fit to 100,000 rows", tracemalloc.get_traced_memory()[1] / 1e6, "<= 1000", " MB")
    tracemalloc.stop()
    if shutil.which("Rscript") and in_r('cat(requireNamespace("msm", quietly = TRUE))') == "TRUE":
        beside_msm()
