"""`jaxeig peaks`: from an image of spherical harmonics to one of peaks, as MRtrix holds them."""

import argparse
import collections
import contextlib
import json
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeig.applications.maxima import local_maxima
from jaxeig.cli import cache, options, output, progress, report
from jaxeig.engine.solution import Status
from jaxeig.formats import nifti
from jaxeig.tensors.conversions.harmonics import BASES, from_harmonics

_SLAB = 2**23  # numbers that are read at once
_BLOCKS = 64, 4096  # voxels in one call: for a tiny image, and for any other
_MAX_COUNT, _MAX_THREADS = 128, 8


def describe(parser: argparse.ArgumentParser) -> None:
    parser.description = "Find the peaks in each voxel of an image of harmonics, in float32."
    parser.epilog = f"example: {parser.prog} fod.nii.gz --basis tournier07 --output peaks.nii.gz"
    add = parser.add_argument_group("input").add_argument
    add("file", metavar="FILE", help="a .nii or .nii.gz image, with a volume for each coefficient")
    add(
        "--basis",
        required=True,
        choices=BASES,
        metavar="NAME",
        help="tournier07 from MRtrix3, descoteaux07-legacy from DIPY's models; one of %(choices)s",
    )
    add("--full", action="store_true", help="odd degrees are listed too")
    add("--mask", metavar="FILE", help="an image on the same grid, zero where to leave voxels out")
    add(
        "--frame",
        choices=("scanner", "voxel"),
        help="the axes that the harmonics refer to; peaks are turned from those of the array to "
        "the scanner's (default: scanner, as in MRtrix)",
    )
    add = parser.add_argument_group("peaks").add_argument
    add("--count", type=options.count, default=3, metavar="K", help="the most peaks (default: 3)")
    add(
        "--relative-peak-threshold",
        type=_up_to(1),
        metavar="T",
        help="keep the peaks that reach this share of the highest (default: all)",
    )
    add(
        "--min-separation-angle",
        type=_up_to(180),
        default=0.0,
        metavar="DEGREES",
        help="drop a peak this near to a higher one (default: 0)",
    )
    add = parser.add_argument_group("output").add_argument
    add("--output", required=True, metavar="PATH", help="a .nii or .nii.gz image of 3K volumes")
    add("--json", action="store_true", help="print one JSON object in place of the report")
    add("--quiet", action="store_true", help="show no progress")


def main(args: argparse.Namespace) -> None:
    """Do the whole job, since its result is an image."""
    if args.count > _MAX_COUNT:
        raise options.UsageError(f"--count {args.count} is past the limit of {_MAX_COUNT}")
    if not args.output.lower().endswith(nifti.SUFFIXES):
        raise ValueError(f"--output {args.output}: the name must end in .nii or .nii.gz")
    for source in (args.file, args.mask):
        output.check_place(args.output, source)
    image = nifti.Volumes(args.file)
    try:
        voxel = jax.ShapeDtypeStruct((image.count,), np.float32)
        degree = jax.eval_shape(lambda c: from_harmonics(c, args.basis, args.full), voxel).order
    except ValueError as error:
        advice = str(error).partition(";")[0].replace("coefficients has shape", "a voxel has shape")
        raise ValueError(
            f"{args.file}: {advice}; pass an image of harmonics, with --full if and only if it "
            "has odd degrees"
        ) from None
    mask = np.ones(image.grid, bool) if args.mask is None else image.mask(args.mask)
    with cache.in_use():
        peaks, tally = progress.with_progress(lambda say: _scan(image, mask, args, say), args.quiet)
    # On this thread, where Ctrl-C unwinds the writing and so removes its draft.
    image.write_like(args.output, peaks)
    counts = np.bincount(np.isfinite(peaks[..., ::3]).sum(axis=-1)[mask], minlength=args.count + 1)
    facts = dict(shape=image.grid, degree=degree, basis=args.basis, frame=args.frame or "scanner")
    facts |= dict(voxels=int(mask.sum()), voxels_by_peaks=counts.tolist())
    facts |= dict(nonfinite=tally[Status.NONFINITE], unconverged=tally[Status.MAX_STEPS])
    print(json.dumps(facts) if args.json else _report(facts, image, args), flush=True)


def _scan(
    image: nifti.Volumes, mask: np.ndarray, args: argparse.Namespace, say: Callable[[str], None]
) -> tuple[np.ndarray, collections.Counter[int]]:
    """The peaks, which take far less room than the harmonics, and how many have each status."""
    total, (nx, ny, nz) = int(mask.sum()), image.grid
    width, depth = _BLOCKS[total > 4 * _BLOCKS[0]], max(1, _SLAB // (nx * ny * image.count))
    peaks = np.full((*image.grid, 3 * args.count), np.nan, np.float32, order="F")
    tally: collections.Counter[int] = collections.Counter()
    say("reading")
    with contextlib.ExitStack() as stack:
        stack.enter_context(image.opened(Path(os.path.realpath(args.output)).parent))
        say("compiling")
        program = _program(image, width, args)
        # One call keeps little more than one core busy, so several run at once.
        pool = stack.enter_context(ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)))
        for first in range(0, nz, depth):
            slices = slice(first, first + depth)
            if not (inside := mask[:, :, slices]).any():
                continue
            slab, before = image.slab(slices), int(mask[:, :, :first].sum())
            places = np.argwhere(inside & np.any(slab != 0, axis=-1))
            blocks = [tuple(places[at : at + width].T) for at in range(0, len(places), width)]
            results = pool.map(program, (slab[block] for block in blocks))
            for at, (block, (vectors, status)) in enumerate(zip(blocks, results, strict=True), 1):
                peaks[:, :, slices][block] = vectors
                tally.update(status[status != 0].tolist())
                done = (before + inside.sum() * at / len(blocks)) / total
                say(f"finding peaks, {done:.0%} of {total:,} voxels")
    return peaks, tally


def _program(image: nifti.Volumes, width: int, args: argparse.Namespace) -> Callable[[Any], Any]:
    """From the harmonics of up to `width` voxels to their peaks and statuses."""
    axes = image.axes() if args.frame == "voxel" else np.eye(3)
    data = axes, args.relative_peak_threshold, args.min_separation_angle

    def find(block: Any, axes: Any, threshold: Any, angle: Any) -> tuple[Any, Any]:
        tensor = from_harmonics(block, args.basis, args.full)
        kept = dict(relative_peak_threshold=threshold, min_separation_angle=angle)
        found = local_maxima(tensor, args.count, **kept)
        # A vector's length is the height, so a maximum below zero has no vector.
        heights = jnp.where(found.valid & (found.values > 0), found.values, jnp.nan)
        turned = jnp.sum(found.vectors[..., None, :] * axes, axis=-1)
        return (heights[..., None] * turned).reshape(len(block), -1), found.status

    data = jax.tree.map(np.float32, data)
    shape = jax.ShapeDtypeStruct((width, image.count), np.float32)
    compiled = jax.jit(find).lower(shape, *data).compile()

    def run(block: np.ndarray) -> list[np.ndarray]:
        results = compiled(np.pad(block, ((0, width - len(block)), (0, 0))), *data)
        return [np.asarray(each)[: len(block)] for each in results]

    return run


def _report(facts: dict[str, Any], image: nifti.Volumes, args: argparse.Namespace) -> str:
    grid, counts = " × ".join(map(str, image.grid)), enumerate(facts["voxels_by_peaks"])
    found = ", ".join(f"{n:,} with {peaks}" for peaks, n in counts if n) or "none"
    rows = [
        ("input", f"{args.file}: {grid} voxels, degree {facts['degree']}, basis {args.basis}"),
        *[("mask", f"{args.mask}: {facts['voxels']:,} voxels")] * (args.mask is not None),
        ("peaks", f"voxels by their number of peaks: {found}"),
        ("output", f"{args.output}: x, y and z of each peak in turn, and NaN for none"),
    ]
    if facts["nonfinite"]:
        rows.append(
            ("note", f"{facts['nonfinite']:,} voxels hold NaN or infinity, and have no peak")
        )
    if facts["unconverged"]:
        rows.append(("note", f"{facts['unconverged']:,} voxels may lack a peak, as on a ridge"))
    oblique = not np.allclose(image.axes(), np.eye(3), atol=1e-3)
    if args.frame is None and args.basis != "tournier07" and oblique:
        advice = (
            "if the gradients were given along the array's axes, as in DIPY, pass --frame voxel"
        )
        rows.append(("note", f"the harmonics were read in the scanner's frame; {advice}"))
    text = "\n".join(f"{name:<9} {report.printable(line)}" for name, line in rows)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _up_to(limit: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if (value := options.not_negative(text)) > limit:
            raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to {limit}")
        return value

    return number
