"""Runs the one of these studies that its argument numbers, and so compiles that solver."""

import sys

from cases import SIMULATE, chain

import mspm_uq as uq

if __name__ == "__main__":
    plain = chain("weibull(shape=2, scale=5)", run={"histories": 100})
    paced = plain.replace({"transitions.t0.pace": "age"})
    inspected = plain.replace({"inspections.look": {"every": 2, "finds": {"s0": {"to": "s0"}}}})
    worn = {"damage": {"initial": 1, "growth": "damage", "threshold": 9}}
    fleet = {"values": {"unit": ["a"], "age": [1]}, "ahead": 1}
    studies = [
        [paced],
        [plain.to_net(), plain.to_net().replace({"run.rare": True})],
        [plain, inspected],
        [plain.replace(SIMULATE), paced.replace(SIMULATE)],
        [
            plain.replace({"run.solver": "enrichment", "run.step": 0.5}),
            plain.replace(worn | {"fleet": fleet}),
        ],
    ]
    for study in studies[int(sys.argv[1])]:
        uq.run(study)
