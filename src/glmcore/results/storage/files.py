"""The file format: JSON that holds plain values and a fixed list of record types, never code."""

import dataclasses
import hashlib
import json
import math
import os
import uuid
from pathlib import Path
from typing import Any

import array_api_compat as compat
import numpy as np

from ...backend import Space, WithSettings, to_numpy, with_settings
from . import legacy
from .records import STORED, VERSION

_DTYPES = ("bool", "int32", "int64", "float32", "float64")


class Saveable(WithSettings):
    """A result that can be written to a file."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result as JSON, without its training rows, for `glmcore.load`.

        The file appears whole or not at all, and an existing one is untouched if saving fails.

        Parameters
        ----------
        path : str or path
            The file, in a folder that exists.
        """
        result = _encode(self)
        document = {"format": "glmcore", "version": VERSION, "sha256": _digest(result)}
        text = json.dumps(document | {"result": result}, allow_nan=False, separators=(",", ":"))
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir():
            raise FileNotFoundError(f"cannot save to {path}: there is no folder {target.parent}")
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("x", encoding="utf-8") as file:
                file.write(text + "\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@with_settings
def load(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """Read a result that its ``save`` method wrote. No code from the file is ever run.

    Parameters
    ----------
    path : str or path
        The file.
    like : array, optional
        An array whose library, device and dtype the result should have. The default is NumPy in
        the saved dtype. Either way, a prediction follows the ``X`` that it is given.

    Raises
    ------
    ValueError
        If the file is damaged, is not glmcore's, or has a newer format.
    """
    if like is not None and not compat.is_array_api_obj(like):
        raise TypeError(f"like is a {type(like).__name__}, but must be a dense array")
    content, space = Path(path).read_bytes(), None if like is None else Space.of(like)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a glmcore file: {error}") from None
    if not isinstance(document, dict) or document.get("format") != "glmcore":
        raise ValueError(
            f'{path} is damaged, or is not a glmcore file: it lacks "format": "glmcore"'
        )
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {VERSION} that this "
            "glmcore reads; upgrade glmcore"
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f"its format version is {version!r}")
        if document["sha256"] != _digest(document["result"]):
            raise ValueError("its contents do not match its checksum")
        result = _decode(document["result"], space, version)
        if not isinstance(result, Saveable):
            raise ValueError("it holds no fit")
    except Exception as error:  # whatever a record's constructor makes of wrong fields
        reason = error if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} is damaged: {reason}; restore it or save it again") from error
    return result


def _digest(result: Any) -> str:
    return hashlib.sha256(json.dumps(result, sort_keys=True).encode()).hexdigest()


def _field_names(kind: Any) -> list[str]:
    return list(getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(kind)])


def _encode(value: Any) -> Any:
    if callable(getattr(value, "frozen", None)):  # the form of it that needs no training rows
        value = value.frozen()
    for tag, kind in STORED.items():
        if type(value) is kind:
            names = _field_names(kind)
            return {"type": tag} | {n.lstrip("_"): _encode(getattr(value, n)) for n in names}
    if isinstance(value, np.str_):
        return str(value)
    if compat.is_array_api_obj(value):
        array = to_numpy(value)
        if array.dtype.name in _DTYPES:
            entries = array.ravel().tolist()
            if not np.isfinite(array).all():
                entries = [x if math.isfinite(x) else str(x) for x in entries]
            return {
                "type": "array",
                "dtype": array.dtype.name,
                "shape": array.shape,
                "data": entries,
            }
    elif isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    elif value is None or isinstance(value, bool | int | float | str):
        return value
    elif isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    raise ValueError(
        f"a {type(value).__name__} cannot be saved: a file holds no code, so it can only name "
        "what glmcore itself defines; use pickle for this result"
    )


def _decode(value: Any, space: Space | None, version: int) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, space, version) for item in value)
    if not isinstance(value, dict):
        return value
    tag = value["type"]
    if tag == "float":
        return float(value["value"])
    if tag == "array":
        return _decode_array(value, space)
    if tag not in STORED:
        raise ValueError(f"it has a record of the unknown type {tag!r}")
    kind, fields = STORED[tag], {k: _decode(v, space, version) for k, v in value.items()}
    if version < VERSION:
        return legacy.build(tag, kind, _field_names(kind), fields)
    return kind(**{name: fields[name.lstrip("_")] for name in _field_names(kind)})


def _decode_array(record: dict[str, Any], space: Space | None) -> Any:
    if record["dtype"] not in _DTYPES:
        raise ValueError(f"it has an array of dtype {record['dtype']!r}")
    array = np.array(record["data"], dtype=object).astype(record["dtype"]).reshape(record["shape"])
    if space is None:
        return array[()]
    moved = space.asarray(array)
    if array.dtype.kind == "f":
        return moved
    return moved != 0 if array.dtype.kind == "b" else space.xp.astype(moved, space.xp.int32)
