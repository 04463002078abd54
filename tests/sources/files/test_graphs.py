"""The formats that describe a graph. NetworkX writes the files where it can."""

import io
import json
import random

import networkx as nx
import pytest

from tests.sources.files.reading import read_back, refusal


def graph():
    draw, made = random.Random(1), nx.MultiDiGraph()
    for weight in range(40):
        made.add_edge(*draw.choices(["Zoë", "007", "7", "a&b", "New York", "<x>"], k=2), weight=weight + 0.5)
    return made


def written(write, made):
    write(made, buffer := io.BytesIO())
    return buffer.getvalue()


WRITERS = {
    "graphml": lambda made: written(nx.write_graphml, made),
    "latin-1 graphml": lambda made: written(lambda *a: nx.write_graphml(*a, "latin-1", False), made),
    "gexf": lambda made: written(nx.write_gexf, made),
    "gml": lambda made: written(nx.write_gml, made),
    "pajek": lambda made: written(nx.write_pajek, made),
    "node-link": lambda made: json.dumps(nx.node_link_data(made), indent=1),
}


@pytest.mark.parametrize("name", WRITERS)
def test_what_networkx_writes_comes_back(tmp_path, monkeypatch, name):
    monkeypatch.setattr("ivm.sources.files.inputs.CHUNK_BYTES", 97)
    monkeypatch.setattr("ivm.sources.files.graphs.edges._BATCH_EDGES", 8)
    result = read_back(tmp_path, content := WRITERS[name](graph()))
    wanted = ["source", "target", "weight"] if name == "node-link" else ["src", "dst", "weight"]
    u, v, weight = map(result.names.index, wanted)
    assert sorted((row[u], row[v], float(row[weight])) for row in result.rows) == sorted(
        graph().edges(data="weight")
    )
    assert result.notes == []
    if name != "pajek":  # it has no end
        assert "truncated" in refusal(tmp_path, content[:-3])


EDGE = '<edge source="a" target="b"><data key="k">{}</data></edge>'
GRAPHML = (
    '<graphml><key id="k" for="edge" attr.name="n" attr.type="int"><default>5</default></key>{}</graphml>'
)


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("graph { a -- b -- c; c -- a }", "a b, b c, c a"),
        ('/* x\n*/ strict digraph "G" {\n"a"+"x":p:n -> {b; c}\nax -> b // again\n}', "ax b, ax c"),
        ("strict graph { a -- b; b -- a }", "a b"),
        (
            "digraph { rankdir=LR; node [x=<<b>y</b>>]; subgraph s { a->b } -> 1.5; a, b -> é }",
            "a b, a 1.5, b 1.5, a é, b é",
        ),
        (
            'digraph { edge [w=1]; { edge [w=2]; a -> b } "node" -> "q\\"" ; c -> d [w=3] }',
            'a b 2, node q" 1, c d 3',
        ),
        (
            'Creator "me"\ngraph\n[ node [ id 1 ] node [ id 2 ] ' + "edge [ source 1 target 2 ] " * 2 + "]",
            "1 2, 1 2",
        ),
        (
            'graph [ node [ id 1 label "x" ] node [ id 2 label "x" ] edge [ source 1 target 2 g [ w 1 ] ] ]',
            "1 2",
        ),
        ("*Vertices 3\n*Arcs\n1 2\n*Edges\n2 3\n*Arcslist\n3 1 2\n", "1 2, 2 3, 3 1, 3 2"),
        ('% two sides\n*Vertices 3 1\n1 "a"\n*Matrix\n0 4\n*Partition p\n*Vertices 3\n1\n2\n2\n', "a 3 4"),
        (GRAPHML.format(f'<graph><edge source="c" target="a"/>{EDGE.format(6)}</graph>'), "c a 5, a b 6"),
        ("% square\n4 4\n2 4\n1 3\n2 4\n1 3\n", "1 2, 1 4, 2 1, 2 3, 3 2, 3 4, 4 1, 4 3"),
        ("4 2 11\n9 2 7\n9 1 7 4 8\n9\n9 2 8\n", "1 2 7, 2 1 7, 2 4 8, 4 2 8"),
        ("4 2\n2\n1 4\n\n2\n", "1 2, 2 1, 2 4, 4 2"),
        ("a b {'x': 1, 'y': 2}\nb c {}\n", "a b {'x': 1, 'y': 2}, b c {}"),
    ],
)
def test_small_graphs(tmp_path, text, edges):
    assert ", ".join(" ".join(map(str, row)) for row in read_back(tmp_path, text).rows) == edges


@pytest.mark.parametrize(
    ("format", "text", "edges"),
    [
        ("adjacency", "# by hand\na b c\nb\nc a\n", "a b, a c, c a"),
        ("adjacency", "1: 2, 3\n2:\n3\t1 2\n", "1 2, 1 3, 3 1, 3 2"),
        (
            "adjacency",
            'New York: Rome, "Paris, TX"\nRome,Oslo,,\n',
            "New York Rome, New York Paris, TX, Rome Oslo",
        ),
        ("sif", "a b\tpp\tc\td\ne\n", "a b c pp, a b d pp"),
        ("matrix", "0 1\n2.5 0\n", "1 2 1, 2 1 2.5"),
        ("matrix", ",x,y\na,0,1\nb,1,0\nc,0,0\n", "a y 1, b x 1"),
        ("matrix", "id;a;b\na;0;1\nb;;0\n", "a b 1"),
        ("metis", "2 1\n2\n1\n", "1 2, 2 1"),
        ("table", "3 3\n2 3\n1 3\n1 2\n", "3 3, 2 3, 1 3, 1 2"),
    ],
)
def test_formats_that_have_to_be_named(tmp_path, format, text, edges):
    assert ", ".join(map(" ".join, read_back(tmp_path, text, input_format=format).rows)) == edges


@pytest.mark.parametrize(
    ("format", "text", "message"),
    [
        (None, "digraph {\na -> b\nc -> }", "line 3: expected a name, but found '}'"),
        (None, "digraph { a -> b", "the file is truncated"),
        (None, 'digraph {\na -> "b\n}', "line 2: cannot read '\"b'"),
        (None, "graph { a } graph { b }", "more follows the graph"),
        (None, "graph " + "{" * 900, "nested deeper"),
        (None, "graph [ " + "a [ " * 900, "nested deeper"),
        (None, "<gexf>" + "<a>" * 900, "nested deeper"),
        (
            None,
            "graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]",
            "line 2: the edge's target '2' is no node's id",
        ),
        (None, "*Vertices 2\n*Arcs\n1 3\n", "line 3: vertex '3' is not a number from 1 to 2"),
        (None, "*Vertices 2\n*Matrix\n0 1\n", "truncated after 1"),
        (None, '<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "declares an entity"),
        (None, "<?xml version='1.0'?><svg/>", "not GraphML or GEXF"),
        (None, GRAPHML.format("<graph/><graph/>"), "a second graph"),
        (None, GRAPHML.format("<graph><hyperedge/></graph>"), "a hyperedge"),
        (None, GRAPHML.format('<graph><edge source="a"/></graph>'), "lacks its source or its target"),
        (None, GRAPHML.format(f"<graph>{EDGE.format(1.5)}</graph>"), "'1.5' is not an integer"),
        (
            None,
            '<gexf><graph><edges count="2"><edge source="a" target="b"/></edges></graph></gexf>',
            "2 edges are declared",
        ),
        ("metis", "3 3\n2 3\n1 3\n", "line 1: 3 edges are declared"),
        ("metis", "2 1\n2\n3\n", "line 3: vertex '3' is not a number from 1 to 2"),
        ("matrix", "0 1 1\n1 0 1\n", "not square"),
        ("adjacency", "a\tb,c\n", "say which with --delimiter"),
        ("sif", "a b\n", "line 1: expected a vertex, a kind"),
        ("graphml", "a b\n", "there is no input format 'graphml'"),
    ],
)
def test_refusals(tmp_path, format, text, message):
    assert message in refusal(tmp_path, text, input_format=format)


def test_a_large_metis_file_is_told_by_its_beginning(tmp_path, monkeypatch):
    monkeypatch.setattr("ivm.sources.files.inputs.CHUNK_BYTES", 1000)
    monkeypatch.setattr("ivm.sources.files.text._BEGINNING_BYTES", 8)
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(40, 40), 1)
    text = f"{len(grid)} {grid.size()}\n" + "".join(" ".join(map(str, grid[v])) + "\n" for v in grid)
    assert {(int(u), int(v)) for u, v in read_back(tmp_path, text).rows} == set(grid.to_directed().edges)


def test_an_undirected_graph_is_told_where_directions_matter(tmp_path):
    assert "read once" in read_back(tmp_path, "graph { a -- b }").notes[0]
    assert read_back(tmp_path, "graph { a -- b }", mirror=False).notes == []
