"""Nets as PIPE, ProM and GreatSPN write them."""

import math

import numpy as np
import pytest
from cases import shipped

import mspm_uq as uq


def pipe(tag, name, **labels):
    return (
        f'<{tag} id="{name}">'
        + "".join(f"<{key}><value>{value}</value></{key}>" for key, value in labels.items())
        + f"</{tag}>"
    )


def prom(name, law, parameters):
    keys = {
        "priority": int(law == "IMMEDIATE"),
        "weight": 0.7,
        "distributionType": law,
        "distributionParameters": parameters,
    }
    inner = "".join(f'<property key="{key}">{value}</property>' for key, value in keys.items())
    return f'<transition id="t_{name}"><name><text>{name}</text></name><toolspecific tool="StochasticPetriNet" version="0.1">{inner}</toolspecific></transition>'


FILES = {
    "pipe": f"""<?xml version="1.0" encoding="ISO-8859-1"?><pnml><net id="one" type="P/T net"><token id="Default"/>
{pipe("place", "m-up", initialMarking="Default,2", capacity=0)}{pipe("place", "down", initialMarking=0, capacity=1)}
{pipe("transition", "fail", rate=0.5, timed="true", infiniteServer="true")}{pipe("transition", "mend", rate=4, timed="false", priority=3)}
<arc id="1" source="m-up" target="fail"><inscription><value>Default,1</value></inscription></arc>
<arc id="2" source="fail" target="down"/><arc id="3" source="down" target="mend"><type value="normal"/></arc>
<arc id="4" source="m-up" target="mend"><inscription><value/></inscription><type value="inhibitor"/></arc></net></pnml>""",
    "prom": f"""<pnml xmlns="http://www.pnml.org/version-2009/grammar/pnml"><net id="n" type="PTNet"><page id="page">
<place id="p1"><name><text>source</text></name><initialMarking><text>1</text></initialMarking></place><place id="sink"/>
{prom("A", "UNIFORM", "3;14")}{prom("B", "EXPONENTIAL", "4")}{prom("C", "IMMEDIATE", "")}
<arc id="a" source="p1" target="t_A"/><arc id="b" source="t_A" target="sink"/><arc id="c" source="p1" target="t_B"/>
<arc id="d" source="sink" target="t_C"><inscription><text>2</text></inscription></arc></page>
<finalmarkings><marking><place idref="sink"><text>1</text></place></marking></finalmarkings></net></pnml>""",
    "greatspn": """<project name="p" version="121"><gspn name="g"><nodes>
<place name="up" marking="N"/><place name="down"/><constant name="lambda" value="0.1"/><constant name="N" value="3"/>
<transition name="fail" type="EXP" delay="lambda"/><transition name="mend" type="EXP" nservers="1" guard="#up == 0 &amp;&amp; !(#down &lt; 5)"/>
<transition name="test" type="GEN" delay="I[2.5]"/></nodes><edges>
<arc kind="INPUT" tail="up" head="fail"/><arc type="OUTPUT" tail="fail" head="down"/>
<arc kind="INPUT" tail="down" head="mend" mult="2"/><arc kind="INHIBITOR" tail="up" head="test"/></edges></gspn></project>""",
}


@pytest.fixture
def read(tmp_path):
    def read(name, old="", new="", changes=None):
        assert old in FILES[name]
        (tmp_path / name).write_text(FILES[name].replace(old, new) if old else FILES[name])
        return uq.Study(net={"file": tmp_path / name}, run={"horizon": 10, "points": 11}).replace(
            changes or {}
        )

    return read


def test_pipe(read):
    study = read("pipe", changes={"net.measures.up": "m_up"})
    assert study.net.places == {"m-up": 2, "down": 0}
    assert study.transitions["mend"].to_dict() == {
        "inputs": {"down": 1},
        "inhibitors": {"m-up": 1},
        "immediate": True,
        "weight": 4,
        "priority": 3,
    }
    # Either of two tokens fails at 0.5, and then the full place blocks the other.
    np.testing.assert_allclose(uq.run(study).measures.mean[0], 1 + np.exp(-np.arange(11.0)))


def test_prom(read):
    changes = {"net.failed": "p1 == 0", "transitions.t_C.weight": 2}
    with pytest.raises(uq.StudyError, match='does not say who wrote it; set net.dialect to "prom"'):
        read("prom", ' version="0.1"', " ", changes)
    study = read("prom", ' version="0.1"', " ", changes | {"net.dialect": "prom"})
    assert (study.net.places, study.net.failed) == ({"source": 1, "sink": 0}, "source == 0")
    assert [transition.time for transition in study.transitions.values()] == [
        "uniform(low=3.0, high=14.0)",
        "exponential(rate=1 / 4.0)",
        None,
    ]
    assert (study.transitions["C"].weight, study.transitions["C"].inputs) == (2, {"sink": 2})


def test_a_rate_that_replaces_one_for_each_token_must_say_whose_it_is(read):
    changes = {"net.failed": "down > 0", "transitions.fail.rate": 0.01}
    with pytest.raises(uq.StudyError, match="transitions.fail.servers: .*a server for each token"):
        read("greatspn", changes=changes)
    for mend in ({"transitions.fail.servers": "infinite"}, {"transitions.fail.rate": "0.01 * up"}):
        found = uq.run(read("greatspn", changes=changes | mend | {"transitions.test.rate": 1}))
        assert found.summary["failure"]["mean"] == pytest.approx(1 - math.exp(-0.3))


def test_greatspn_with_its_constants_and_timing_overridden(read):
    assert read("greatspn").transitions["test"].time == "fixed(value=2.5)"
    study = read(
        "greatspn", changes={"parameters.lambda": 0.3, "transitions.test.rate": 1, "net.measures.up": "up"}
    )
    np.testing.assert_allclose(uq.run(study).measures.mean[0], 3 * np.exp(-0.3 * np.arange(11.0)))


@pytest.mark.parametrize(
    ("name", "old", "new", "message", "mend"),
    [
        (
            "prom",
            "UNIFORM",
            "GAUSSIAN_KERNEL",
            "transitions.A: its law GAUSSIAN_KERNEL",
            {"transitions.A.rate": 1},
        ),
        (
            "prom",
            "<initialMarking><text>1</text></initialMarking>",
            "",
            "no initial marking",
            {"net.places.source": 1},
        ),
        (
            "pipe",
            "<rate><value>0.5</value></rate>",
            "",
            "transitions.fail: the file gives it no rate",
            {"transitions.fail.time": "fixed(value=1)", "transitions.fail.servers": 1},
        ),
        (
            "greatspn",
            '<constant name="N" value="3"/>',
            '<template name="N"/>',
            "parameters.N: this template",
            {"parameters.N": 2},
        ),
        ("greatspn", "I[2.5]", "Pareto[1,2]", "transitions.test.*Pareto", {"transitions.test.rate": 2}),
    ],
)
def test_a_gap_is_named_and_the_study_can_fill_it(read, name, old, new, message, mend):
    with pytest.raises(uq.StudyError, match=message):
        read(name, old, new)
    assert uq.run(read(name, old, new, mend | {"run.histories": 10})).summary["states"]


@pytest.mark.parametrize(
    ("name", "old", "new", "changes", "message"),
    [
        ("pipe", "Default,2", "Default,2,Red,1", {}, "coloured"),
        ("pipe", '"inhibitor"', '"reset"', {}, "reset arc"),
        ("pipe", 'target="down"', 'target="dwn"', {}, "did you mean 'down'"),
        ("pipe", "<pnml>", '<!DOCTYPE pnml [<!ENTITY e "text">]><pnml>', {}, "entities"),
        ("pipe", "", "", {"transitions.fial.rate": 1}, "did you mean 'fail'"),
        ("pipe", "", "", {"net.places.dwn": 1}, "did you mean 'down'"),
        ("prom", "PTNet", "symmetricnet", {}, "coloured"),
        ("greatspn", '<place name="down"/>', '<place name="down" domain="C"/>', {}, "coloured"),
        ("greatspn", "", "", {"parameters.lamda": 1}, "did you mean 'lambda'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(read, name, old, new, changes, message):
    with pytest.raises(uq.StudyError, match=message):
        read(name, old, new, changes)


@pytest.mark.parametrize(
    "name", ["weld_inspection", "weld_shocks", "two_out_of_three", "bearing", "pipe", "greatspn"]
)
def test_written_pnml_reads_back_without_loss(read, tmp_path, name):
    study = (read(name) if name in FILES else shipped(name)).to_net()
    study.write_pnml(tmp_path / "out.pnml")
    rest = {
        key: value
        for key, value in study.to_dict().items()
        if key not in ("net", "transitions", "parameters")
    }
    assert uq.Study(net={"file": tmp_path / "out.pnml"}, **rest).replace({}) == study
    with pytest.raises(uq.StudyError, match="exists"):
        study.write_pnml(tmp_path / "out.pnml")


def test_a_pipe_definition_may_read_the_marking(tmp_path):
    (tmp_path / "net.xml").write_text(
        '<pnml><net id="n"><definition id="wear" name="wear" expression="0.1*#(up)"/>'
        '<place id="up"><initialMarking><value>Default,2</value></initialMarking></place><place id="down"/>'
        '<transition id="t"><timed><value>true</value></timed><toolspecific rateDefinition="wear"/></transition>'
        '<arc id="a" source="up" target="t"/><arc id="b" source="t" target="down"/></net></pnml>'
    )
    study = uq.Study(net={"file": tmp_path / "net.xml", "failed": "down >= 2"}, run={"horizon": 1})
    assert uq.run(study).summary["failure"]["mean"] == pytest.approx(0.0951626**2, rel=1e-5)
