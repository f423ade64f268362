"""`jaxeig peaks`, on harmonics that SciPy evaluates along known fibres."""

import gzip
import json
import os

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

import jaxeig
from jaxeig import cli
from jaxeig.formats import nifti

GRID = (3, 4, 2)
TURN = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [-1, 1, 1]
AFFINE = nibabel.affines.from_matvec(TURN * [2, 2.5, 3], [10, -5, 7])
FRAMES = Rotation.random(24, rng=0).as_matrix().reshape(*GRID, 3, 3)
BASIS = "--basis", "tournier07"


def harmonics(x):
    """MRtrix's basis to degree 4. As coefficients, it peaks at x with the height 15/4π."""
    polar, azimuth, columns = np.arccos(x[..., 2]), np.arctan2(x[..., 1], x[..., 0]), []
    for degree in (0, 2, 4):
        for m in range(-degree, degree + 1):
            y = sph_harm_y(degree, abs(m), polar, azimuth) * (2**0.5 if m else 1)
            columns.append(y.imag if m < 0 else y.real)
    return np.stack(columns, axis=-1)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    fod = np.float32(harmonics(FRAMES[..., 0]) + 0.6 * harmonics(FRAMES[..., 1]))
    fod[0, 0, 0], fod[0, 1, 0] = 0, np.nan
    nibabel.save(nibabel.Nifti1Image(fod, AFFINE), "fod.nii.gz")
    mask = np.ones(GRID, np.uint8)
    mask[2, 0, 1] = 0
    turned = nibabel.Nifti1Image(mask, AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    nibabel.save(turned, "mask.nii")
    return lambda *words: (cli.main(["peaks", *words]), *capsys.readouterr())


@pytest.mark.parametrize("frame", ["scanner", pytest.param("voxel", marks=pytest.mark.slow)])
def test_peaks_lie_along_the_fibres(run, frame, monkeypatch):
    monkeypatch.setattr("jaxeig.cli.peaks._SLAB", 1)
    name = "peaks.nii" + ".gz" * (frame == "voxel")
    filters = "--relative-peak-threshold", "0.5", "--min-separation-angle", "25", "--frame", frame
    words = "fod.nii.gz", *BASIS, "--mask", "mask.nii", "--output", name, *filters
    status, out, _ = run(*words, *["--json"] * (frame == "voxel"))
    assert status == 0 and sorted(os.listdir()) == ["fod.nii.gz", "mask.nii", name]
    if frame == "voxel":
        assert json.loads(out)["voxels_by_peaks"] == [2, 0, 21, 0]
    else:
        assert "2 with 0, 21 with 2" in out and "1 voxels hold NaN" in out

    image = nibabel.load(name)
    np.testing.assert_array_equal(image.affine, nibabel.load("fod.nii.gz").affine)
    peaks = image.get_fdata().reshape(*GRID, 3, 3)
    filled = np.isfinite(peaks[..., 0, 0])
    assert np.argwhere(~filled).tolist() == [[0, 0, 0], [0, 1, 0], [2, 0, 1]]
    fibres = (TURN @ FRAMES if frame == "voxel" else FRAMES)[filled].mT[:, :2]
    along, across = 15 / (4 * np.pi), (1 - 5 / 2 + 27 / 8) / (4 * np.pi)
    heights = np.array([along + 0.6 * across, 0.6 * along + across])[:, None]
    signs = np.sign(np.sum(peaks[filled][:, :2] * fibres, axis=-1, keepdims=True))
    np.testing.assert_allclose(peaks[filled][:, :2], signs * heights * fibres, atol=1e-4)
    assert np.isnan(peaks[..., 2, :]).all()


def test_bad_input_is_named_and_nothing_is_written(run):
    whole = gzip.decompress(open("fod.nii.gz", "rb").read())  # noqa: SIM115
    for name, content in {
        "short.nii": whole[:-40],
        "short.nii.gz": gzip.compress(whole)[:-40],
        "text.nii": b"1 2 3\n",
        "old.nii": b"kept",
    }.items():
        with open(name, "wb") as stream:
            stream.write(content)
    nibabel.save(nibabel.Nifti1Image(np.ones((*GRID, 65), np.int16), AFFINE), "dwi.nii")
    nibabel.save(nibabel.Nifti1Image(np.ones(GRID, np.uint8), np.eye(4)), "moved.nii")
    before = sorted(os.listdir())
    for words, cause in [
        ("short.nii", "cut short"),
        ("short.nii.gz", "cut short"),
        ("text.nii", "not NIfTI"),
        ("absent.nii", "No such file"),
        ("fod.mif", "mrconvert"),
        ("mask.nii", "one volume for each coefficient"),
        ("dwi.nii", "1, 6, 15, 28, 45"),
        ("fod.nii.gz --mask moved.nii", "not on the grid"),
        ("fod.nii.gz --mask dwi.nii", "one volume"),
        ("fod.nii.gz --mask old.nii", "overwrite the input"),
        ("fod.nii.gz --relative-peak-threshold 25", "from 0 to 1"),
    ]:
        status, _, error = run(*words.split(), *BASIS, "--output", "old.nii")
        assert status and cause in error, words
    assert "required: --basis" in run("fod.nii.gz", "--output", "new.nii")[2]
    assert "must end in .nii" in run("fod.nii.gz", *BASIS, "--output", "new.csv")[2]
    assert sorted(os.listdir()) == before and os.path.getsize("old.nii") == 4


def test_a_write_that_is_interrupted_leaves_no_file(run, monkeypatch):
    def interrupted(image, stream):
        stream.write(b"part")
        raise KeyboardInterrupt

    image = nifti.Volumes("fod.nii.gz")
    monkeypatch.setattr(nibabel.Nifti1Image, "to_stream", interrupted)
    with pytest.raises(KeyboardInterrupt):
        image.write_like("peaks.nii.gz", np.zeros((*GRID, 3), np.float32))
    assert sorted(os.listdir()) == ["fod.nii.gz", "mask.nii"]


def test_load_names_the_format_and_the_command(run):
    nibabel.save(nibabel.Nifti2Image(np.ones(GRID), AFFINE), "second.nii")
    for name in ("fod.nii.gz", "mask.nii", "second.nii"):
        with pytest.raises(ValueError, match="NIfTI.*jaxeig peaks.*from_harmonics"):
            jaxeig.load(name)
