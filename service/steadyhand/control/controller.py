"""The controller: screen, estimate, plan, fall back, guard and report. It does no I/O and reads no clock."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from steadyhand.config.changes import apply_changes, needs_rebuild
from steadyhand.config.names import value_of
from steadyhand.config.schema import Config
from steadyhand.control import explain
from steadyhand.control.design import Design
from steadyhand.control.estimator import Estimator
from steadyhand.control.exchange import Answer, Goal, Request, Stage
from steadyhand.control.executor import Executor, NoAnswerError, Solves
from steadyhand.control.fallback import LastResort
from steadyhand.control.memory import Memory
from steadyhand.control.modes import ASKING, Event, State
from steadyhand.control.planner import Planner
from steadyhand.control.readings import Moment, number
from steadyhand.control.report import Reporter, StepResult
from steadyhand.control.screening import Screen, Usable
from steadyhand.control.settings import Settings
from steadyhand.control.supervisor import Supervisor


@dataclass(frozen=True)
class Change:
    """Settings that have passed every check, with the fresh set-up that they need, if any."""

    config: Config
    names: frozenset[str]
    settings: Settings
    setup: tuple[Design, Solves] | None

    def discard(self) -> None:
        if self.setup:
            self.setup[1].close()


class Controller:
    """Raises ConfigError for a design that cannot work. `executor` says where the solves run; by default, here."""

    def __init__(self, config: Config, *, executor: Executor | None = None) -> None:
        self._config, self._executor = config, executor
        self._design, self._solves = self._set_up(config)
        self._settings = Settings.of(config, self._design.steady.integrating)
        self._reporter = Reporter(config, self._design)
        self._memory = self._fresh_memory()

    @property
    def config(self) -> Config:
        """The settings in force."""
        return self._config

    def step(self, readings: Mapping[str, Any], *, elapsed: int = 1, time: Moment | None = None) -> StepResult:
        """One cycle. Whatever the readings, it does not raise.

        `readings` holds each CV, DV and MV read-back by name, and outside facts by dotted name. `elapsed` is the
        number of samples since the last call, and `time` the moment of the readings.
        """
        elapsed = max(1, round(number(elapsed))) if self._memory.cycle and math.isfinite(number(elapsed)) else 1
        self._memory.samples += elapsed if self._memory.cycle else 0
        self._memory.cycle += 1
        supervisor = self._memory.supervisor
        supervisor.listen(readings, elapsed)
        readings = readings if supervisor.connected else {}
        now = self._memory.samples * self._config.sample_time if time is None else time
        with np.errstate(all="ignore"):
            usable = self._memory.screen.check(self._config, readings, elapsed, now)
            self._memory.estimator.update(usable, elapsed)
            supervisor.judge(self._memory.screen.lost(self._config), self._config.plant.link_loss_cycles)
            answer = self._decide(usable, elapsed)
            self._note_shed()
            return self._report(readings, answer, self._writes(answer))

    def get(self, name: str) -> Any:
        """A setting by its dotted name."""
        return value_of(self._config, name)

    def set(self, name: str, value: Any) -> None:
        """Change a setting by its dotted name. Raises ConfigError if that is refused; then nothing has changed."""
        self.commit(self.prepare({name: value}))

    def prepare(self, changes: Mapping[str, Any]) -> Change:
        """Check changes as a whole and do their set-up. This may run beside `step`, for one change at a time."""
        config = apply_changes(self._config, changes)
        setup = self._set_up(config) if needs_rebuild(config, changes) else None
        design = setup[0] if setup else self._design
        return Change(config, frozenset(changes), Settings.of(config, design.steady.integrating), setup)

    def commit(self, change: Change) -> None:
        """Put a prepared change into force, between two steps."""
        if "mode" in change.names:
            self._config, before = change.config, self._memory.supervisor.state
            self._memory.supervisor.handle(ASKING[change.config.mode])
            if self._memory.supervisor.state is not before:
                self._memory.last_resort = LastResort()
                for loop in self._memory.screen.loops.values():
                    loop.forgive()
        else:  # a shed since `prepare` must stand
            self._config = change.config.model_copy(update={"mode": self._config.mode})
        self._settings = change.settings
        if change.names - {"mode"}:
            self._memory.last_resort.void()
        if change.setup:
            self._solves.close()
            self._design, self._solves = change.setup
            old, self._memory.estimator = self._memory.estimator, Estimator(self._config, self._design)
            with np.errstate(all="ignore"):
                self._memory.estimator.take_over(old)
            self._reporter = Reporter(self._config, self._design)

    def obstacle(self) -> str | None:
        """Why control could not be taken now, judging by the last cycle."""
        if not self._memory.cycle:
            return "the plant has not been read yet"
        if obstacle := self._memory.supervisor.obstacle():
            return obstacle
        if all(loop.status != "ok" and not loop.out_for for loop in self._memory.screen.loops.values()):
            return f"no MV can be moved: {explain.sentence(explain.faults(self._config, self._memory.screen))}"
        return None

    def shed(self, reason: str) -> None:
        """Give the loops back to the DCS, for a cause that only the caller can see."""
        self._memory.supervisor.handle(Event.ORDERED, reason)
        self._note_shed()

    def snapshot(self, *, history: bool = True) -> bytes:
        """The state between two steps. Without `history` it is small and enough for a restart, but not for a replay."""
        return self._memory.dump(self._design, history=history)

    def restore(self, snapshot: bytes) -> None:
        """Continue from a snapshot, in the mode that it had. Raises ConfigError if it does not fit this model."""
        memory = self._fresh_memory()
        memory.load(snapshot, self._design)
        self._memory = memory
        self._config = self._config.model_copy(update={"mode": memory.supervisor.state.mode})

    def close(self) -> None:
        """Free whatever the executor holds."""
        self._solves.close()

    def _fresh_memory(self) -> Memory:
        config, supervisor = self._config, Supervisor()
        supervisor.handle(ASKING[config.mode])
        reserves = np.zeros(len(config.mv), dtype=int)
        return Memory(Screen(config), Estimator(config, self._design), supervisor, LastResort(), reserves)

    def _set_up(self, config: Config) -> tuple[Design, Solves]:
        design = Design(config)
        return design, self._executor(config) if self._executor else Planner(config, design)

    def _note_shed(self) -> None:
        if self._memory.supervisor.state is State.SHED and self._config.mode != "off":
            self._config = self._config.model_copy(update={"mode": "off"})

    def _decide(self, usable: Usable, elapsed: int) -> Answer:
        """Run the chain, and shed if it ends there."""
        supervisor, state = self._memory.supervisor, self._memory.supervisor.state
        self._memory.reserve_left = np.maximum(self._memory.reserve_left - 1, 0)
        request = self._request(usable) if state in (State.ON, State.ADVISE) else None
        if request is None or not supervisor.connected or not request.free.any():
            self._memory.last_resort.void()
            if request and not supervisor.connected:
                return Answer(Stage.HOLD, trouble="The link to the plant gives no fresh data")
            if request and (broken := self._settings.broken_hard_limits(request.estimate, request.used)):
                cause = (
                    f"no MV can be moved to keep the hard {explain.name_goals(self._config, map(Goal._make, broken))}"
                )
                supervisor.handle(Event.HARD_LIMIT, cause)
            return Answer(Stage.IDLE)
        try:
            answer = self._solves.plan(request)
        except NoAnswerError:
            answer = Answer(Stage.HOLD, trouble="The solver did not answer in time")
        except Exception as error:  # the chain exists for what nobody foresaw
            answer = Answer(Stage.HOLD, trouble=f"The solver failed ({type(error).__name__})")
        if answer.needed:
            self._memory.reserve_left[list(answer.needed)] = self._config.fallback.reserve_cycles + 1
        if answer.lost:
            cause = f"the hard {explain.name_goals(self._config, answer.lost)} cannot be kept"
            supervisor.handle(Event.HARD_LIMIT, cause)
            return answer if state is State.ON else Answer(Stage.HOLD, trouble=f"Control would be shed: {cause}")
        if state is State.ADVISE:
            return answer
        situation = self._memory.screen.situation()
        if answer.plan:
            self._memory.last_resort.succeeded(answer, situation)
            return answer
        answer = self._memory.last_resort.failed(answer, situation, elapsed, self._config.fallback)
        if answer.stage is Stage.SHED:
            failure = f"no solver gave a verified answer in time for {self._memory.last_resort.failures} cycles"
            supervisor.handle(Event.NO_ANSWER, explain.sentence([*explain.runaways(self._config, answer), failure]))
        return answer

    def _request(self, usable: Usable) -> Request:
        estimator, settings, scale = self._memory.estimator, self._settings, self._design.mv_scale
        loops, watches = self._memory.screen.loops.values(), self._memory.screen.cvs.values()
        free = np.array([loop.status == "ok" for loop in loops])
        if (
            self._memory.supervisor.state is State.ADVISE and not free.any()
        ):  # advice is for operators who run the loops
            free = np.array([loop.status == "local" and not math.isnan(loop.value) for loop in loops])
        for i, watch in usable.returning.items():
            if watch.absent:
                if watch.returning == watch.return_length:
                    watch.entry = float(estimator.estimate[i])
                settings = settings.eased(i, watch.entry, watch.left)
        steps = [max(loop.resolution, mv.min_move) for loop, mv in zip(loops, self._config.mv.values(), strict=True)]
        return Request(
            settings,
            estimator.state,
            estimator.offset,
            estimator.estimate,
            estimator.inputs[: len(scale)] / scale,
            [0.0 if math.isnan(loop.anchor) else loop.anchor - loop.value for loop in loops] / scale,
            free,
            np.array([[loop.cannot_fall for loop in loops], [loop.cannot_rise for loop in loops]]),
            np.maximum(steps / scale, 1e-6),
            np.array([watch.status in ("ok", "predicted") for watch in watches]),
            optimise=not self._blind(),
            reserves=(self._memory.reserve_left > 0) & (settings.reserve > 0),
        )

    def _blind(self) -> bool:
        """Whether a CV that bounds the optimum is dropped: optimising without it would push the plant through it."""
        watches = enumerate(self._memory.screen.cvs.values())
        return any(watch.status == "dropped" and self._settings.constrains(i) for i, watch in watches)

    def _writes(self, answer: Answer) -> dict[str, float]:
        if self._memory.supervisor.state is not State.ON or answer.plan is None:
            return {}
        writes = {}
        design, loops = self._design, self._memory.screen.loops.items()
        moves = (answer.plan.moves[0] * design.mv_scale).tolist()
        targets = (answer.target.mv * design.mv_scale).tolist() if answer.target else None
        for j, (name, loop) in enumerate(loops):
            if loop.status != "ok":
                continue
            remaining = math.inf
            if targets and answer.stage is not Stage.LAST_PLAN:
                loop.follow(targets[j])
                remaining = abs(targets[j] - loop.value) if design.settles else math.inf
            if (value := loop.write(moves[j], remaining, self._config.mv[name])) is not None:
                writes[name] = value
        return writes

    def _report(self, readings: Mapping[str, Any], answer: Answer, writes: dict[str, float]) -> StepResult:
        reporter, screen, settings, supervisor = (
            self._reporter,
            self._memory.screen,
            self._settings,
            self._memory.supervisor,
        )
        if supervisor.state is State.SHED:
            answer = replace(answer, stage=Stage.SHED)
        statuses = (
            reporter.mv_statuses(screen, settings, answer, self._memory.reserve_left > 0),
            reporter.cv_statuses(screen, settings, self._memory.estimator.estimate, answer),
        )
        tags = reporter.tags(self._config, settings, readings, screen, self._memory.estimator, answer, statuses)
        tags["status.state"], tags["status.stage"] = supervisor.state.shown, answer.stage.value
        tags["status.reason"] = explain.sentence(self._reasons(answer, tags)) or "Controlling, with no limit in the way"
        tags["status.last_refusal"] = ""
        tags["status.cycle"], tags["status.connected"] = self._memory.cycle, supervisor.connected
        tags["status.alarm"] = ""
        tags["status.cycle_seconds"], tags["status.overruns"] = 0.0, self._memory.samples + 1 - self._memory.cycle
        return StepResult(writes, tags)

    def _reasons(self, answer: Answer, tags: dict[str, Any]) -> Iterator[str]:
        config, supervisor = self._config, self._memory.supervisor
        if supervisor.state is State.SHED:
            yield f"Control was shed because {supervisor.shed_reason}; an operator must switch it on again"
            return
        if supervisor.state is State.WAITING:
            yield f"Not in control yet ({supervisor.obstacle()})"
            return
        if supervisor.state is not State.ON:
            yield "Control is off" if supervisor.state is State.OFF else "Advising only, and writing nothing"
        elif answer.stage is Stage.IDLE:
            yield "No MV can be moved"
        yield from explain.decisions(config, answer)
        if answer.plan and self._settings.priced and self._blind():
            yield "Not optimising while a CV with a limit or setpoint is dropped"
        if supervisor.connected:
            yield from explain.faults(config, self._memory.screen)
        elif not answer.trouble:
            yield supervisor.obstacle()
        if answer.plan:
            called = [name for name, left in zip(config.mv, self._memory.reserve_left.tolist(), strict=True) if left]
            held_back = list(explain.constraints(config, tags, called))
            yield from held_back
            if answer.stage is Stage.CONSTRAINED and not held_back:
                yield "the plan is shaped by a limit or deadband ahead"
