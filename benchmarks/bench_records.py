"""The likelihood of records, and the fit beside R's msm, on its heart-transplant data."""

import io
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pandas
from common import import_baseline, in_histories, ratio, report, wall

import mspm_uq as uq
from mspm_uq.analysis.records.evidence import Evidence
from mspm_uq.execution.executor import Executor
from mspm_uq.execution.threads import Threads
from mspm_uq.study.problem import Problem

NEEDS = ["baseline", "cases"]
PRIOR = "lognormal(median=0.1, error_factor=10)"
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
    report(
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


def main(path, cases):
    evidence = Evidence(Problem(uq.load(Path(cases, "records", "panel.toml"))), Executor(Threads(1)))
    row = evidence.rows(np.full((1, 4), 0.5), np.array([[2.5, 10, 1.8, 5.05]]))
    cost = in_histories(wall(lambda: evidence.total(row)), import_baseline(path))
    report("One likelihood of 300 Weibull units, in hand-written histories", cost, "<= 300000", "")
    large, small = visited(20_000), visited(2000)
    report(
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
