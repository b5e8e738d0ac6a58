"""Files that are told apart by their content. All samples are synthetic."""

import re
import shlex

import networkx as nx
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxnet as jn
from jaxnet._files import sheet
from tests.test_files import VARIANTS, assert_triangle, read

# The samples have spare columns and lone roots.
pytestmark = pytest.mark.filterwarnings("ignore:.*(Not used|no neurite leaves)")

FORK = "1 1 0 0 0 1 -1\n2 3 3 0 0 1 1\n3 3 3 4 0 1 2\n4 3 8 0 0 1 2\n"
LINKS = "LINK,A,B,len\n0,1,2,6\n1,2,3,4\n2,3,1,5\n"


def edges(net):
    return [(net.names[u], net.names[v]) for u, v in zip(net.source, net.target, strict=True)]


@pytest.mark.parametrize(
    ("content", "lengths", "trees"),
    [
        ("1 1 0 0 0 1 -1\n2 3 3 0 0 1 1\n3 1 100 0 0 1 -1\n4 3 104 0 0 1 3\n", [3, 4], 2),
        ("1 0 0 0 0 1 -1\n2 0 3 0 0 1 1\n3 0 0 9 0 1 -1\n4 0 4 9 0 1 3\n", [3, 4], 2),
        ("1 1 0 0 0 5 -1\n2 1 10 0 0 5 1\n3 1 20 0 0 5 2\n4 3 23 0 0 1 3\n5 3 -4 0 0 1 1\n", [3, 4], 1),
        (FORK + "5 2 20 0 0 1 -1\n6 2 26 0 0 1 5\n", [3, 4, 5, 6], 2),
        (FORK.replace(" 3 3 4", " 1 3 4"), [3, 4, 5], 1),
        (re.sub(r"(?m)^(\d) 3", r"\1 1", FORK), [3, 4, 5], 1),
        (re.sub(r"(?m)^(\d) \d (.*) ", r"\1\t0\t\2\t", FORK), [3, 4, 5], 1),
        ("id,type,x,y,z,r,parent\n" + FORK.replace(" ", ","), [3, 4, 5], 1),
    ],
    ids=["two cells", "no soma", "long soma", "loose axon", "stray", "all soma", "tabs", "header"],
)
@pytest.mark.parametrize("name", ["cell.swc", "cell.txt"])
def test_neurons(tmp_path, content, lengths, trees, name):
    net = read(tmp_path, content, name)
    assert net.length.tolist() == lengths
    assert net.n_junctions == len(lengths) + trees


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 10**6))
def test_a_forest_keeps_the_length_of_its_neurites(tmp_path, seed):
    rng = np.random.default_rng(seed)
    places, parents = rng.normal(0, 9, (20, 3)), [-1, 0, 1, 1, *(rng.integers(-1, k) for k in range(4, 20))]
    rows = [
        f"{k + 1} {1 if k < 3 else 3} {' '.join(map(str, places[k]))} 1 {parents[k] + 1 or -1}\n"
        for k in rng.permutation(20)
    ]
    expected = sum(np.linalg.norm(places[k] - places[parents[k]]) for k in range(3, 20) if parents[k] >= 0)
    assert read(tmp_path, "".join(rows), "a.swc").length.sum() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,0\n0,0,1\n1,0,0\n", "matrix"),
        (",a,b,c\na,0,2,0\nb,0,0,1\nc,1,0,0\n", "matrix"),
        ("0,1,2\n0,1,0\n0,0,1\n1,0,0\n", "matrix"),
        ("node1,node2,node3\n0,1,0\n0,0,1\n1,0,0\n", "matrix"),
        ("0 1 2\n1 2\n2 0\n", "adjacency list"),
        ("0 1 2\n1 2 3\n2 3 0\n3 0 1\n", "adjacency list"),
        ("a: b\nb: a\n", "adjacency list"),
        ("a -> b\nb -> c\nc -> a\n", "--source 1 --target 3"),
        ("% report fiber:point\n 1 +0.0 +0.0\n 1 +0.5 +0.0\n", "Cytosim"),
        ("1 0.25 0.5\n1 0.75 0.5\n", "coordinate"),
        ("id,x,y\n1,10,10\n1,20,10\n", "read_filaments"),
        ("%%MatrixMarket matrix coordinate\n3 3 2\n1 2 1\n2 3 1\n", "Matrix Market"),
        ("first_end,other_end\nj1,j2\nj2,j1\n", "--source"),
        ('source,target\na,"b\nb,c\nc,a\n', "quotation mark"),
        ("source,target\n1,2\n2,NaN\n", "line 3.*both its ends"),
        ("source,target\na,#REF!\n", "line 2.*both its ends"),
    ],
)
def test_other_tables_never_pass_as_edge_lists(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "content",
    [
        "0 1\n1 0\n",
        "0 1 2.5\n1 2 1\n2 0 3\n",
        "# a small graph\n0 1 1\n1 2 1\n2 3 1\n3 0 1\n",
        "0 1 2\n1 2 3\n2 3 1\n3 4 2\n4 0 7\n",
        "a b\nc d\nd c\n",
        "j7,j8\nj1,j2\nj2,j1\n",
        'a b\nb c\n# was "c d\nc a\nc b\n',
        "1\t2\n2 3\n3\t1 # closes the ring\n",
    ],
)
def test_true_edge_lists_need_no_header(tmp_path, content):
    lines = [re.split(r"[\s,]", line) for line in content.splitlines() if line[0] != "#"]
    assert [(str(u), str(v)) for u, v in edges(read(tmp_path, content))] == [(u, v) for u, v, *_ in lines]


@pytest.mark.parametrize("content", ["#" + LINKS, "von,nach\n1,2\n2,3\n3,1\n"])
def test_the_remedy_in_a_message_leads_to_the_right_network(tmp_path, content):
    with pytest.raises(ValueError, match="--source") as refusal:
        read(tmp_path, content)
    source, target = shlex.split(
        " ".join(re.search(r"--source (\S+) --target (\S+)\.", str(refusal.value)).groups())
    )
    assert edges(read(tmp_path, content, source=source, target=target)) == [(1, 2), (2, 3), (3, 1)]


@pytest.mark.parametrize("ends", [("A", "b"), (2, 3)])
def test_ends_by_name_or_number(tmp_path, ends):
    net = read(tmp_path, LINKS, length="len", source=ends[0], target=ends[1])
    assert (edges(net), net.length.tolist()) == ([(1, 2), (2, 3), (3, 1)], [6, 4, 5])


@pytest.mark.parametrize(
    "content",
    [
        '<graphml><graph edgedefault="directed"><node id="a"/><node id="b"/><node id="c"/>'
        '<edge source="a" target="b"/><edge source="b" target="c"/>'
        '<edge source="c" target="a" directed="false"/></graph></graphml>',
        "Source,Target,Type\na,b,Directed\nb,c,Directed\nc,a,Undirected\n",
    ],
)
def test_declared_directions_are_kept(tmp_path, content):
    assert edges(read(tmp_path, content, orient="both")) == [("a", "b"), ("b", "c"), ("c", "a"), ("a", "c")]
    for seed in range(5):
        assert edges(read(tmp_path, content, orient="random", seed=seed))[:2] == [("a", "b"), ("b", "c")]
    with pytest.warns(UserWarning, match="changes none"):
        net = read(tmp_path, content.replace("false", "true").replace("Undir", "Dir"), orient="both")
    assert net.n_segments == 3


def test_graphml_with_whole_and_fractional_lengths(tmp_path):
    nx.write_graphml(nx.DiGraph([("a", "b", {"length": 1}), ("b", "a", {"length": 2.5})]), tmp_path / "a.xml")
    assert jn.read_network(tmp_path / "a.xml", length="length").length.tolist() == [1, 2.5]


@pytest.mark.parametrize(
    "content",
    [
        ",node-id-src,node-id-dst,branch-distance,coord-src-0,coord-src-1,coord-dst-0,coord-dst-1\n"
        "0,0,5,5.0,0,5,5,5\n1,3,5,2.0,5,3,5,5\n2,5,9,4.0,5,5,5,9\n",
        "Skeleton ID,Branch length,V1 x,V1 y,V1 z,V2 x,V2 y,V2 z\n"
        "1,5.000,5,0,0,5,5,0\n1,2.000,3,5,0,5,5,0\n1,4.000,5,5,0,9,5,0\n",
    ],
    ids=["skan", "Fiji"],
)
def test_skeletons_have_lengths_and_positions_but_no_directions(tmp_path, content):
    with pytest.raises(ValueError, match="undirected"):
        read(tmp_path, content)
    net = read(tmp_path, content, orient="forward")
    assert (net.n_junctions, net.length.tolist()) == (4, [5, 2, 4])
    assert net.positions[net.source].tolist() == [[5, 0], [3, 5], [5, 5]]


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_route_for_large_tables_reads_the_same(tmp_path, monkeypatch, variant):
    monkeypatch.setattr(sheet, "LARGE", 0)
    assert_triangle(read(tmp_path, VARIANTS[variant], length="length"))


@pytest.mark.parametrize(
    ("last", "outcome"),
    [
        ("007,7,1", "007"),
        ("# end\n8,9,1", 8),
        ("x,7,1", "x"),
        ("8,9,-1", "line 40002"),
        ("8,,1", "line 40002"),
    ],
)
def test_a_surprise_at_the_end_of_a_large_table(tmp_path, last, outcome):
    content = "source,target,l\n" + "".join(f"{k},{k + 1},1e-05\n" for k in range(40_000)) + last
    if str(outcome).startswith("line"):
        with pytest.raises(ValueError, match=outcome):
            read(tmp_path, content, length="l")
    else:
        net = read(tmp_path, content, length="l")
        assert (net.n_segments, net.names[net.source[-1]], net.length[0]) == (40_001, outcome, 1e-5)


def test_a_total_below_a_skeleton_s_branches_is_no_branch(tmp_path):
    (tmp_path / "a.csv").write_text("Skeleton ID,V1 x,V1 y,V2 x,V2 y\n1,0,0,3,4\n1,3,4,3,8\nTotal,3,4,6,12\n")
    with pytest.raises(ValueError, match="'Total' is not a number"):
        jn.read_network(tmp_path / "a.csv", orient="forward")
