"""HistoryRead of raw values. A continuation point holds its own position, so the server keeps nothing for it."""

import struct
from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import structlog
from asyncua import ua

from steadyhand.config.names import Name
from steadyhand.panel.limits import MAX_HISTORY_VALUES
from steadyhand.panel.tags import Tags, has_history
from steadyhand.panel.values import Codes, encode

History = Callable[[str, datetime | None, datetime | None, int, bool], Awaitable[list[tuple[datetime, object]]]]
"""Takes a name, the earliest and latest time (both included), a limit, and whether the newest come first."""

_NO_TIME = datetime(1601, 1, 1, tzinfo=UTC)
_TICK = timedelta(microseconds=1)
_POINT = struct.Struct("<qH")  # the time of the next value, and how many values of that very time were sent
log = structlog.get_logger()


async def read_history(
    history: History | None, tags: Tags, params: ua.HistoryReadParameters
) -> list[ua.HistoryReadResult]:
    details, results = params.HistoryReadDetails, []
    is_raw = isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified
    for item in params.NodesToRead:
        name = tags.name_of(item.NodeId)
        if name is None:
            result = _result(Codes.BadNodeIdUnknown)
        elif history is None or not has_history(name) or not is_raw:
            result = _result(Codes.BadHistoryOperationUnsupported)
        elif params.ReleaseContinuationPoints:
            result = _result(Codes.Good)
        else:
            room = MAX_HISTORY_VALUES // len(params.NodesToRead)
            result = await _page(history, name, details, item.ContinuationPoint, room)
        results.append(result)
    return results


async def _page(history: History, name: Name, details: Any, point: bytes | None, room: int) -> ua.HistoryReadResult:
    """Values run from the start time towards the end time, which is left out. With no start they run backwards."""
    first, last = (time if time and time > _NO_TIME else None for time in (details.StartTime, details.EndTime))
    if first is None and last is None:
        return _result(Codes.BadInvalidTimestampArgument)
    backwards = first is None or (last is not None and last < first)
    if first is None:
        first, last = last, None
    elif last is not None and last != first:
        last += _TICK if backwards else -_TICK
    sent = 0
    if point:
        try:
            ticks, sent = _POINT.unpack(point)
            first = _NO_TIME + ticks * _TICK
        except (struct.error, OverflowError):
            return _result(Codes.BadContinuationPointInvalid)
    size = min(details.NumValuesPerNode or room, room)
    earliest, latest = (last, first) if backwards else (first, last)
    try:
        rows = await history(name.name, earliest, latest, sent + size + 1, backwards)
    except Exception:
        log.exception("history cannot be read", name=name.name)
        return _result(Codes.BadDataUnavailable)
    values = [
        replace(encode(name, value), SourceTimestamp=time, ServerTimestamp=time)  # type: ignore[arg-type]
        for time, value in rows[sent : sent + size]
    ]
    result = _result(Codes.Good if values else Codes.GoodNoData)
    result.HistoryData = ua.HistoryData(values)
    if len(rows) > sent + size:
        following = rows[sent + size][0]
        ties = sum(time == following for time, _ in rows[: sent + size])
        result.ContinuationPoint = _POINT.pack((following - _NO_TIME) // _TICK, ties)
    return result


def _result(code: int) -> ua.HistoryReadResult:
    return ua.HistoryReadResult(ua.StatusCode(ua.UInt32(code)))
