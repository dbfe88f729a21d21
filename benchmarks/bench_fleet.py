"""A fleet's forecast from 1,024 draws of a posterior, against the same study without the fleet."""

import resource

import numpy as np
from common import ratio, report, report_time, shipped, wall

import mspm_uq as uq

NEEDS = []


def main():
    plain = shipped("transformers", {"fleet": False, "run.samples": 1024})

    def running(units):
        rng = np.random.default_rng(1)
        values = {
            "unit": np.arange(units),
            "age": rng.uniform(0, 55, units),
            "load": rng.choice([0.9, 1, 1.1], units),
        }
        study = (
            plain.replace({"fleet": {"values": values, "covariates": {"load": "load"}, "ahead": 10}})
            if units
            else plain
        )
        return wall(lambda: uq.run(study, threads=1))

    report_time("10,000 units, over no fleet", ratio(running(10_000), running(0), 2), "<= 10")
    report_time("10,000 units, over 1,000", ratio(running(10_000), running(1000), 1), "<= 11")
    report("The peak of memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, "<= 1", " GB")
