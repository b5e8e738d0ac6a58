"""Images, ImageJ's lines, and pictures. All data are synthetic."""

import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
import roifile
import tifffile
from matplotlib import pyplot as plt
from PIL import Image

import jaxnet as jn
from experiments import microscope
from jaxnet._files.images import read_image
from jaxnet._laboratory import noise
from tests.support import CROSS
from tests.test_cli import folder, run  # noqa: F401

PIXELS = np.random.default_rng(0).permutation(240).reshape(12, 20).astype(np.uint8)
HOW = {"length": 1.5, "plus_end": "left"}
GIVEN = {"pixel": "100nm", "interval": 2}
IMAGEJ = {"imagej": True, "resolution": (10, 0.3), "metadata": {"unit": "micron", "finterval": 2.0}}
OME = {"axes": "YX", "PhysicalSizeX": 100, "PhysicalSizeXUnit": "nm", "TimeIncrement": 2.0}
STACK = np.stack([[PIXELS // 2, PIXELS // 3], [PIXELS // 4, PIXELS // 5], [PIXELS, PIXELS // 6]])
FILES = {
    "imagej": (lambda: tifffile.imwrite("a", PIXELS, **IMAGEJ), {}),
    "ome": (lambda: tifffile.imwrite("a", PIXELS, ome=True, metadata=OME, compression="zlib"), {}),
    "png": (lambda: Image.fromarray(PIXELS).convert("RGBA").save("a", "PNG"), GIVEN),
    "palette": (lambda: Image.fromarray(PIXELS).convert("P").save("a", "PNG"), GIVEN),
    "lzw": (lambda: Image.fromarray(PIXELS).save("a", "TIFF", compression="tiff_lzw"), GIVEN),
    "colour": (
        lambda: tifffile.imwrite("a", np.dstack([0 * PIXELS, PIXELS, 0 * PIXELS])),
        GIVEN | {"channel": "green"},
    ),
    "stack": (lambda: tifffile.imwrite("a", STACK, **IMAGEJ), {"channel": 1, "plane": 3}),
}


@pytest.mark.parametrize("name", FILES)
def test_each_kind_of_image_gives_the_same(name):
    FILES[name][0]()
    found = jn.read_measurements("a", **HOW, **FILES[name][1])
    np.testing.assert_array_equal(found.blocks.values, PIXELS)
    assert (np.diff(found.places), np.diff(found.times)) == (pytest.approx(0.1), pytest.approx(2))


def cut(keep):
    tifffile.imwrite(file := io.BytesIO(), STACK, **IMAGEJ)
    return file.getvalue()[:keep]


ENTITY = '<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><OME>&b;</OME>'
MISTAKES = {
    "`pixel`.*`interval`": (
        lambda: tifffile.imwrite("a", PIXELS, resolution=(72, 72), resolutionunit="inch"),
        {},
    ),
    "not state the time": (
        lambda: tifffile.imwrite("a", PIXELS, **IMAGEJ | {"metadata": {"unit": "um"}}),
        {},
    ),
    "2 channels": (FILES["stack"][0], {"plane": 1}),
    "3 depths": (FILES["stack"][0], {"channel": 1, "plane": 0}),
    "3 channels": (FILES["colour"][0], GIVEN),
    "only one channel": (FILES["imagej"][0], {"channel": 2}),
    "limits": (lambda: tifffile.imwrite("a", np.zeros((5000, 9), np.uint8), compression="zlib"), {}),
    "limits are": (lambda: Image.new("L", (9, 5000)).save("a", "PNG"), {}),
    "entities": (lambda: tifffile.imwrite("a", PIXELS, description=ENTITY, metadata=None), {}),
    "holds a table": (FILES["imagej"][0], {"sheet": "b"}),
    "takes no `bleaching`": (FILES["imagej"][0], {"bleaching": 0.1}),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    MISTAKES[words][0]()
    with pytest.raises(ValueError, match=words):
        jn.read_measurements("a", **HOW, **MISTAKES[words][1])


@pytest.mark.parametrize("keep", [6, 100, 500, 1200])
def test_a_file_that_is_cut_short_is_refused(folder, keep):  # noqa: F811
    (folder / "a.tif").write_bytes(cut(keep))
    with pytest.raises(ValueError, match="damaged"):
        jn.read_measurements("a.tif", **HOW, channel=1, plane=1)


def test_saturated_pixels_are_left_out():
    with pytest.warns(UserWarning, match="Left out 40 saturated"):
        found = jn.read_measurements(np.minimum(PIXELS, 200), observable="kymograph", **HOW, **GIVEN)
    np.testing.assert_array_equal(np.isnan(found.blocks.values), PIXELS >= 200)


def test_the_camera_s_noise_grows_with_the_signal():
    signal = np.tile(np.linspace(0, 5, 300), (300, 1))
    counts = microscope.camera(signal, np.random.default_rng(0))
    found = noise.camera(counts - 200.0 - 400 * signal, signal)
    np.testing.assert_allclose(found, 9 + 4 * (50 + 200 * signal), rtol=0.08)


KIP = jn.Motor(speed=0.1, step=0.008, attachment=0.008, detachment=0.03, end=5.0)


@pytest.mark.slow
def test_a_dilute_kymograph_says_what_it_cannot_fix():
    """A table has the same noise as an image."""
    counts = microscope.kymograph(microscope.floods(KIP, 0.2, 1.6, 2.0, 40, 1)[0], np.random.default_rng(0))
    how = {"length": 1.6, "plus_end": "right", "concentration": 0.2, "blur": 0.12}
    image = jn.read_measurements(counts, observable="kymograph", **how, **GIVEN)
    time, x = np.indices(counts.shape).reshape(2, -1)
    table = jn.read_measurements(
        {"x (um)": 0.1 * x + 0.05, "t (s)": 2 * time, "intensity": counts.ravel()}, **how
    )
    np.testing.assert_allclose(*(one.observed["intensity"].values for one in (image, table)))
    jn.fit_motor(image, KIP, ["attachment", "detachment"], starts=1).save("a.json")
    fit = jn.read_fit("a.json")
    # Its correlation with the scale is so near the threshold that rounding decides between these two.
    assert "attachment" in fit.undetermined or (
        "scale" in fit.undetermined and fit.intervals["attachment"][0] == 0
    )
    assert fit.intervals["detachment"][0] < KIP.detachment < fit.intervals["detachment"][1]
    np.testing.assert_array_equal(jn.plot.motor_fit(fit)[0].images[0].get_array(), counts)


def test_the_first_row_tells_a_steady_state():
    how, ridge = HOW | GIVEN | {"observable": "kymograph"}, 300.0 * (np.arange(20) > 8)
    assert jn.read_measurements(PIXELS + ridge, **how).steady
    assert not jn.read_measurements(PIXELS + np.outer(np.arange(12) > 0, ridge), **how).steady
    with pytest.raises(ValueError, match="`speed`"):
        jn.fit_motor(jn.read_measurements(PIXELS, start="steady", **how))


def write_lines(path, lines):
    rois = [roifile.ImagejRoi.frompoints(np.array(line, float), name=str(k)) for k, line in enumerate(lines)]
    for roi in rois:
        roi.roitype = roifile.ROI_TYPE.POLYLINE
    box = roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, right=9, bottom=9, name="box")
    roifile.roiwrite(path, [*rois, box])


def test_a_roiset_gives_its_lines_and_counts_the_rest():
    write_lines("RoiSet.zip", np.add(CROSS, 1.5))
    with pytest.warns(UserWarning, match=r"1 selections that are not lines \(1 rect\)"):
        net = jn.read_filaments("RoiSet.zip", polarity="listed")
    assert (net.unit, net.length[:4].tolist()) == ("pixel", [1, 3, 1, 2])


def test_an_archive_that_unpacks_past_the_limit_is_refused(monkeypatch):
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.roi", b"Iout" + bytes(10**5))
    monkeypatch.setattr("jaxnet._files.text.MAX_BYTES", 10**4)
    with pytest.raises(ValueError, match="unpacks past"):
        jn.read_filaments("a.zip")


def test_a_strict_workbook_is_read():
    book = openpyxl.Workbook()
    for row in [(0, 0), (3, 4), (3, 6)]:
        book.active.append(row)
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile("a.xlsx", "w") as strict:
        for name in source.namelist():
            part = source.read(name)
            for kind in (b"spreadsheetml", b"officeDocument"):
                part = part.replace(
                    b"schemas.openxmlformats.org/%s/2006" % kind, b"purl.oclc.org/ooxml/%s" % kind
                )
            strict.writestr(name, part)
    assert jn.read_filaments("a.xlsx", polarity="listed").length.tolist() == [7]


def test_a_skeleton_leads_away_from_its_root(folder):  # noqa: F811
    (folder / "a.csv").write_text(
        "V1 x,V1 y,V2 x,V2 y,Branch length\n5,0,0,0,5\n5,0,9,0,4\n5,3,5,0,3\n9,9,7,7,3\n"
    )
    with pytest.warns(UserWarning, match="1 parts do not reach"):
        net = jn.read_network("a.csv", root=(0.2, 0))
    np.testing.assert_array_equal(net.positions[net.source], [(0, 0), (5, 0), (5, 0), (7, 7)])
    assert "no junction 'soma'" in run("solve a.csv --root soma --density 0.3 --omega 1", 1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_rendered_micrograph_is_calibrated_and_holds_every_motor(folder):  # noqa: F811
    (folder / "a.csv").write_text("id,x (nm),y (nm)\n1,-50000,7000\n1,-49000,7000\n")
    run("render a.csv --motor kip3 --concentration 20 --set end=1 --polarity listed --scale 3 -o a.tif")
    image, net = read_image("a.tif"), jn.read_filaments("a.csv")
    assert (image.pixel, image.origin) == (pytest.approx((0.1, 0.1)), pytest.approx((-51, 6)))
    state = jn.solve(net, jn.Motor.preset("kip3").replace(end=1.0).at(20.0), sites=True)
    assert image.values.sum() == pytest.approx(3 * state.by_filament(net).motors.item(), rel=1e-4)
    assert re.search("blur of 0.1[23] µm", repr(jn.read_measurements("a.tif", net=net)))
    with pytest.raises(ValueError, match="outside"):
        jn.read_measurements("a.tif", net=net, origin=(0, 0))


def test_colours_span_the_data_and_the_scale_bar_reads_well(folder):  # noqa: F811
    (folder / "a.csv").write_text("id,x (Å),y (Å)\n1,0,0\n1,120000,0\n2,5,-9\n2,5,9000\n")
    net = jn.read_filaments("a.csv", polarity="listed")
    state = jn.solve(net, jn.TASEPLK(0.01, 1.0))
    ax = jn.plot.network(net, state, crossings=True)
    lines = ax.collections[0]
    assert (lines.norm.vmin, lines.norm.vmax) == (0, lines.get_array().max())
    assert ax.artists[0].txt_label.get_text() == "2 µm"
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), [(5, 0)] * 2, atol=1e-6)
    assert jn.plot.network(net, state, log=True, limits=(1e-4, 1)).collections[0].norm(0.01) == 0.5
    plt.close("all")
