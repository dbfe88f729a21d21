"""Published cases from elsewhere."""

import cases
import reference
from helpers import final, table, with_error

import mspm_uq as uq

MILLION = {**cases.SIMULATE, "run.rare": False, "run.histories": 10**6}


def reproduce(folder):
    yield "## Outside cases"
    columns = {
        "published": [str(probability) for probability in reference.MSM],
        "simulated, 1e6": with_error(uq.run(cases.msm().replace(MILLION))),
        "exact": [f"{probability:.6f}" for probability in final(uq.run(cases.msm()))],
    }
    yield table("The heart-transplant model of the msm manual, at t = 10", "state", "1234", columns)

    nets = {
        "tandem queue: customers at t = 0.2": (
            cases.tandem(measures={"own": "q1 + q2"}),
            reference.TANDEM_CUSTOMERS,
        ),
        "tandem queue: the first has been full": (cases.tandem(failed="q1 == 5"), reference.TANDEM_FULL),
        "four philosophers: deadlock by t = 1": (cases.philosophers(), reference.PHILOSOPHERS),
    }

    def outcomes(changes):
        summaries = (uq.run(study.replace(changes)).summary for study, _ in nets.values())
        return [summary["measures"].get("own", summary["failure"]) for summary in summaries]

    columns = {
        "published": [str(value) for _, value in nets.values()],
        "simulated, 1e6": [f"{value['mean']:.5f} ± {value['stderr']:.1e}" for value in outcomes(MILLION)],
        "exact": [f"{value['mean']:.10g}" for value in outcomes({})],
    }
    yield table("The Quantitative Verification Benchmark Set", "case", nets, columns)

    ishigami = uq.run(cases.ishigami(samples=4096)).summary["sensitivity"].values()
    kucherenko = uq.run(cases.kucherenko(method="shapley", samples=4096)).summary["sensitivity"].values()
    columns = {}
    for label, found, index, closed in (
        ("Ishigami, first order", ishigami, "S1", [0.3139, 0.4424, 0]),
        ("Ishigami, total", ishigami, "ST", [0.5576, 0.4424, 0.2437]),
        ("Kucherenko, Shapley", kucherenko, "shapley", reference.KUCHERENKO),
    ):
        columns[label] = [
            f"{indices[index]:z.4f} ({exact})" for indices, exact in zip(found, closed, strict=True)
        ]
    yield table(
        "Sensitivity at 4,096 samples, with the closed form in brackets", "input", ["x1", "x2", "x3"], columns
    )
