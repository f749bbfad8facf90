"""MATLAB files that SciPy would not write back whole."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import torchtc as tc
from tests.io.running import HOLE, WAVE, quietly

pytestmark = pytest.mark.usefixtures("folder")


def test_a_complex_field_of_a_struct_is_read_and_written_whole():
    scipy.io.savemat("x.mat", {"s": {"z": WAVE + 1j}})
    document = tc.io.read("x.mat")
    tc.io.write("out.mat", replace(document, values=2 * document.values))
    np.testing.assert_array_equal(scipy.io.loadmat("out.mat")["s"][0, 0]["z"], 2 * WAVE + 2j)


def test_a_matlab_file_of_version_4_keeps_its_other_variables():
    scipy.io.savemat("in.mat", {"v": np.where(HOLE, np.nan, WAVE), "z": np.array([1j, 2]), "name": "a"}, format="4")
    quietly("in.mat -o out.mat")
    assert scipy.io.loadmat("out.mat")["z"].tolist() == [[1j, 2]]
