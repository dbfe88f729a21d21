"""Steered simulation: the time to ±5%, pilots included, and the gain over plain histories."""

from pathlib import Path

from common import import_baseline, in_histories, report, solving

import mspm_uq as uq

NEEDS = ["baseline", "cases"]
NETS = ["ageing", "fast-repair", "grace-time", "long-queue", "short-horizon"]


def twelve_components():
    """Unlike Weibull lives and two crews. It fails with four out at once."""
    places, transitions = {"crews": 2}, {}
    for i in range(12):
        places |= {f"up{i}": 1, f"waiting{i}": 0, f"mending{i}": 0}
        life = f"weibull(shape={1.2 + 0.1 * i:.1f}, scale={9000 + 700 * i})"
        transitions |= {
            f"fail{i}": {"inputs": {f"up{i}": 1}, "outputs": {f"waiting{i}": 1}, "time": life},
            f"start{i}": {
                "inputs": {f"waiting{i}": 1, "crews": 1},
                "outputs": {f"mending{i}": 1},
                "immediate": True,
            },
            f"mend{i}": {
                "inputs": {f"mending{i}": 1},
                "outputs": {f"up{i}": 1, "crews": 1},
                "time": "lognormal(median=5, error_factor=3)",
            },
        }
    failed = " + ".join(f"up{i}" for i in range(12)) + " <= 8"
    return uq.Study(
        net={"places": places, "failed": failed},
        transitions=transitions,
        run={"horizon": 8760, "precision": 0.05},
    )


def main(path, cases):
    baseline, studies = (
        import_baseline(path),
        {name: uq.load(Path(cases, "rare", f"{name}.toml")) for name in NETS},
    )
    for name, study in (studies | {"twelve components": twelve_components()}).items():
        summary = uq.run(study, threads=1).summary
        failure, plain = (
            summary["failure"]["mean"],
            study.replace({"run.rare": False, "run.precision": None, "run.histories": 10_000}),
        )
        gain = (
            solving(plain)()
            / 1e4
            * (1.96 / summary["precision"]["reached"]) ** 2
            / failure
            / summary["seconds"]["solve"]
        )
        what = (
            f"{name}, {failure:.2g} ± {summary['precision']['reached']:.1%}, {gain:.0e}x faster than counting"
        )
        report(
            what,
            in_histories(solving(study), baseline, 1) / 1e6,
            "<= 10" if name in NETS else "<= 100",
            " million",
        )
