"""Each tool's file is read as that tool means it."""

import json
from xml.etree import ElementTree

import numpy as np
import pytest
from cases import shipped

import mspm_uq as uq
from mspm_uq.expressions.parser import parse
from mspm_uq.formats.nets.foreign_expressions import Dialect
from mspm_uq.formats.networks.read import read_network

ARCS = '<arc id="a" source="up" target="t"/><arc id="b" source="t" target="down"/>'
UP = '<place id="up"><initialMarking><text>1</text></initialMarking></place>'


@pytest.fixture
def run(tmp_path):
    def run(text, horizon=1, parameters=None, **net):
        (tmp_path / "net").write_text(text)
        net = {"file": tmp_path / "net", "failed": "down > 0", **net}
        result = uq.run(uq.Study(net=net, parameters=parameters or {}, run={"horizon": horizon, "points": 2}))
        return result.summary["failure"]["mean"], " ".join(result.warnings)

    return run


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("N/2", 1), ("-N/2", -1), ("N/2.0", 1.5), ("x/2", 1.25), ("#up/2*x", 5), ("Fract[N, 2]", 1), ("Floor[x]/3", 0),
        ("Ceil[x] + Round[x]", 6), ("Mod[-7, N]", -1), ("Pow[2, N] - Pow[-1, 2]", 7), ("Max[N, x]/2", 1.5),
        ("If[#up > 4 && !(N == 2), 1, 2]", 1), ("when #up < 1 : 3; ever 4;", 4), ("N > 5 -> N > 9", 1),
        ("N > 1 <-> x > 9", 0), ("2 - (3 - 4)", 3), ("Tan[0] + Sqrt[4]", 2),
    ],
)  # fmt: skip
def test_greatspn_s_expressions(text, value):
    assert parse(Dialect({"N"}).translate(text, "")).evaluate({"N": 3, "x": 2.5, "up": 5}) == value


def test_pipe_s_expressions():
    dialect = Dialect(capacities={"up": 8}, place_names={"P0": "up"})
    assert (
        parse(dialect.translate("ceil(#(P0, Default) / 2) + cap(P0) / 16 + floor(#(up))", "")).evaluate(
            {"up": 5}
        )
        == 8.5
    )


def gspn(name="n", **keys):
    told = " ".join(f'{key}="{value}"' for key, value in keys.items())
    return f"""<gspn name="{name}"><nodes><constant name="lam" consttype="REAL" value="0.1"/><place name="up" marking="3"/><place name="down"/>
<transition name="t" type="EXP" {told}/></nodes><edges><arc tail="up" head="t" kind="INPUT"/><arc tail="t" head="down" kind="OUTPUT"/></edges></gspn>"""


@pytest.mark.parametrize(
    ("keys", "rate", "words"),
    [
        ({"delay": "lam"}, 0.3, ""),
        ({"delay": "lam", "nservers": 2}, 0.2, ""),
        ({"delay": "2*lam"}, 0.2, "one server"),
        ({"delay": "lam*#up"}, 0.3, ""),
        ({"delay": "#up/2"}, 1, "drops the remainder"),
    ],
)
def test_greatspn_s_servers(run, keys, rate, words):
    failure, warnings = run(f"<project>{gspn(**keys)}</project>")
    assert failure == pytest.approx(-np.expm1(-rate))
    assert words in warnings if words else not warnings


def test_one_net_of_several(run):
    project = f"<project>{gspn('draft', delay=2)}{gspn('final', delay=1)}</project>"
    assert run(project, name="final")[0] == pytest.approx(-np.expm1(-3))
    for keys, words in (({}, "net.name"), ({"name": "finl"}, "did you mean 'final'")):
        with pytest.raises(uq.StudyError, match=words):
            run(project, **keys)


def pm4py(law, parameters, name="t", weight=1):
    keys = {
        "distributionType": law,
        "distributionParameters": parameters,
        "priority": 0,
        "invisible": "false",
        "weight": weight,
    }
    inner = "".join(f'<property key="{key}">{value}</property>' for key, value in keys.items())
    return f'<transition id="{name}"><toolspecific tool="StochasticPetriNet" version="0.2">{inner}</toolspecific></transition>'


def page(*parts):
    return f'<pnml><net id="n"><page id="g">{UP}{"".join(parts)}</page></net></pnml>'


@pytest.mark.parametrize(
    ("law", "parameters", "dialect", "exact"),
    [
        ("UNIFORM", "10;30", None, 2 / 3),
        ("UNIFORM", "10;50", "prom", 1 / 2),
        ("EXPONENTIAL", "0.1", None, 1 - np.exp(-3)),
        ("LOGNORMAL", "0.5;0;30", None, 1 / 2),
        ("GAMMA", "1;0;10", None, 1 - np.exp(-3)),
    ],
)
def test_pm4py_s_laws(run, law, parameters, dialect, exact):
    failure, warnings = run(page('<place id="down"/>', pm4py(law, parameters), ARCS), 30, dialect=dialect)
    assert (failure, warnings) == (pytest.approx(exact, abs=4.5 * 0.5 / 1e5**0.5), "")


def test_pm4py_chooses_by_weight_before_time_runs(run):
    rival = pm4py("EXPONENTIAL", "100", "other", 3) + '<arc id="c" source="up" target="other"/>'
    assert run(page('<place id="down"/>', pm4py("EXPONENTIAL", "1"), ARCS, rival))[0] == pytest.approx(
        -np.expm1(-1) / 4
    )


TIMED = "<rate><value>0.1</value></rate><timed><value>true</value></timed>"


def test_pipe_s_rate_definition_and_storm_s_capacity(run):
    text = page(
        '<definition id="r0" name="lam" expression="0.1"/><place id="down"><capacity><value>Default,1</value></capacity></place>',
        f'<transition id="t">{TIMED}<toolspecific tool="PIPE" rateDefinition="r0"/></transition>{ARCS}',
    )
    assert run(text, parameters={"lam": 2})[0] == pytest.approx(-np.expm1(-2))
    assert run(text.replace("Default,1", "Default,0"))[0] == 0


def test_references_chain_in_any_order(run):
    references = '<referencePlace id="down" ref="b"/><referencePlace id="b" ref="c"/><place id="c"><name><text>down</text></name></place>'
    assert run(
        page(references, f'<transition id="t">{TIMED}</transition>', ARCS.replace('id="b"', 'id="z"'))
    )[0] == pytest.approx(-np.expm1(-0.1))


def test_an_export_has_only_what_the_iso_grammar_allows(tmp_path):
    changes = {"transitions.inspect.inhibitors": {"leak": 1}, "transitions.inspect.outputs.leak": 0}
    study = shipped("weld_inspection", changes)
    study.write_pnml(tmp_path / "out.pnml")
    allowed = {
        "pnml": {"net"}, "net": {"page", "toolspecific"}, "page": {"place", "transition", "arc"},
        "place": {"name", "initialMarking", "toolspecific"}, "transition": {"name", "toolspecific"},
        "arc": {"inscription", "toolspecific"}, "toolspecific": {"keys"},
    }  # fmt: skip
    for element in ElementTree.parse(tmp_path / "out.pnml").iter():
        tag = element.tag.rpartition("}")[2]
        assert {child.tag.rpartition("}")[2] for child in element} <= allowed.get(tag, {"text"})
        assert tag in ("text", "keys") or not (element.text or "").strip()
        assert tag != "inscription" or int(element[0].text) > 0
    assert (
        uq.Study(net={"file": tmp_path / "out.pnml"}, run=study.run).replace({}).transitions
        == study.transitions
    )


def test_an_export_of_format_1_still_opens(run):
    transition = f'<transition id="t"><toolspecific tool="mspm_uq" version="1">{json.dumps({"rate": 2})}</toolspecific></transition>'
    inhibitor = '<arc id="c" source="down" target="t"><type value="inhibitor"/></arc>'
    assert run(page('<place id="down"/>', transition, ARCS, inhibitor))[0] == pytest.approx(-np.expm1(-2))


@pytest.fixture
def network(tmp_path):
    def read(text, dialect=None):
        (tmp_path / "network").write_text(text)
        return read_network(tmp_path / "network", [], dialect)

    return read


def test_pyagrum_s_first_parent_runs_fastest(network):
    states = ['<state id="x"/>', '<state id="y"/>', '<state id="z"/>']
    text = f"""<smile><nodes><cpt id="a">{"".join(states)}<probabilities>0.2 0.3 0.5</probabilities></cpt>
<cpt id="b">{"".join(states[:2])}<probabilities>0.5 0.5</probabilities></cpt><cpt id="c">{"".join(states[:2])}<parents>a b</parents>
<probabilities>0.1 0.9 0.2 0.8 0.3 0.7 0.4 0.6 0.5 0.5 0.6 0.4</probabilities></cpt></nodes><extensions><genie app="aGrUM 3.3.1"/></extensions></smile>"""
    assert network(text)["c"]["table"]["y"] == {"x": [0.2, 0.8], "y": [0.5, 0.5]}
    assert network(text, "genie")["c"]["table"]["y"] == {"x": [0.3, 0.7], "y": [0.4, 0.6]}


def test_genie_s_strengths_list_the_states_strongest_first(network):
    table = network("""<smile><nodes><cpt id="a"><state id="x"/><state id="y"/><state id="z"/><probabilities>0.2 0.3 0.5</probabilities></cpt>
<noisymax id="c"><state id="bad"/><state id="good"/><parents>a</parents><strengths>1 2 0</strengths>
<parameters>0.9 0.1 0.4 0.6 0 1 0 1</parameters></noisymax></nodes></smile>""")["c"]["table"]
    assert [table[state][0] for state in "xyz"] == pytest.approx([0, 0.9, 0.4])


def test_pgmpy_s_names_with_spaces(network):
    nodes = network("""network n { } variable oil heat { type discrete [ 2 ] { very low, very high }; }
variable wear { type discrete [ 2 ] { no, yes }; } probability ( oil heat ) { table 0.5, 0.5 ; }
probability ( wear | oil heat ) { ( very low ) 0.9, 0.1; ( very high ) 0.2, 0.8; }""")
    assert nodes["wear"]["table"] == {"very low": [0.9, 0.1], "very high": [0.2, 0.8]}


def test_a_noisy_or_with_a_leak_in_bif(network):
    roots = "".join(f"variable {name} {{ type discrete [2] {{ no, yes }}; }}" for name in "abc")
    roots += "".join(f"probability ({name}) {{ table 0.5, 0.5; }}" for name in "ab")
    rows = "property function max; (no, no) 0.9, 0.1; (yes, no) 0.54, 0.46; (no, yes) 0.72, 0.28;"
    table = network(f"network n {{ }} {roots} probability (c | a, b) {{ {rows} }}")["c"]["table"]
    assert table["yes"]["yes"][0] == pytest.approx(0.9 * 0.6 * 0.8)
