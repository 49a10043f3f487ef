"""What a run would do, and how long its precision would take."""

from typing import TYPE_CHECKING, Any

from labtomo.cli.output import print_json, results_console, say
from labtomo.options.measuring import ForecastOptions

if TYPE_CHECKING:
    from labtomo.api import Setup


def print_plan(setup: "Setup", source: ForecastOptions, as_json: bool) -> None:
    from labtomo.cli.positions import position_lines
    from labtomo.procedures.incomplete import incomplete_warning
    from labtomo.procedures.route import expected_times_s
    from labtomo.report.numbers import duration

    plan, rig = setup.make().plan(), setup.bench.rig
    if warning := incomplete_warning(setup.bench.spec, plan):
        say(f"Warning: {warning}", "yellow")
    motion_s, counting_s = expected_times_s(rig, plan)
    foreseen, outlook = _forecast(setup, source) if source else ({}, "")
    if plan.precision and not source:
        outlook = "For the time that the precision takes, give --rate or --like."
    if plan.adaptive:
        outlook = f"That is only the first pass. The counts choose the rest.\n{outlook}"
    if as_json:
        steps = [{"label": step.label, "positions": step.positions} for step in plan.steps]
        times = {"motion_s": motion_s, "counting_s": counting_s}
        print_json({"simulated": setup.bench.simulated, "steps": steps, **times, **foreseen})
        return
    lines = list(position_lines(plan, {axis: rig.axes[axis].unit for axis in plan.axes}))
    passes = "one pass" if plan.passes == 1 else f"{plan.passes} passes"
    mark = "SIMULATED: " if setup.bench.simulated else ""
    lines.append(
        f"{mark}{len(plan.steps)} settings in {passes} take about "
        f"{duration(motion_s + counting_s)}. Nothing was moved.\nThat is "
        f"{duration(counting_s)} of counting and {duration(motion_s)} of motion, besides homing."
    )
    say("\n".join([*lines, outlook.strip()]), console=results_console())


def _forecast(setup: "Setup", source: ForecastOptions) -> tuple[dict[str, Any], str]:
    """For JSON, and in words."""
    from labtomo.procedures.forecast import forecast
    from labtomo.report.numbers import duration

    rate, state, like = source.get("rate"), source.get("rough_state"), source.get("like")
    found = forecast(setup.make(), rate, state, like)
    text = found.reason
    if found.time_s:
        text = f"The precision takes about {duration(found.time_s)}, motion included."
        if found.time_s > setup.make().time_limit:
            text += " That is beyond --time-limit."
    return {"forecast": vars(found)}, f"{text}\nThe forecast assumes {found.assumed}."
