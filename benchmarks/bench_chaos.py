"""The worst error in a total index, from an expansion and from SALib's Sobol at about equal cost."""

import numpy as np
from common import report, shipped

import mspm_uq as uq

NEEDS = []


def totals(study, **settings):
    changes = {f"sensitivity.{key}": setting for key, setting in settings.items()}
    return uq.run(study.replace(changes | {"run.samples": 8})).sensitivity.ST.values[:, -1]


def function(text, factors):
    rate = {"from": "up", "to": "down", "rate": f"1e-9 * (100 + {text})"}
    return uq.Study(
        model={"states": ["up", "down"], "failed": "down"},
        transitions={"t": rate},
        factors=factors,
        run={"horizon": 1, "points": 2},
    )


def main():
    weld, slopes = shipped("weld_sobol"), np.array([0, 1, 4.5, 9])
    parts = 1 / (3 * (1 + slopes) ** 2)
    kinks = " * ".join(f"(abs(4 * x{i} - 2) + {slope}) / {1 + slope}" for i, slope in enumerate(slopes))
    for name, study, exact, target in (
        (
            "Weld, eight inputs, against 2,048 solves",
            weld,
            totals(weld, method="chaos", samples=2048),
            "<= 0.001",
        ),
        (
            "Ishigami",
            function(
                "sin(a) + 7 * sin(b)**2 + 0.1 * c**4 * sin(a)",
                dict.fromkeys("abc", "uniform(low=-pi, high=pi)"),
            ),
            [0.557589, 0.442411, 0.243684],
            "",
        ),
        (
            "Sobol's g, with kinks",
            function(kinks, {f"x{i}": "uniform(low=0, high=1)" for i in range(4)}),
            parts / (1 + parts) / (1 - 1 / (1 + parts).prod()),
            "",
        ),
    ):
        report(
            f"{name}: expansion, 512 solves",
            np.abs(totals(study, method="chaos", samples=512) - exact).max(),
            target,
            "",
        )
        report(
            "The same by SALib",
            np.abs(totals(study, method="sobol", samples=512 // (len(exact) + 2)) - exact).max(),
            unit="",
        )
