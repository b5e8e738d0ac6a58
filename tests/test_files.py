"""Files as people save them. All samples are synthetic."""

import gzip
import re
import zipfile

import networkx as nx
import numpy as np
import openpyxl
import pytest

import jaxnet as jn
from jaxnet._files import text
from jaxnet._files.measurements import Measurements
from jaxnet._files.sheet import Sheet
from jaxnet._files.writing import write_table

# The samples have spare columns and lone roots.
pytestmark = pytest.mark.filterwarnings("ignore:.*(Not used|no neurite leaves)")

CLEAN = "source,target,length,weight\nµ,b,1.5,9\nb,c,2.25,9\nc,µ,1200.5,9\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "thousands": SEMICOLONS.replace("1200", "1.200").encode(),
    "separator hint": ("sep=;\n" + SEMICOLONS).encode(),
    "blanks": CLEAN.replace(",", "  ").encode(),
    "title and empty rows": ("Cell 3, day 2\n\n" + CLEAN.replace("\nb", "\n,,,\nb")).encode(),
    "spelling": CLEAN.replace("source,target,length", " From Node ,TO_NODE,Length (µm)").encode(),
    "header in a comment": ("# made by hand\n# " + CLEAN).encode(),
}


def read(tmp_path, content, name="net.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return jn.read_network(tmp_path / name, **options)


def assert_triangle(net):
    assert net.names == ("µ", "b", "c")
    assert (net.source.tolist(), net.target.tolist()) == ([0, 1, 2], [1, 2, 0])
    assert net.length.tolist() == [1.5, 2.25, 1200.5]
    assert net.routing.tolist() == [1, 1, 1]


@pytest.mark.parametrize("variant", VARIANTS)
def test_tables(tmp_path, variant):
    assert_triangle(read(tmp_path, VARIANTS[variant], length="length"))


def test_other_formats(tmp_path):
    assert_triangle(read(tmp_path, gzip.compress(CLEAN.encode()), "net.CSV.gz", length="length"))
    graph = nx.DiGraph(
        [("µ", "b", {"length": 1.5}), ("b", "c", {"length": 2.25}), ("c", "µ", {"length": 1200.5})]
    )
    for name, write in [
        ("a.graphml", nx.write_graphml),
        ("a.gml", nx.write_gml),
        ("a.edgelist", nx.write_edgelist),
    ]:
        write(graph, tmp_path / name)
        assert_triangle(jn.read_network(tmp_path / name, length="length"))
    book = openpyxl.Workbook()
    for row in [["Cell 3"], [], ["Source", "Target", "Length"], *graph.edges(data="length")]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_triangle(jn.read_network(tmp_path / "a.xlsx", length="length"))


def test_gml_with_repeated_edges_and_positions(tmp_path):
    nodes = "".join(f'node [ id {k} label "n{k}" graphics [ x {k}.5 y 2 ] ]\n' for k in (0, 1))
    net = read(
        tmp_path, f'Creator "x"\ngraph [ directed 1\n{nodes}{"edge [ source 1 target 0 ]" * 2} ]', "a.gml"
    )
    assert net.source.tolist() == [1, 1]
    assert net.positions.tolist() == [[0.5, 2], [1.5, 2]]


def test_orientation(tmp_path):
    nx.write_graphml(nx.path_graph(30), tmp_path / "a.graphml")
    with pytest.raises(ValueError, match="--orient"):
        jn.read_network(tmp_path / "a.graphml")
    assert jn.read_network(tmp_path / "a.graphml", orient="both").n_segments == 58
    first, again, other = (
        jn.read_network(tmp_path / "a.graphml", orient="random", seed=s).source for s in (1, 1, 2)
    )
    assert first.tolist() == again.tolist() != other.tolist()


def test_neuron_points_away_from_the_soma_with_path_lengths(tmp_path):
    # The file's root is a tip, and the soma has two points.
    swc = "# synthetic\n1 2 0 -2 0 1 -1\n2 1 0 0 0 5 1\n3 1 1 0 0 5 2\n"
    swc += "4 3 3 4 0 1 3\n5 3 3 4 12 1 4\n6 3 4 4 12 1 5\n7 3 3 6 12 1 5\n"
    graph = read(tmp_path, swc, "cell.swc").to_networkx()
    assert sorted(graph.edges(data="length")) == [
        ("5", "6", 1),
        ("5", "7", 2),
        ("soma", "1", 2),
        ("soma", "5", pytest.approx(12 + np.hypot(2, 4))),
    ]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("source;target;l\na;b;1,234\n", {"length": "l"}, "line 2.*--decimal"),
        ("source,target,l\na,b,1,5\nb,a,2,5\n", {}, "line 2: 4 cells"),
        ("source,target,l\na,b,1\nb,a,0\n", {"length": "l"}, "line 3.*positive"),
        ("source,target\na,b\nb,\n", {}, "line 3.*both its ends"),
        ("source,target\na,b\n", {"length": "fdist"}, "no column 'fdist'"),
        ("My network\n1 2\n2 1\n", {}, "neither a segment nor a header"),
        ("source,target\nПривет,мир\n".encode("cp1251"), {}, "--encoding"),
        (b"\x80\x00\x81\x01binary data", {}, "not text"),
    ],
)
def test_ambiguous_or_bad_tables(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


def test_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        jn.read_network(tmp_path / "big.csv")


def test_names_stay_text_and_a_failed_write_loses_nothing(tmp_path):
    write_table(tmp_path / "t.csv", {"name": ["=1+1", "a,b"], "value": [-1.0, 2.0]})
    with pytest.raises(ValueError, match="shorter"):
        write_table(tmp_path / "t.csv", {"name": ["a", "b"], "value": [1.0]})
    assert (tmp_path / "t.csv").read_text() == 'name,value\n\'=1+1,-1.0\n"a,b",2.0\n'
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


def traces(tmp_path, content, columns=None, units=None):
    (tmp_path / "p.csv").write_text(content, encoding="utf-8")
    table = Measurements(Sheet(tmp_path / "p.csv"), columns or {}, units or {"x": "um"})
    return table.column("x").values, table.traces()


@pytest.mark.parametrize(
    "header", ["X0,Y0,X1,Y1", "x,a,x.1,b", "Distance_(microns),Gray_Value,Distance_(microns),Gray_Value"]
)
@pytest.mark.parametrize("columns", [{}, {"x": "1"}])
def test_positions_are_never_intensities(tmp_path, header, columns):
    x, found = traces(tmp_path, header + "\n0,100,0,104\n0.1,140,0.1,150\n,,0.2,90\n", columns)
    np.testing.assert_array_equal(x, [0, 0.1, 0.2])
    np.testing.assert_array_equal(found, [[100, 104], [140, 150], [np.nan, 90]])
    with pytest.raises(ValueError, match=r"line 3.*differs"):
        traces(tmp_path, header + "\n0,100,0,104\n0.1,140,0.15,150\n", columns)


def test_row_numbers_are_left_out_and_pixels_get_their_size(tmp_path):
    content = "n,Distance_(pixels),cell\n" + "".join(f"{k + 1},{k},{k * k}\n" for k in range(5))
    x, found = traces(tmp_path, content, units={"x": "133nm"})
    np.testing.assert_allclose(x, 0.133 * np.arange(5))
    assert found.T.tolist() == [[0, 1, 4, 9, 16]]
    with pytest.raises(ValueError, match="--unit x=133nm"):
        traces(tmp_path, content, units={"speed": "nm/s"})


def test_a_formula_without_a_stored_value_is_not_missing_data(tmp_path):
    book = openpyxl.Workbook()
    for row in [["concentration_nM", "speed_um_s"], [1, 0.5], [2, "=B2/2"]]:
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(ValueError, match="B3: the formula has no stored value"):
        Measurements(Sheet(tmp_path / "m.xlsx"), {}, {})
    with zipfile.ZipFile(tmp_path / "m.xlsx") as old, zipfile.ZipFile(tmp_path / "n.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0.25</v>", old.read(name)))
    assert Measurements(Sheet(tmp_path / "n.xlsx"), {}, {}).column("speed").values.tolist() == [0.5, 0.25]


def speeds(tmp_path, content):
    (tmp_path / "m.csv").write_text(content, encoding="utf-8")
    table = Measurements(Sheet(tmp_path / "m.csv"), {}, {})
    return table.column("concentration").values, *table.column("speed")


@pytest.mark.parametrize(
    "content",
    [
        "concentration_pM,velocity_nm_s,velocity_err_nm_s\n500,600,50\n2000,NaN,\n",
        "Kinesin, March\n\nConc. [nM];Speed (µm/min);SEM\n0,5;36;3\n2;;\n",
        "Concentration\tSpeed\tSpeed SD\nµM\tµm/s\tµm/s\n0.0005\t0.6\t0.05\n0.002\tn/a\tn/a\n",
    ],
)
def test_measurements_in_any_unit(tmp_path, content):
    np.testing.assert_allclose(speeds(tmp_path, content), [[0.5, 2], [0.6, np.nan], [0.05, np.nan]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("concentration_nM,speed_nm_s\n#DIV/0!,2\n3,4\n", "line 2.*not a number"),
        ("concentration_nM,foo\n1,2\n", "no column for the speed"),
        ("concentration_nM,speed (knots)\n1,2\n", "unknown unit 'knots'"),
        ("concentration,speed (nm/s)\n1,2\n", "has no unit"),
        ("concentration_nM,speed_nm_s,speed_err\n1,2,3\n2,2,0\n", "line 3.*must be positive"),
    ],
)
def test_bad_measurements(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        speeds(tmp_path, content)
