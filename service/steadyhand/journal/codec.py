"""The stored form of values. Nothing is pickled, and every number comes back exactly.

A body is zlib over JSON, a zero byte, and a binary tail. The tail is the snapshot, if there is one. In a cycle it is
the floats, as little-endian doubles; each leaves `[]` in its place, and names are differences of ids in `names`.
"""

import json
import struct
import zlib
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from itertools import accumulate, pairwise
from typing import Any

from pydantic import BaseModel

_EPOCH, _MICROSECOND = datetime.fromtimestamp(0, UTC), timedelta(microseconds=1)
_TABLES = ("readings", "writes", "results")
# No key of a user's can be this, as names hold no dot.
_MOMENT = ".time"


def microseconds(time: datetime) -> int:
    return (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // _MICROSECOND


def moment(count: int) -> datetime:
    return _EPOCH + count * _MICROSECOND


def dumps(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), default=_plain)


def loads(text: str | bytes) -> Any:
    return json.loads(text, object_hook=lambda t: datetime.fromisoformat(t[_MOMENT]) if _MOMENT in t else t)


def pack(data: Mapping[str, Any]) -> bytes:
    head = {key: None if key == "snapshot" else value for key, value in data.items()}
    return _join(head, data.get("snapshot", b""))


def unpack(body: bytes) -> dict[str, Any]:
    head, tail = _split(body)
    return head | {"snapshot": tail} if "snapshot" in head else head


def pack_cycle(data: Mapping[str, Any], id_of: Callable[[str], int]) -> bytes:
    head, floats = dict(data), []
    for key in _TABLES:
        values = data[key].values()
        floats += [value for value in values if isinstance(value, float)]
        steps = [after - before for before, after in pairwise([0, *map(id_of, data[key])])]
        head[key] = [steps, [[] if isinstance(value, float) else value for value in values]]
    return _join(head, struct.pack(f"<{len(floats)}d", *floats))


def unpack_cycle(body: bytes, names: Mapping[int, str]) -> dict[str, Any]:
    head, tail = _split(body)
    floats = iter(struct.unpack(f"<{len(tail) // 8}d", tail))
    for key in _TABLES:
        steps, values = head[key]
        pairs = zip(accumulate(steps), values, strict=True)
        head[key] = {names[number]: next(floats) if value == [] else value for number, value in pairs}
    return head


def _join(head: object, tail: bytes) -> bytes:
    return zlib.compress(dumps(head).encode() + b"\0" + tail, 3)


def _split(body: bytes) -> tuple[dict[str, Any], bytes]:
    head, _, tail = zlib.decompress(body).partition(b"\0")
    return loads(head), tail


def _plain(value: Any) -> object:
    if isinstance(value, datetime):
        return {_MOMENT: value.isoformat()}
    if isinstance(value, BaseModel):
        return value.model_dump()
    return value.tolist() if hasattr(value, "tolist") else repr(value)
