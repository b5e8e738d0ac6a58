"""Readers use every row and every column of numbers, or name it. All samples are synthetic."""

import io
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import jaxnet as jn
from tests.test_filaments import lengths, links

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CASES = Path(__file__).parent / "data" / "cases"
SPEED = "speed (µm/s)"
PROFILE = {"length": 2.0, "plus_end": "left"}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="a.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("name", "options", "expected", "unit"),
    [
        ("amira_crossing_at_a_vertex.am", {}, [[1, 3], [1, 2]], None),
        ("amira_plain_cross.am", {}, [[1, 3], [1, 2]], "Å"),
        ("amira_tardis_first_line.am", {}, [[1, 3], [1, 2]], "Å"),
        ("cytosim_header_pos_x.txt", {}, [[1, 3], [1, 2]], "µm"),
        ("imod_contours_numbered_per_object.csv", {}, [[1, 3], [1, 2]], None),
        ("napari_shapes.csv", {}, [[1, 3], [1, 2]], "pixel"),
        ("table_unit_micrometer.csv", {}, [[1, 3], [1, 2]], "µm"),
        ("table_frames_in_slice_column.csv", {"frame": 2}, [[1.1, 2.9], [1.1, 1.9]], None),
        ("parallel_two_point_lines.csv", {"reach": 0.2}, [[2, 2], [2, 2]], None),
        ("soax_closed_snake.txt", {}, [[40]], "pixel"),
        ("soax_listed_junction_with_small_gap.txt", {}, [[10, 10], [14.7]], "pixel"),
        ("soax_listed_junction_with_small_gap.txt", {"reach": 1}, [[10, 10], [14.7]], "pixel"),
    ],
)
def test_traced_filaments(name, options, expected, unit):
    net = jn.read_filaments(CASES / name, polarity="listed", **options)
    assert (lengths(net), net.unit) == (expected, unit)


def test_an_amira_edge_that_is_listed_backwards(saved):
    text = (CASES / "amira_crossing_at_a_vertex.am").read_text()
    path = saved(
        text.replace("\n1 2\n", "\n2 1\n").replace(
            "1 0 0\n4 0 0\n1 -1 0\n1 0 0", "4 0 0\n1 0 0\n1 -1 0\n1 0 0"
        )
    )
    net = jn.read_filaments(path, polarity=[(0, -1)])
    assert (lengths(net), links(net)) == ([[1, 3], [1, 2]], 4)
    with pytest.warns(UserWarning, match="edges 0 and 1 run head on"):
        jn.read_filaments(path, polarity="listed")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((CASES / "table_frames_in_slice_column.csv").read_text(), "choose with `frame`"),
        ("well,id,x,y\nA,1,0,0\nA,1,4,0\nA,2,1,1\nA,2,1,2\nB,1,0,1\nB,1,4,1\n", "again where 'well' differs"),
        ("well,id,point,x,y\nA,1,1,0,0\nA,1,2,4,0\nB,1,1,0,1\nB,1,2,4,1\n", "that number twice"),
    ],
)
def test_a_second_key_is_never_ignored(saved, content, message):
    with pytest.raises(ValueError, match=message):
        jn.read_filaments(saved(content), polarity="listed")


@pytest.mark.parametrize(
    ("content", "name", "length", "unit"),
    [
        ((CASES / "swc_header_says_nanometres.swc").read_text(), "a.swc", 4000, "nm"),
        ('# Meta: {"units": "8 nanometer"}\n1 1 0 0 0 1 -1\n2 3 5 0 0 1 1\n', "a.swc", 40, "nm"),
        ("# All positions and radii in pixels\n1 1 0 0 0 1 -1\n2 3 5 0 0 1 1\n", "a.swc", 5, "pixel"),
        ("source,target,Length (nanometres)\na,b,5\n", "a.csv", 5, "nm"),
        ("Units: mm\nsource,target,length\na,b,5\n", "a.csv", 5, "mm"),
        ("source,target,length [pix]\na,b,5\n", "a.csv", 5, "pixel"),
    ],
)
def test_a_stated_unit_is_kept(saved, content, name, length, unit):
    net = jn.read_network(saved(content, name), "length")
    assert (net.length.tolist(), net.unit) == ([length], unit)
    assert f"in {unit}." in repr(net)


@pytest.mark.parametrize(
    ("source", "speeds", "errors"),
    [
        ("excel_merged_concentration.xlsx", [0.63, 0.47, 0.33], None),
        ("motility_mean_velocity.csv", [0.6, 0.5, 0.3], 0.01),
        ("motility_sd_and_sem.csv", [0.6, 0.5, 0.3], 0.01),
        ("motility_sem_in_percent.csv", [0.6, 0.5, 0.3], [0.012, 0.010, 0.006]),
        ("prism_two_header_rows.csv", [0.6, 0.5, 0.3], 0.01),
        ("prism_replicates_subcolumns.csv", [0.6, 1.49 / 3, 0.31], None),
        ("c (nM),Average speed (nm/s),Std. dev.,n\n1,600,100,25\n2,500,90,9\n", [0.6, 0.5], [0.02, 0.03]),
        ("c (nM);Speed (nm/s);Standard error\n1;600;2,5%\n2;500;4 %\n", [0.6, 0.5], [0.015, 0.02]),
        (",Speed (um/min),\nc (nM),Mean,S.E.M.\n1,36,6\n2,30,3\n", [0.6, 0.5], [0.1, 0.05]),
    ],
)
def test_speeds_and_their_errors(saved, source, speeds, errors):
    warnings.filterwarnings("ignore", ".*Not used: ('SD'|.* N')")  # beside an SEM
    seen = jn.read_measurements(saved(source) if "\n" in source else CASES / source).observed[SPEED]
    np.testing.assert_allclose(seen.values, speeds)
    if errors:
        np.testing.assert_allclose(seen.errors, errors)
    else:  # from the scatter
        assert np.all((seen.errors > 0.004) & (seen.errors < 0.03))


def test_a_cell_that_is_formatted_as_a_percentage(tmp_path):
    book = openpyxl.Workbook()
    for row in [["c (nM)", "speed (nm/s)", "SEM (%)"], [1, 600, 0.02], [2, 500, 4]]:
        book.active.append(row)
    book.active["C2"].number_format = "0%"
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_allclose(
        jn.read_measurements(tmp_path / "a.xlsx").observed[SPEED].errors, [0.012, 0.02]
    )


def test_summaries_say_which_columns_and_units_were_taken():
    table = jn.read_measurements(CASES / "motility_mean_velocity.csv")
    np.testing.assert_allclose(table.observed["run length (µm)"].errors, 0.1)
    fit = jn.fit_motor(table, throw=False)
    for result in table, fit:
        assert "speed from 'Mean velocity (nm/s)' in nm/s" in " ".join(repr(result).split())


@pytest.mark.parametrize(
    ("read", "content", "options", "message"),
    [
        (jn.read_measurements, "c (nM),speed (nm/s)\n1,600\n,640\n2,500\n", {}, "line 3: no concentration"),
        (jn.read_measurements, "c (nM),speed (nm/s)\n1,600\n3,\n2,500\n", {}, "line 3: no measurement"),
        (jn.read_measurements, "c (nM),speed (nm/s),ATP\n1,600,1\n2,500,2\n", {}, "Not used: 'ATP'"),
        (jn.read_measurements, "motor,c (nM),speed (nm/s)\nwt,1,600\nmut,2,500\n", {}, "Not used: 'motor'"),
        (jn.read_measurements, "7,700\nc (nM),speed (nm/s)\n1,600\n2,500\n", {}, "line 1, above the table"),
        (
            jn.read_measurements,
            "c (nM),speed (nm/s),SD\n1,600,9\n2,500,9\n",
            {},
            "'SD' is taken as the error",
        ),
        (jn.read_measurements, "c (nM),speed (nm/s)\n1,600\n", {"units": {"x": "um"}}, "given for `x`"),
        (jn.read_measurements, "x (um),a,b\n0,1,\n1,3,4\n2,2,\n", PROFILE, "Not used: 'b'"),
        (jn.read_measurements, "x (um),signal\n0,1\n,3\n2,2\n", PROFILE, "line 3: no position"),
        (jn.read_network, "source,target,length\na,b,5\n", {}, "Not used: 'length'"),
        (jn.read_network, "a,b,5\nb,a,6\n", {}, "Not used: column 3"),
        (
            jn.read_filaments,
            "id,x,y,r,r\n1,0,0,1,1\n1,4,0,2,2\n",
            {"polarity": "listed"},
            "Not used: .r., .r.",
        ),
    ],
)
def test_what_is_not_used_is_named(saved, read, content, options, message):
    with pytest.warns(UserWarning, match=message) as seen:
        read(saved(content), **options)
    assert seen[0].filename == __file__


def test_a_table_s_own_concentration_prevails():
    jam = {"length (um)": [2, 4], "concentration (nM)": [0.3, 3], "jam (um)": [1, 2]}
    profile = {"x (um)": [0, 1, 2], "concentration (pM)": [500] * 3, "cell": [1, 3, 2]}
    with pytest.warns(UserWarning, match="`concentration` .* is not used"):
        assert jn.read_measurements(jam, concentration=1).concentrations.tolist() == [0.3, 3]
    with pytest.warns(UserWarning, match="`concentration` .* is not used"):
        assert jn.read_measurements(profile, concentration=1, **PROFILE).concentration == 0.5


def archive(name, content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        file.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("read", [jn.read_measurements, jn.read_network, jn.read_filaments])
@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (b"II*\0" + bytes(99), "a.tif", "a TIFF image"),
        (archive("a.csv", "x,y"), "a.zip", "a ZIP archive"),
        (bytes(range(256)), "a.dat", "binary file"),
    ],
    ids=["tiff", "zip", "unknown"],
)
def test_a_binary_file_is_named_for_what_it_is(saved, read, content, name, message):
    with pytest.raises(ValueError, match=message):
        read(saved(content, name))
