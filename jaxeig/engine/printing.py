"""Results as text that says what is proved, to what interval, and what to try next."""

import decimal
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxeig._support import numerics as num
from jaxeig.engine.status import Status

_MOST_SHOWN = 6  # entries of an array

# What a call was asked, by the identity of its `certified`. A field would change the result's tree.
_asked: dict[int, tuple[Any, bool]] = {}


def remember(certified: Any, certify: Any, has_tolerance: bool) -> None:
    """So that the advice for a concrete result leaves out what has been tried."""
    if _is_known(certified):
        _asked[id(certified)] = certify, has_tolerance
        weakref.finalize(certified, _asked.pop, id(certified), None)


def describe(name: str, fields: Mapping[str, Any], value: str = "value", tries: str = "") -> str:
    """The repr of a result with `bound`, `certified`, `status` and `gap`.

    `value` names the field that is bounded, and `tries` is the option that may bring a proof.
    """
    listed = _listed(name, fields)
    parts = [fields.get(key) for key in (value, "bound", "gap", "certified", "status")]
    if not all(map(_is_known, parts)):
        return listed
    values, bounds, gaps, proved, status = map(np.asarray, jax.device_get(parts))
    if proved.dtype != bool or status.dtype != np.int32 or values.size == 0:
        return listed  # a tree of something else, such as shapes or cotangents
    if values.ndim == 0:
        lines = [listed, _interval(values, bounds, gaps, bool(proved))] if status <= 1 else [listed]
    else:
        lines = [f"{name} of a batch of shape {values.shape}, in {values.dtype}"]
        lines += _summary(value, values, gaps, proved, status)
    lines += _messages(status)
    if np.any(proved & leaves_first_digit_open(values, gaps)):
        lines.append(first_digit_advice(values.dtype))
    unproved = ~proved & (status <= Status.MAX_STEPS)
    if np.any(unproved):
        lines += _advice(fields["certified"], values[unproved], gaps[unproved], tries)
    return "\n  ".join(lines)


def _advice(certified: Any, values: Any, gaps: Any, tries: str) -> list[str]:
    """For members with no proof. What was asked is not known for the result of a `jit`."""
    certify, has_tolerance = _asked.get(id(certified), (None, None))
    devices = certified.devices() if isinstance(certified, jax.Array) else ()
    lines, is_narrow = [], values.dtype == np.float32
    if has_tolerance is not False and any(device.platform == "tpu" for device in devices):
        lines.append("A TPU has no float64, which a tight rtol or atol needs; use a CPU or a GPU.")
    # A gap within the default tolerance can only have failed a tolerance of the caller's.
    close = gaps <= num.default_share(values.dtype) * np.abs(values)
    if np.any(close):
        limit = "3e-7 of the value in float32" if is_narrow else "1e-12 of the tensor in float64"
        lines.append(
            f"The gap is small, but above the tolerance. Rounding allows about {limit}; "
            f"loosen rtol or atol{', or pass float64 with jax_enable_x64' * is_narrow}."
        )
    if np.all(close) or not tries:
        return lines
    beyond = (
        "the relaxation is not tight here, or past its size limit. The bound holds; "
        "to look for a better value, use another key."
    )
    if certify == "full":
        return [*lines, f"There is no further proof: {beyond}"]
    lines.append(f"For a proof try {tries}.")
    return lines if certify is not None else [*lines, f"If that was asked for, {beyond}"]


def report(name: str, result: Any, findings: Callable[[Any], Iterable[str]]) -> str:
    """The repr of any other result. `findings` gets it in NumPy arrays, and says what it holds."""
    listed, leaves = _listed(name, result._asdict()), jax.tree.leaves(result)
    complete = all(field is not None for field in result._asdict().values())
    kinds = {leaf.dtype.kind if _is_known(leaf) and leaf.size else "?" for leaf in leaves}
    if not complete or not {"b", "f"} <= kinds <= set("bifc"):
        return listed  # traced, empty, or a tree of something else
    result = jax.device_get(result)
    status = np.asarray(result.status)
    if status.dtype != np.int32:
        return listed
    lines = [f"{name} of a batch of shape {status.shape}" if status.ndim else listed]
    lines += [*findings(result), *[_statuses(status)] * bool(status.ndim), *_messages(status)]
    return "\n  ".join(lines)


def span(name: str, values: Any) -> list[str]:
    """A line with the range of those values that are finite, if any are."""
    finite = values[np.isfinite(values)]
    return [f"{name} from {finite.min():.7g} to {finite.max():.7g}"] if finite.size else []


def counted(what: str, counts: Any) -> str:
    """How many of something the members have."""
    low, high = np.min(counts), np.max(counts)
    amount = f"{low:,}" if low == high else f"{low:,} to {high:,}"
    return f"{what}: {amount}{' in each member' * bool(np.ndim(counts))}"


def share(what: str, flags: Any) -> str:
    """For how many members something holds."""
    if np.ndim(flags):
        return f"{flags.sum():,} of {flags.size:,} {what}"
    return what if flags else f"not {what}"


def leaves_first_digit_open(value: Any, gap: Any) -> Any:
    return gap > np.abs(value) / 10


def first_digit_advice(dtype: Any) -> str:
    cure = "use float64 or scale" if dtype == np.float32 else "scale"
    return (
        "A proof is relative to the size of the tensor, and here it leaves the first digit of a "
        f"value open. If that value is not zero, pass rtol, or {cure} the variables."
    )


def _interval(value: Any, bound: Any, gap: Any, proved: bool) -> str:
    if not np.isfinite(bound):
        return "not proved: there is no bound"
    # The bound is on |f| if the gap says so.
    near = min(value, abs(value), key=lambda end: abs(abs(bound - end) - gap))
    digits = 7 if value.dtype == np.float32 else 10
    ends = zip(sorted((near, bound)), (decimal.ROUND_FLOOR, decimal.ROUND_CEILING), strict=True)
    low, high = (float(decimal.Context(digits, way).create_decimal(float(x))) for x, way in ends)
    what = "the optimum" if near == value else "its magnitude"
    verdict = "proved" if proved else "not proved"
    return f"{verdict}: {what} lies in [{low:.{digits}g}, {high:.{digits}g}]"


def _summary(name: str, values: Any, gaps: Any, proved: Any, status: Any) -> list[str]:
    within = f", each to within {gaps[proved].max():.2g}" if proved.any() else ""
    return [*span(name, values), share("proved", proved) + within, _statuses(status)]


def _statuses(status: Any) -> str:
    codes, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{n:,} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


def _messages(status: Any) -> list[str]:
    return [f"{Status(s).name}: {Status(s).message}" for s in np.unique(status).tolist() if s]


def _listed(name: str, fields: Mapping[str, Any]) -> str:
    return f"{name}({', '.join(f'{key}={_brief(key, x)}' for key, x in fields.items())})"


def _is_known(field: Any) -> bool:
    if isinstance(field, jax.core.Tracer) or not isinstance(
        field, jax.Array | np.ndarray | np.generic
    ):
        return False
    return bool(getattr(field, "is_fully_addressable", True))


def _brief(name: str, field: Any) -> str:
    if hasattr(field, "_fields"):
        return f"{type(field).__name__}(…)"
    if isinstance(field, tuple):
        return f"({', '.join(_brief('vector', part) for part in field)})"
    if not isinstance(field, jax.Array | np.ndarray | np.generic):
        return repr(field)
    if not _is_known(field) or field.size > _MOST_SHOWN or field.ndim > 1:
        return f"{field.dtype}{list(field.shape)}"
    if name == "status" and field.ndim == 0 and field.dtype == np.int32:
        return Status(int(field)).name
    digits = {"residual": 2, "gap": 2, "vector": 4, "quaternion": 4}.get(name, 7)
    kinds: Any = dict.fromkeys(("float_kind", "complex_kind"), lambda v: f"{v:.{digits}g}")
    return np.array2string(np.asarray(field), formatter=kinds)
