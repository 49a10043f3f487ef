"""Continuing a stored run. The run names its procedure, but never makes us import one."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from labtomo.errors import InputError
from labtomo.estimators.dispatch import choose_method
from labtomo.formats.calibration import parse_calibration
from labtomo.options.analysis import Method
from labtomo.procedures.acquisition import continue_run, how_to_resume
from labtomo.procedures.bench import Bench
from labtomo.procedures.events import Listener
from labtomo.procedures.measurement import Measurement
from labtomo.procedures.progress import NextStep, Progress
from labtomo.procedures.stability import StabilityLog
from labtomo.procedures.tomography import PROCEDURES, find_procedure
from labtomo.procedures.tuning.probes import NAME as TUNING
from labtomo.requests import Request
from labtomo.store.records import Header
from labtomo.store.writer import RunWriter, quoted

_BUILT_IN = PROCEDURES | {StabilityLog.name: StabilityLog}


def procedure_of(run: RunWriter, given: type[Measurement] | None) -> Measurement | None:
    """The run's procedure with the run's parameters, or None where the run can do without."""
    plan, stored = run.header.plan, run.header.parameters
    if plan.experiment is None:
        raise InputError(f"{run.folder} is a calibration scan. Run that calibration again instead.")
    built_in = None if plan.outside_class else _BUILT_IN.get(plan.procedure)
    if plan.procedure == TUNING and not plan.outside_class:
        raise InputError(f"{run.folder} holds the steps of a tuning. Run labtomo tune again.")
    if (kind := find_procedure(given) if given else built_in) is None:
        if plan.computed and not run.contents.finished:
            raise InputError(
                f"The steps of {run.folder} are chosen by the procedure {plan.procedure!r}, which "
                f"is no part of this labtomo, and a run stores no code. {how_to_resume(run)}"
            )
        return None
    procedure = kind()
    parameters = procedure.parameter_objects()
    if kind.name != plan.procedure or stored.keys() - parameters.keys():
        raise InputError(
            f"{kind.__name__} did not begin {run.folder}, whose procedure is {plan.procedure!r} "
            f"with the parameters {', '.join(stored)}. Give that procedure's class."
        )
    try:
        procedure.set_parameters(stored)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{kind.__name__} refuses the parameters of {run.folder}: {error}"
        ) from None
    procedure.folder = run.folder
    return procedure


def method_of(header: Header, procedure: Measurement | None, given: Method | None) -> Method | None:
    """The method given, or the procedure's function if the run began with it. None is the run's."""
    experiment, stored = header.plan.experiment or "state", header.analysis
    own = procedure.default_method() if procedure and stored.get("is_function") else None
    name = choose_method(experiment, given or own)
    return given or (own if name == stored.get("method") else None)


def require_consent_to_code(bench: Bench, run: Path) -> None:
    """A bench that the run named, and not the user, may import code only if the user agrees."""
    if not bench.rig.modules:
        return
    modules = ", ".join(bench.rig.modules)
    # The copy of the bench that a run holds is never enough: it may be anybody's.
    if bench.file:
        text = (
            f"This run names the bench file {str(bench.file)!r}, which runs the Python code "
            f"{modules} from its folder."
        )
        request = Request(text, "trust", fields=("Is that your own code? (y/n)",))
        with suppress(InputError, OSError):  # Nobody is there to answer.
            if [answer.strip().lower() for answer in bench.ask(request) or ()] in (["y"], ["yes"]):
                return
    raise InputError(
        f"The bench of {run} runs the Python code {modules}, which labtomo imports only from a "
        f"bench file that you name. To continue:\n  labtomo resume {quoted(run)} --bench FILE"
    )


def take_the_rest(
    run: RunWriter,
    procedure: Measurement | None,
    bench: Bench,
    method: Method | None,
    listeners: Iterable[Listener],
) -> None:
    """Continue on `bench`, which has the run's own calibration for the while."""
    own, stored = bench.calibration, run.header.calibration
    bench.calibration = parse_calibration(stored, str(run.folder)) if stored else None
    try:
        next_step: NextStep = Progress.planned_step
        if procedure:
            procedure.bench = bench
            next_step = procedure._stepper(run.header.plan, Progress(run).steps)
        continue_run(bench, run, next_step, method, listeners)
    finally:
        bench.calibration = own
