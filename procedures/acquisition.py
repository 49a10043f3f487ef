"""The life of a run: its folder is begun or reopened, filled by the runner, and ended."""

import platform
import traceback
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from labtomo._version import __version__
from labtomo.analysis.stored import stored_target
from labtomo.bench.spec import BenchSpec
from labtomo.clock import Cancelled
from labtomo.errors import HardwareError, InputError, LabtomoError
from labtomo.formats.bench_file import parse_bench
from labtomo.model.accidentals import subgroups
from labtomo.options.analysis import Method
from labtomo.procedures.announcer import Announcer
from labtomo.procedures.bench import Bench, counting_rule
from labtomo.procedures.events import Ended, Listener, Started
from labtomo.procedures.interrupts import Interrupted, forget_cancellation, two_stage_interrupt
from labtomo.procedures.progress import NextStep, Progress
from labtomo.procedures.rig import COUNTER
from labtomo.procedures.runner import Runner
from labtomo.procedures.standing import read_standing, require_unmoved, standing_notes
from labtomo.store.records import Contents, Ending, Header, Layout, Outcome, Plan
from labtomo.store.writer import RunWriter, quoted, require_unused

_RECORDED_PACKAGES = ("numpy", "scipy", "numba", "nutpie", "zarr", "pymeasure", "pyserial")


def record_run(
    bench: Bench,
    plan: Plan,
    folder: Path,
    *,
    next_step: NextStep = Progress.planned_step,
    method: Method | None = None,
    listeners: Iterable[Listener] = (),
    should_stop: Callable[[], bool] = lambda: False,
    **described: Any,
) -> Contents:
    """Take steps into a new run folder. A plan that cannot work is refused unmoved.

    `method` is the run's own analysis, for steps that need one. `described` goes into the header.
    """
    require_unused(folder)
    with bench.reserved():
        header = _header(bench, plan, **described)
        for step in plan.steps:
            bench.rig.require_within_limits(step.positions)
        with RunWriter.create(folder, header) as writer:
            _acquire(bench, writer, next_step, method, listeners, should_stop)
            return writer.contents


def continue_run(
    bench: Bench,
    writer: RunWriter,
    next_step: NextStep,
    method: Method | None,
    listeners: Iterable[Listener],
) -> Contents:
    """Take what a reopened run still lacks, on the bench that it was begun on."""
    header = writer.header
    if changed := _first_difference(parse_bench(header.bench, "The run's bench"), bench.described):
        raise InputError(
            f"The bench has changed since {writer.folder} began: {changed} differs. Put it back to "
            "continue this run, or start a new one. Only addresses may change."
        )
    with bench.reserved():
        devices = bench.rig.describe(header.devices)
        for name, then in header.devices.items():
            before, now = (f"{d['model']} {d['serial']}".strip() for d in (then, devices[name]))
            if before != now:
                raise HardwareError(
                    f"{name} was {before} when {writer.folder} began, but is now {now}. "
                    "Check that no cables or addresses were swapped."
                )
        require_unmoved(bench.rig, header, writer.folder)
        _acquire(bench, writer, next_step, method, listeners, lambda: False, resumed_with=devices)
    return writer.contents


def how_to_resume(run: RunWriter, bench_file: Path | None = None) -> str:
    """The command, or the Python call where the run needs code that it does not store."""
    plan = run.header.plan
    if plan.outside_class and (plan.computed or run.header.analysis.get("is_function")):
        call = f"labtomo.resume({str(run.folder)!r}, procedure={plan.outside_class})"
        return f"To continue, in Python:\n  {call}"
    option = f" --bench {quoted(bench_file)}" if bench_file else ""
    return f"To continue:\n  labtomo resume {quoted(run.folder)}{option}"


def _header(bench: Bench, plan: Plan, **given: Any) -> Header:
    spec, rig = bench.spec, bench.rig
    devices = rig.describe([COUNTER, *plan.axes])
    rule = counting_rule(spec, spec.arms_named(plan.arms))
    window_ps = rig.counter.configure(rule)
    if any(step.keep_tags for step in plan.steps) and not rig.counter.gives_tags:
        raise InputError(
            f"The counter ({spec.counter.driver}) gives no time tags as it is set up. "
            "That takes a time tagger, or a TDC1 in timestamp mode."
        )
    layout = Layout(
        axes=tuple(plan.axes),
        axis_units=tuple(rig.axes[axis].unit for axis in plan.axes),
        window_ps=window_ps,
        tick_ps=rig.counter.tick_ps,
        subgroups=subgroups(rule.groups) if rig.counter.gives_tags else (),
        unit=rig.counter.unit,
        **vars(rule),
    )
    versions = {"labtomo": __version__, "python": platform.python_version()}
    return Header(
        id=uuid.uuid4().hex,
        started_unix_s=bench.clock.unix_time_s(),
        plan=plan,
        standing=read_standing(bench, plan),
        layout=layout,
        bench=bench.described.model_dump(exclude_none=True),
        bench_file=str(bench.file) if bench.file else None,
        calibration=bench.calibration.model_dump() if bench.calibration else None,
        devices=devices,
        versions=versions | {name: version(name) for name in _RECORDED_PACKAGES},
        simulated=bench.simulated,
        simulation=getattr(bench.simulation, "recipe", None),
        **given,
    )


def _acquire(
    bench: Bench,
    writer: RunWriter,
    next_step: NextStep,
    method: Method | None,
    listeners: Iterable[Listener],
    should_stop: Callable[[], bool],
    resumed_with: Mapping[str, Any] | None = None,
) -> None:
    header, plan = writer.header, writer.header.plan
    done, total = len(writer.rows), plan.total(len(writer.rows))
    with Announcer(listeners) as announce, two_stage_interrupt(bench, announce) as was_pressed:
        runner = Runner(bench, writer, announce, lambda: was_pressed() or should_stop())
        target = stored_target(header.analysis)
        announce(Started(writer.folder, plan.procedure, header.simulated, done, total, target))
        try:
            if resumed_with is not None:
                gap_s = max(bench.clock.unix_time_s() - writer.last_unix_s, 0.0)
                text = f"Resumed after {done} settings and a gap of {gap_s:.0f} s."
                runner.note("resume", text, details={"gap_s": gap_s, "devices": resumed_with})
            else:
                _note_what_is_assumed(bench, header, runner)
            runner.run(next_step, method)
        except BaseException as cause:
            outcome = _end_early(bench, writer, cause)
            announce(Ended(outcome))
            advice = " ".join([*runner.left_arranged, _how_to_continue(bench, writer)])
            if outcome == "interrupted":
                raise Interrupted(f"Stopped. {advice}", writer.folder) from None
            if isinstance(cause, LabtomoError):
                kind = InputError if isinstance(cause, InputError) else HardwareError
                raise kind(f"{cause}\n{advice}") from cause
            cause.add_note(advice)
            raise
        try:
            writer.end(Ending(outcome="finished", unix_s=bench.clock.unix_time_s()))
        except HardwareError as fault:
            raise HardwareError(f"{fault}\n{_how_to_continue(bench, writer)}") from fault
        finally:
            announce(Ended("finished"))
        # Ctrl+C during the last setting must still stop a loop of runs.
        if was_pressed():
            raise Interrupted(f"Stopped. {_how_to_continue(bench, writer)}", writer.folder)


def _note_what_is_assumed(bench: Bench, header: Header, runner: Runner) -> None:
    if warning := bench.window_warning():
        runner.note("window", warning, warning=True)
    for text in standing_notes(bench.rig, header):
        runner.note("standing", text)
    axes = {name: bench.rig.axes[name] for name in header.plan.axes}
    if unread := [name for name, axis in axes.items() if not (axis.reads_back or axis.by_hand)]:
        text = f"Not read back, so taken to be where they were sent: {', '.join(unread)}."
        runner.note("not read back", text, details={"axes": unread})


def _end_early(bench: Bench, writer: RunWriter, cause: BaseException) -> Outcome:
    forget_cancellation(bench)
    with suppress(Cancelled):
        bench.rig.stop()
    outcome: Outcome = "failed"
    if isinstance(cause, Cancelled | KeyboardInterrupt):
        outcome, reason = "interrupted", ""
    else:
        expected = isinstance(cause, LabtomoError)
        reason = str(cause) if expected else "".join(traceback.format_exception(cause))
        with suppress(Exception):
            bench.close()
    # If the disk is what failed, the journal already holds all that can be kept.
    with suppress(HardwareError):
        writer.end(Ending(outcome=outcome, cause=reason, unix_s=bench.clock.unix_time_s()))
    return outcome


def _how_to_continue(bench: Bench, writer: RunWriter) -> str:
    safe = f"{len(writer.rows)} settings are safe in {writer.folder}."
    # A bench that runs code must be named again, or resuming would stop to ask.
    advice = how_to_resume(writer, bench.file if bench.rig.modules else None)
    return f"{safe} {advice}" if writer.header.plan.experiment else safe


def _first_difference(then: BenchSpec, now: BenchSpec) -> str:
    def leaves(value: Any, path: str) -> dict[str, Any]:
        if not isinstance(value, dict | list):
            return {path: value}
        items = value.items() if isinstance(value, dict) else enumerate(value)
        found: dict[str, Any] = {}
        for key, child in items:
            if key not in ("address", "calibration", "presets"):
                found |= leaves(
                    child, f"{path}[{key}]" if isinstance(key, int) else f"{path}.{key}"
                )
        return found

    before, after = (leaves(bench.model_dump(exclude_none=True), "") for bench in (then, now))
    changed = (key for key in before | after if before.get(key) != after.get(key))
    return next(changed, "").lstrip(".")
