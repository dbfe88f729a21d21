"""Markov nets beside Storm: building and solving. We give all 81 output times, and Storm the last."""

import importlib.util
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from common import ratio, report, report_speed, solving, wall

import mspm_uq as uq

NEEDS = ["cases"]


def prism_text(study, most):
    """A net with unit arcs, constant rates and one measure."""
    lines = [
        "ctmc",
        *(
            f"const {'int' if number == int(number) else 'double'} {name} = {number:g};"
            for name, number in study.parameters.items()
        ),
        "module net",
    ]
    lines += [
        f"{name} : [0..{most}] init {tokens if isinstance(tokens, str) else int(tokens)};"
        for name, tokens in study.net.places.items()
    ]
    for transition in study.transitions.values():
        guard = " & ".join([*(f"{name} > 0" for name in transition.inputs), transition.guard or "true"])
        changes = [
            f"({name}' = {name} {'+' if name in transition.outputs else '-'} 1)"
            for name in transition.inputs.keys() ^ transition.outputs.keys()
        ]
        lines.append(f"<> {guard} -> {transition.rate} : {' & '.join(changes)};")
    return "\n".join([*lines, "endmodule", f"rewards true : {study.net.measures['m']}; endrewards"])


def storm(study, most):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "net.sm").write_text(prism_text(study, most))
        program = stormpy.parse_prism_program(str(Path(folder, "net.sm")))
    properties = stormpy.parse_properties(f"R=? [I={study.run.horizon}]", program)
    model = stormpy.build_model(program, properties)
    return model.nr_states, stormpy.model_checking(model, properties[0]).get_value(model.initial_states[0])


def main(cases):
    stiff = uq.load(Path(cases, "speed", "stiff-cluster.toml"))
    report(
        "A stiff cluster of 5,495 markings, over 30 years", min(solving(stiff)() for _ in range(2)), unit=" s"
    )
    if not importlib.util.find_spec("stormpy"):
        print("markov: the rest is skipped, as it needs stormpy")
        return
    for name, key, size in (
        ("tandem", "c", 22),
        ("kanban", "cards", 2),
        ("kanban", "cards", 3),
        ("kanban", "cards", 4),
        ("tandem", "c", 706),
    ):
        study = uq.load(Path(cases, "speed", f"{name}.toml"), {f"parameters.{key}": size})
        study = study.replace({"run.horizon": 1}) if size == 22 else study
        markings, value = storm(study, size)
        np.testing.assert_allclose(uq.run(study).summary["measures"]["m"]["mean"], value, rtol=1e-5)
        report_speed(
            f"Against Storm: {name}, {markings:,} markings",
            ratio(wall(lambda study=study, size=size: storm(study, size)), solving(study), 3),
            ">= 1",
        )
    tracemalloc.start()
    uq.run(study)
    report("Peak memory for the last", tracemalloc.get_traced_memory()[1] / 1e6, "<= 2000", " MB")
    tracemalloc.stop()
    study = uq.load(Path(cases, "speed", "kanban.toml"), {"parameters.cards": 2})
    rows = study.replace({"factors.x": "uniform(low=0.8, high=1.2)", "transitions.enter.rate": "x"})
    report_speed(
        "256 rows of 4,600 markings, against as many by Storm",
        256 * ratio(wall(lambda: storm(study, 2)), solving(rows), 3),
        ">= 5",
    )
