"""Networks from traced lines, against plain geometry. All samples are synthetic."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnet as jn
from jaxnet._network import contacts
from tests.support import CROSS

build = jn.Network.from_filaments


def lengths(net):
    """Of the segments of each filament."""
    return [
        pytest.approx(np.asarray(net.length)[net.filament == k].tolist(), abs=1e-6)
        for k in range(net.filament.max() + 1)
    ]


def links(net):
    return int((net.filament < 0).sum())


@given(st.integers(0, 10**6))
def test_every_crossing_is_found_and_no_length_is_lost(seed):
    lines = np.random.default_rng(seed).normal(size=(4, 5, 2)).cumsum(1)
    pieces = [(k, j, line[j], line[j + 1] - line[j]) for k, line in enumerate(lines) for j in range(4)]
    crossings = 0
    for (k, j, p, u), (m, i, q, v) in itertools.combinations(pieces, 2):
        s, t = np.linalg.solve(np.c_[u, -v], q - p)
        crossings += (k != m or i > j + 1) and 0 < s < 1 and 0 < t < 1
    net = build(lines)
    assert links(net) == 4 * crossings
    expected = np.linalg.norm(np.diff(lines, axis=1), axis=2).sum(1)
    np.testing.assert_allclose(np.bincount(net.filament + 1, net.length)[1:], expected)
    for k in np.flatnonzero(net.filament >= 0):
        assert np.linalg.norm(np.diff(net.path(k), axis=0), axis=1).sum() == pytest.approx(
            float(net.length[k])
        )


@pytest.mark.parametrize(
    ("lines", "reach", "expected", "count"),
    [
        (CROSS, 0, [[1, 3], [1, 2]], 4),
        ([[(0, 0), (1, 0), (4, 0)], [(1, -1), (1, 0), (1, 0), (1, 2)]], 0, [[1, 3], [1, 2]], 4),
        ([[(0, 0), (4, 0)], [(1, -1), (1, 0)]], 0, [[1, 3], [1]], 2),
        ([[(0, 0), (4, 0)], [(1, 0.1), (1, 2)]], 0.2, [[1, 3], [1.9]], 2),
        ([[(0, 0, 0), (4, 0, 0)], [(1, -1, 0.3), (1, 2, 0.3)]], 0.2, [[4], [3]], 0),
        ([[(0, 0, 0), (4, 0, 0)], [(1, -1, 0.3), (1, 2, 0.3)]], 0.4, [[1, 3], [1, 2]], 4),
        ([*CROSS, [(-2, -4), (4, 4)]], 0, [[1, 3], [1, 2], [5, 5]], 9),
        ([[(0, 0), (3, 0)], [(0, 0), (0, 2)], [(0, 0), (-1, 0)]], 0.5, [[3], [2], [1]], 0),
    ],
    ids=["cross", "at points", "ends on", "begins near", "above", "within reach", "three", "aster"],
)
def test_meetings(lines, reach, expected, count):
    net = build(lines, reach)
    assert (lengths(net), links(net)) == (expected, count)


def test_a_bundle_meets_once_where_it_is_nearest():
    x = np.linspace(0, 10, 201)
    net = build([np.c_[x, 0 * x], np.c_[x, 0.1 + 0.001 * (x - 3) ** 2]], 0.3)
    assert (lengths(net)[0], links(net)) == ([3, 7], 4)


def test_polarity_and_the_shared_junction():
    assert lengths(build(CROSS, polarity=[(4.5, 0), (1, 2.5)])) == [[3, 1], [2, 1]]
    first = {build(CROSS, polarity="random", seed=seed).path(0)[0, 0] for seed in range(9)}
    assert first == {0, 4}
    shared = build(CROSS, shared=True)
    assert (shared.n_junctions, shared.n_segments, np.bincount(shared.source).max()) == (5, 4, 2)


def test_all_survives_networkx_and_graphml(tmp_path):
    net = build(CROSS).crossed(0.3, 0.1, 2).opened(0.2, 0.4)
    nx.write_graphml(net.to_networkx(), tmp_path / "a.graphml")
    back = jn.Network.from_networkx(nx.read_graphml(tmp_path / "a.graphml"))
    assert back.filament.tolist() == net.filament.tolist()
    np.testing.assert_array_equal(back.path(1), [(1, 0), (4, 0)])
    with pytest.warns(UserWarning, match="sets all three rates anew"):
        np.testing.assert_allclose(back.crossed(0.5).routing[4:], 0.5)
    np.testing.assert_allclose(*(jn.solve(n, jn.TASEP()).segment_current for n in (net, back)))
    with pytest.raises(ValueError, match="from_networkx"):
        jn.read_network(tmp_path / "a.graphml")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build([CROSS[0], [(1, 1)]]), "Filament 1 has 1 point"),
        (lambda: build([CROSS[0], [(1, 1), (1, 1)]]), "Filament 1 has no length"),
        (lambda: build([[(0, 0), (1, np.nan)]]), "Point 1 of filament 0 has a NaN"),
        (lambda: build(CROSS[0]), "list of such arrays"),
        (lambda: build(CROSS, -1), "`reach` must be"),
        (lambda: build(CROSS, polarity="up"), "`polarity` must be"),
        (lambda: build(np.random.default_rng(0).random((3000, 10, 2)), 5), "Lower `reach`"),
        (lambda: build(CROSS).crossed(0.7, 0.4), "sum to 1.1"),
        (lambda: build(CROSS).crossed(pause=0), "`pause` must be"),
        (lambda: build(CROSS, shared=True).crossed(0.1), "without `shared`"),
        (lambda: build(CROSS).replace(length=np.ones(8)), "link has no length"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_many_crossings_are_refused(monkeypatch):
    monkeypatch.setattr(contacts, "MAX_CROSSINGS", 0)
    with pytest.raises(ValueError, match="the limit is 0"):
        build(CROSS)


AMIRA = """# AmiraMesh 3D ASCII 3.0
define VERTEX 4
define EDGE 2
define POINT 5
Parameters { Units { Coordinates "Å" } }
VERTEX { float[3] VertexCoordinates } @1
EDGE { int[2] EdgeConnectivity } @2
EDGE { int NumEdgePoints } @3
POINT { float[3] EdgePointCoordinates } @4
@1\n0 0 0\n3 4 0\n3 4 2\n3 4 9\n@2\n0 1\n1 2\n@3\n3\n2\n@4\n0 0 0\n3 0 0\n3 4 0\n3 4 0\n3 4 2\n"""
CYTOSIM = "% frame {0}\n% report fiber:point\n% identity posX posY curvature\n% fiber f1:0001 0.5\n"
CYTOSIM += " 1 +0.0 +0.0 0.7\n 1 +{0}.0 +0.0 0.1\n% end\n"
SOAX = (
    "image\tcell.tif\nintensity-scaling\t0\n\ns p x y z fg_int bg_int\n#1\n0 0 0 5 0 90 10\n0 1 9 5 0 90 10\n"
)
SOAX += "#1\n1 0 5 0 0 90 10\n1 1 5 5 0 90 10\n[5, 5, 0]\n"
TABLE = "IDs,X [A],Y [A],Z [A]\n0.0,10.5,10,5\n0.0,30.5,10,5\n1.0,15.5,0,5\n1.0,15.5,20,5\n"


def read(tmp_path, content, encoding="utf-8", **options):
    (tmp_path / "traces.txt").write_bytes(content.encode(encoding))
    return jn.read_filaments(tmp_path / "traces.txt", **options)


def test_amira_joins_edges_that_continue_and_knows_its_poles(tmp_path):
    with pytest.warns(UserWarning, match="1 lone vertices"):
        net = read(tmp_path, AMIRA, "latin-1")
    assert (lengths(net), net.unit) == ([[9]], "Å")
    assert read(tmp_path, AMIRA, polarity="poles").path(0)[0].tolist() == [3, 4, 2]
    with pytest.raises(ValueError, match="binary Amira"):
        read(tmp_path, AMIRA.replace("3D ASCII", "BINARY-LITTLE-ENDIAN") + "\0\1")


def test_films_ask_for_a_frame_and_snakes_for_a_polarity(tmp_path):
    film = CYTOSIM.format(3) + CYTOSIM.format(7)
    with pytest.raises(ValueError, match="2 frames, from 3 to 7"):
        read(tmp_path, film)
    assert lengths(read(tmp_path, film, frame=7)) == [[7]]
    with pytest.raises(ValueError, match="Give `polarity`"):
        read(tmp_path, SOAX)
    assert lengths(read(tmp_path, SOAX, polarity="listed")) == [[5, 4], [5]]
    later = "$frame 0\n#0\n7 0 0 0 0 9\n7 1 3 0 0 9\n7 2 3 4 0 9\n$frame 1\nTracks\n0 7\n"
    assert lengths(read(tmp_path, SOAX + later, polarity="listed", frame=1)) == [[12]]


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (TABLE, "utf-8"),
        ("Cell 3\n\n" + TABLE.replace(",", ";").replace(".", ",").replace("[A]", "(Å)"), "cp1252"),
        (TABLE.replace(",", "\t").lower().replace("ids", "Filament ID"), "utf-16"),
        ("Point,Fiber,x_A,y_A\n2,a,30.5,10\n1,b,15.5,0\n1,a,10.5,10\n2,b,15.5,20\n", "utf-8"),
    ],
)
def test_tables_of_points(tmp_path, content, encoding):
    net = read(tmp_path, content, encoding, polarity="listed")
    assert (lengths(net), net.unit) == ([[5, 15], [10, 10]], "Å")
