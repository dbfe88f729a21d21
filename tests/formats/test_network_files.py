"""One small network in each format. Its table has no symmetry, so a cell in the wrong place shows."""

import itertools

import numpy as np
import pytest
from cases import chain

import mspm_uq as uq
from mspm_uq.formats.networks.read import read_network

TABLE = {
    "lo": {"x": [0.1, 0.9], "y": [0.2, 0.8], "zé": [0.3, 0.7]},
    "hi": {"x": [0.4, 0.6], "y": [0.55, 0.45], "zé": [1.0, 0.0]},
}
CELLS = "0.1 0.9 0.2 0.8 0.3 0.7 0.4 0.6 0.55 0.45 1 0"
BIF = """// a comment
network "small one" { property note "a; b"; }
variable a { type discrete [ 2 ] { lo, hi }; property position = (1, 2); }
variable b { type discrete[3] { x y "zé" }; }
variable c { /* two
states */ type discrete [ 2 ] { yes, no }; }
probability ( a ) { table 0.25, 0.75; }
probability ( b ) { table 0.5 0.25 0.25 ; }
probability ( c | a, b ) { %s }
"""
FILES = {
    "rows.bif": BIF
    % "(hi, y) 0.55, 0.45; (lo, x) 0.1, 0.9; (hi, x) 0.4, 0.6; default 1 0; (lo, y) 0.2, 0.8; (lo, zé) 0.3, 0.7;",
    "table.bif": BIF % "table 0.1 0.2 0.3 0.4 0.55 1 0.9 0.8 0.7 0.6 0.45 0;",
    "hugin.net": """net { node_size = (80 40); HR_Desc = "100% \\"sure\\"; {really}"; }
discrete node a { label = ""; position = (1 2); states = ("lo" "hi"); }
node b { states = ("x" "y" "zé"); } % a comment
node c { states = ("yes" "no"); }
potential (a) { data = ( 0.25 0.75 ); experience = 3; }
potential (b |) { data = ( 0.5 0.25 0.25 ); }
potential (c | a b) { data
  = ((( 0.1 0.9 ) % a=lo b=x
  (0.2 0.8) (0.3 0.7)) ((0.4 0.6) (0.55 0.45) (1 0))); }
""",
    "network.xmlbif": f"""<?xml version="1.0"?>
<!DOCTYPE BIF [ <!ELEMENT BIF ( NETWORK )*> ]>
<BIF VERSION="0.3"><NETWORK>
<VARIABLE TYPE="nature"><NAME>a</NAME><OUTCOME>lo</OUTCOME><OUTCOME>hi</OUTCOME></VARIABLE>
<VARIABLE><NAME>b</NAME><OUTCOME>x</OUTCOME><OUTCOME>y</OUTCOME><OUTCOME>zé</OUTCOME></VARIABLE>
<VARIABLE><NAME>c</NAME><OUTCOME>yes</OUTCOME><OUTCOME>no</OUTCOME></VARIABLE>
<DEFINITION><FOR>c</FOR><GIVEN>a</GIVEN><GIVEN>b</GIVEN><TABLE>{CELLS}</TABLE></DEFINITION>
<DEFINITION><FOR>a</FOR><TABLE>0.25 0.75</TABLE></DEFINITION>
<DEFINITION><FOR>b</FOR><TABLE>0.5 0.25 0.25</TABLE></DEFINITION>
</NETWORK></BIF>""",
    "genie.xdsl": f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<smile version="1.0" id="small"><nodes>
<cpt id="a"><state id="lo"/><state id="hi"/><probabilities>0.25 0.75</probabilities></cpt>
<cpt id="b"><state id="x"/><state id="y"/><state id="zé"/><probabilities>0.5 0.25 0.25</probabilities></cpt>
<cpt id="c"><state id="yes"/><state id="no"/><parents>a b</parents><probabilities>{CELLS}</probabilities></cpt>
</nodes><extensions><genie><node id="a"/></genie></extensions></smile>""",
}


@pytest.fixture
def read(tmp_path):
    def read(name, old="", new="", encoding="utf-8", newline="\n", cautions=None):
        assert old in FILES[name]
        (tmp_path / name).write_text(
            FILES[name].replace(old, new) if old else FILES[name], encoding, newline=newline
        )
        return read_network(tmp_path / name, [] if cautions is None else cautions)

    return read


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r"), ("cp1252", "\n")],
)
@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_network(read, name, encoding, newline):
    assert read(name, encoding=encoding, newline=newline) == {
        "a": {"states": ["lo", "hi"], "parents": [], "table": [0.25, 0.75]},
        "b": {"states": ["x", "y", "zé"], "parents": [], "table": [0.5, 0.25, 0.25]},
        "c": {"states": ["yes", "no"], "parents": ["a", "b"], "table": TABLE},
    }


def test_hugin_tables_are_normalised_with_a_warning(read):
    cautions = []
    assert read("hugin.net", "0.25 0.75", "10 30", cautions=cautions)["a"]["table"] == [0.25, 0.75]
    assert "node 'a' was normalised" in cautions[0]


def test_deterministic_and_noisy_max_nodes_are_expanded(read):
    causes = {
        "hi": [0.1, 0.2, 0.7],
        "lo": [0, 0, 1],
        "x": [0.5, 0.3, 0.2],
        "y": [0.05, 0.4, 0.55],
        "zé": [0, 0, 1],
        "leak": [0.01, 0.02, 0.97],
    }
    extra = f"""<deterministic id="d"><state id="p"/><state id="q"/><parents>b</parents><resultingstates>q p q</resultingstates></deterministic>
<noisymax id="n"><state id="bad"/><state id="fair"/><state id="good"/><parents>a b</parents><strengths>1 0 0 1 2</strengths>
<parameters>{" ".join(str(cell) for row in causes.values() for cell in row)}</parameters></noisymax></nodes>"""
    nodes = read("genie.xdsl", "</nodes>", extra)
    assert nodes["d"]["table"] == {"x": [0, 1], "y": [1, 0], "zé": [0, 1]}
    for a, b in itertools.product(["lo", "hi"], ["x", "y", "zé"]):
        exact = np.zeros(3)
        for i, j, k in itertools.product(range(3), repeat=3):
            exact[min(i, j, k)] += causes[a][i] * causes[b][j] * causes["leak"][k]
        np.testing.assert_allclose(nodes["n"]["table"][a][b], exact)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("rows.bif", "0.25, 0.75", "0.25, 0.7", "node 'a'.*sum to 0.95"),
        ("rows.bif", "default 1 0;", "", r"no probabilities for \(hi, zé\)"),
        ("rows.bif", "(hi, y)", "(hi, w)", "unknown state of 'b': 'w'"),
        ("rows.bif", "(hi, y)", "(hi, x)", "given twice"),
        ("rows.bif", "c | a, b", "c | a, e", "unknown node 'e'"),
        ("rows.bif", "probability ( a ) { table 0.25, 0.75; }", "", "node 'a'.*no probability table"),
        ("table.bif", "0.45 0;", "0.45;", "11 entries where.*12"),
        ("table.bif", "0.45 0;", "0.45 nan;", "'nan' in its table is no probability"),
        ("table.bif", "0.45 0; }", "", "line 10: expected.*end of the file"),
        ("hugin.net", "node c", "decision c", "node 'c'.*decision"),
        ("hugin.net", "node c", "utility c", "node 'c'.*utility"),
        ("hugin.net", "node c", "continuous node c", "node 'c'.*continuous"),
        ("hugin.net", "(1 0)", "(0 0)", "sum to 0, given a = 'hi', given b = 'zé'"),
        ("network.xmlbif", '"nature"', '"decision"', "node 'a'.*decision"),
        ("network.xmlbif", "<!ELEMENT BIF ( NETWORK )*>", '<!ENTITY e "text">', "entities"),
        ("network.xmlbif", "</BIF>", "", "not well-formed"),
        ("genie.xdsl", "</nodes>", '<utility id="cost"/></nodes>', "node 'cost'.*utility"),
        ("genie.xdsl", "</nodes>", '<noisyadder id="sum"/></nodes>', "node 'sum'.*noisyadder"),
    ],
)
def test_nothing_is_dropped_or_guessed(read, name, old, new, message):
    with pytest.raises(uq.StudyError, match=message):
        read(name, old, new)


def read_text_as(text, name, tmp_path):
    (tmp_path / name).write_text(text)
    return read_network(tmp_path / name, cautions := []), cautions


TWO_NODES = (
    "network n { }\nvariable a { type discrete [2] {y, n}; }\nvariable b { type discrete [2] {y, n}; }\n"
)
ROWS = {"y": [0.9, 0.1], "n": [0.2, 0.8]}


@pytest.mark.parametrize(
    "body",
    [
        "default .5 .5; property notes//plant ;\n(y) .9 .1; (n) .2 .8;",
        'property a 12" pipe {old} /* ;\n(y) .9 .1; property "a; b"; (n) .2 .8;',
        "table .9 .5 .1 .5; (n) .2 .8;",
    ],
)
def test_bif_is_read_by_its_specification(body, tmp_path):
    between = "This network has one variable, a, with a probability of its own.\n"
    text = (
        f"{TWO_NODES}{between}probability (a) {{ table .3 .7; }}\nprobability (b | a) {{ {body} }}\nThe end."
    )
    assert read_text_as(text, "n.bif", tmp_path)[0]["b"]["table"] == ROWS


def test_xmlbif_0_2_has_the_states_of_the_child_slowest(tmp_path):
    variables = "".join(
        f"<VARIABLE><NAME>{n}</NAME><VALUE>y</VALUE><VALUE>n</VALUE></VARIABLE>" for n in "ab"
    )
    tables = "<PROBABILITY><FOR>a</FOR><TABLE>.3 .7</TABLE></PROBABILITY>"
    tables += "<PROBABILITY><FOR>b</FOR><GIVEN>a</GIVEN><TABLE>.9 .2 .1 .8</TABLE></PROBABILITY>"
    assert (
        read_text_as(f"<BIF><NETWORK>{variables}{tables}</NETWORK></BIF>", "n.xml", tmp_path)[0]["b"]["table"]
        == ROWS
    )


def test_a_hugin_table_beside_an_expression_is_read_only_if_it_is_meant(tmp_path):
    text = 'net { }\nnode a { states = ("y" "n"); }\n'
    text += "potential (a) { model_nodes = (); model_data = (Distribution (1, 3)); data = (0.5 0.5); }"
    (tmp_path / "n.net").write_text(text)
    network = {"file": tmp_path / "n.net", "values": {"a": {"y": 1, "n": 0}}}
    study = chain({"rate": "a"}, network=network)
    with pytest.raises(uq.StudyError, match="both an expression and a table.*run.as_written"):
        study.replace({})
    assert study.replace({"run.as_written": ["network.file"]}).network.nodes["a"].table == [0.5, 0.5]


def test_learning_does_not_depend_on_the_units_of_a_column():
    rng = np.random.default_rng(1)
    pressure, acid = rng.normal(15, 0.3, 300), rng.normal(7, 0.2, 300)
    loss = 0.5 * pressure - 2 * acid + rng.normal(0, 0.1, 300)

    def failure(scale, **keys):
        values = {"Pressure": pressure * scale, "pH": acid, "loss": loss}
        study = uq.Study(
            network={"learn": {"values": values, **keys}},
            model={"states": ["up", "down"], "failed": "down"},
            transitions={"fail": {"from": "up", "to": "down", "rate": "exp(loss)"}},
            run={"horizon": 1},
        )
        return uq.run(study).summary["failure"]["mean"]

    edges = [["pressure", "loss"], ["ph", "loss"]]
    assert failure(1e6, edges=edges) == pytest.approx(failure(1, edges=edges), rel=1e-9)
    assert failure(1e6) == pytest.approx(failure(1), rel=1e-9)
