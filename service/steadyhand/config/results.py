"""The results' rows of the table of dotted names."""

from typing import NamedTuple

STATES = ("off", "advise", "on")
STAGES = ("idle", "unconstrained", "constrained", "reserve", "released", "backup_solver", "last_plan", "hold", "shed")
CV_STATUSES = ("ok", "at_low", "at_high", "given_up", "predicted", "dropped", "off")
MV_STATUSES = ("ok", "at_low", "at_high", "move_limited", "wound_up", "local", "reserve", "bad", "off")
DV_STATUSES = ("ok", "held", "unmeasured", "off", "forced")


class Result(NamedTuple):
    """`type` is float, int, bool, str, or list (of floats). A float that is not known is NaN."""

    type: type
    help: str
    unit: str = ""
    choices: tuple[str, ...] = ()


_LIMITS = {
    "low_binds": Result(bool, "Whether the low limit holds the target back."),
    "high_binds": Result(bool, "Whether the high limit holds the target back."),
    "low_price": Result(float, "Cost rate saved per unit by which the low limit is relaxed."),
    "high_price": Result(float, "Cost rate saved per unit by which the high limit is relaxed."),
    "low_backoff": Result(float, "The margin in force on the low limit: the user's or the computed one.", "{unit}"),
    "high_backoff": Result(float, "The same on the high limit.", "{unit}"),
}

RESULTS: dict[str, dict[str, Result]] = {
    "status": {
        "state": Result(str, "What the controller really does.", choices=STATES),
        "stage": Result(str, "The link of the fallback chain that gave this cycle's move.", choices=STAGES),
        "reason": Result(str, "Why, in one sentence."),
        "cycle": Result(int, "Cycles completed."),
        "cycle_seconds": Result(float, "Time that the last cycle took.", "s"),
        "overruns": Result(int, "Samples skipped because a cycle was late."),
        "connected": Result(bool, "Whether the plant's server delivers fresh data."),
        "last_refusal": Result(str, "Why the last refused write to the operator server was refused."),
        "alarm": Result(str, "The standing alarms, such as a full disk; empty if there is none."),
        "model": Result(str, "The named model in use, or nothing."),
        "pending": Result(int, "Scheduled changes that are still to come."),
        "cost_rate": Result(float, "Economic cost rate now."),
        "target_cost_rate": Result(float, "Economic cost rate at the target."),
    },
    "cv": {
        "value": Result(float, "Its reading.", "{unit}"),
        "estimate": Result(float, "Its filtered value.", "{unit}"),
        "prediction_error": Result(float, "Its reading less the prediction of a sample before.", "{unit}"),
        "target": Result(float, "Where it should come to rest.", "{unit}"),
        "prediction": Result(list, "Its values at the next samples, under the plan.", "{unit}"),
        "status": Result(str, "Its condition.", choices=CV_STATUSES),
        **_LIMITS,
    },
    "mv": {
        "value": Result(float, "Its read-back value.", "{unit}"),
        "readback_lag": Result(int, "By how much its read-back last showed a write late.", "cycles"),
        "target": Result(float, "Where it should come to rest.", "{unit}"),
        "plan": Result(list, "Its planned values, one a sample from now to the end of the last move.", "{unit}"),
        "status": Result(str, "Its condition.", choices=MV_STATUSES),
        **_LIMITS,
    },
    "dv": {
        "value": Result(float, "Its reading.", "{unit}"),
        "status": Result(str, "Its condition.", choices=DV_STATUSES),
    },
}
