"""Without anything from beyond JAX's stable interface, jaxnet gives the same numbers."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxnet as jn
from tests import main_paths
from tests.test_architecture import imports


@pytest.mark.slow
def test_the_main_paths_agree_both_ways():
    command, environment = (
        [sys.executable, "-m", "tests.main_paths"],
        os.environ | {"JAXNET_PLAIN": "1"},
    )
    plain = json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)
    fast = main_paths.numbers()
    assert fast.pop("curvature in a scan") == pytest.approx(2 * 0.16**2)
    assert np.isnan(plain["curvature in a scan"])  # the plain path's one limit, which must not be silent
    for name, values in fast.items():
        np.testing.assert_allclose(plain[name], values, rtol=1e-6, equal_nan=False, err_msg=name)


def test_it_is_chosen_when_jax_lacks_a_part():
    code = "import jax, equinox; del jax.interpreters.ad.primitive_transposes; import jaxnet as jn; "
    done = subprocess.run(
        [sys.executable, "-c", code + "print(jn.lambertw(1.0))"], capture_output=True, check=True
    )
    assert (done.stdout[:6], b"will be slower" in done.stderr) == (b"0.5671", True)


def test_one_module_holds_all_that_is_unstable():
    unstable = ("jax._src", "jax.interpreters", "jax.extend", "jax.experimental.scheduling_groups")
    files = Path(jn.__file__).parent.rglob("*.py")
    assert {path.name for path in files if any(name.startswith(unstable) for name in imports(path))} == {
        "_internals.py"
    }
