"""Results reach the disk whole, in the format that their name promises."""

import gzip
import json
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pytest

import jaxnet as jn
from jaxnet import _resources
from jaxnet._files.writing import write_table

COLUMNS = {"name": ["=1+1"], "value": [2.5]}
TEXT = "name,value\n'=1+1,2.5\n"


def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path):
    (tmp_path / "t.csv").touch(0o640)
    (tmp_path / "link.csv").symlink_to("t.csv")
    write_table(tmp_path / "link.csv", COLUMNS)
    assert stat.S_IMODE((tmp_path / "t.csv").stat().st_mode) == 0o640
    assert (tmp_path / "t.csv").read_text() == TEXT


def test_a_pipe_is_written_into(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(pipe.read_text)
        write_table(pipe, COLUMNS)
        assert received.result(10) == TEXT
    assert pipe.is_fifo()
    with pytest.raises(ValueError, match="pipe or a device"):
        jn.sweep(jn.graphs.ring(2), jn.TASEP, density=[0.1], checkpoint=pipe)


def test_an_extension_is_kept_or_refused(tmp_path):
    write_table(tmp_path / "t.csv.gz", COLUMNS)
    with gzip.open(tmp_path / "t.csv.gz", "rt") as file:
        assert file.read() == TEXT
    write_table(tmp_path / "t.xlsx", COLUMNS)
    name, value = openpyxl.load_workbook(tmp_path / "t.xlsx").active[2]
    assert (name.value, name.data_type, value.value) == ("=1+1", "s", 2.5)
    with pytest.raises(ValueError, match=r"end the name in \.csv"):
        write_table(tmp_path / "t.parquet", COLUMNS)


def test_a_fit_survives_output_in_windows_1252(tmp_path):
    rows = "".join(f"{c},{0.4 / (1 + c)},0.01,10,1\n" for c in (0.5, 1, 2, 4))
    (tmp_path / "m.csv").write_text("concentration_nM,speed_um_s,speed_err,lifetime_s,lifetime_err\n" + rows)
    command = [sys.executable, "-m", "jaxnet", "fit", tmp_path / "m.csv", "--save", tmp_path / "m.json"]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True, check=True
    )
    assert "chi² = " in done.stdout.decode("cp1252")
    assert json.loads((tmp_path / "m.json").read_text())["motor"]["speed"] == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_memory_is_that_of_the_process_s_own_cgroup(tmp_path, monkeypatch, line, file):
    for name, content in {"proc/self/cgroup": line, f"sys/fs/cgroup/{file}": "123000000\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(content)
    assert _resources.memory(tmp_path) == 123e6
    monkeypatch.setenv("JAXNET_MEMORY", "2 GiB")
    assert _resources.memory(tmp_path) == 2**31
    monkeypatch.setenv("JAXNET_MEMORY", "1MB")
    with pytest.raises(ValueError, match="JAXNET_MEMORY"):
        jn.simulate(jn.graphs.ring(2), jn.TASEP(0.5), sites=10**4, time=1, key=0)
