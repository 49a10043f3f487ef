"""What stands on each simulated table."""

from dataclasses import dataclass, replace

from labtomo.errors import InputError, suggestion

ARM_NAMES = "ABCD"
# The most detectors that each counter takes, and in how many of them it finds a coincidence.
_COUNTERS = {
    "tdc1": (4, 2),
    "tdc1-timestamp": (4, 4),
    "abacus": (4, 2),
    "de2": (2, 2),
    "swabian": (8, 4),
    "swabian-network": (8, 4),
    "multiharp": (8, 4),
    "hydraharp": (8, 4),
    "picoharp": (2, 2),
    "manual": (4, 2),
    "pm100": (2, 1),
    "scpi": (2, 1),
}


@dataclass(frozen=True)
class Design:
    """`optics` is plates, polarizer, compensator, cells or none; `drives` are the arms' in turn."""

    optics: str
    drives: tuple[str, ...]
    counter: str
    half_window_ps: int
    detectors_per_arm: int = 1
    arms: int = 2
    most_arms: int = 2
    miscalibrated: bool = False
    #: Whether the bench states zeros, senses, delays and efficiencies other than the defaults.
    uneven: bool = False
    #: Whether the arms lack their quarter-wave plates.
    linear_only: bool = False
    #: The sets of motors besides the analysers, from `motors.MOTOR_SETS`.
    motors: tuple[str, ...] = ()

    @property
    def is_analogue(self) -> bool:
        return self.counter in ("pm100", "scpi")

    @property
    def has_herald(self) -> bool:
        return self.arms == 1 and not self.is_analogue

    @property
    def applies_delays(self) -> bool:
        return self.counter not in ("tdc1", "de2", "manual") and not self.is_analogue

    def channels(self, arm: int) -> list[int]:
        """The inputs of an arm's detectors. A herald is on input 1."""
        if self.counter == "picoharp":
            return [arm]
        if self.counter == "tdc1":  # It pairs input 1 or 2 only with input 3 or 4.
            first = 3 if self.arms == 1 else 1 + 2 * arm
        else:
            first = 1 + self.has_herald + self.detectors_per_arm * arm
        return list(range(first, first + self.detectors_per_arm))


_ELLIPTEC = Design("plates", ("ell14",), "tdc1", 2000, most_arms=4)
_ELLIPTEC_WITH_TAGS = replace(_ELLIPTEC, counter="tdc1-timestamp", half_window_ps=3000)
_DESIGNS = {
    "elliptec": _ELLIPTEC,
    "compensator": Design("compensator", ("k10cr1",), "tdc1", 2000, 2, arms=1),
    "kinesis": Design("plates", ("k10cr1", "kdc101"), "swabian", 1500, 2, most_arms=4, uneven=True),
    "newport": Design("plates", ("esp301", "smc100"), "abacus", 4000, uneven=True),
    "liquid-crystal": Design("cells", ("lcc25", "klc101"), "de2", 4000),
    "polarizer": replace(_ELLIPTEC, optics="polarizer", most_arms=2),
    "motors": replace(_ELLIPTEC, most_arms=2, motors=("source", "rotation")),
    "fibre": replace(_ELLIPTEC, most_arms=2, motors=("source", "rotation", "fibre")),
    "misaligned": replace(_ELLIPTEC_WITH_TAGS, miscalibrated=True),
}
#: The tables that count photons.
TABLE_NAMES = tuple(_DESIGNS)
_DESIGNS["laser"] = Design("plates", ("ell14",), "pm100", 1000, 2, arms=1, most_arms=1)


def find_design(name: str, arms: int | None, miscalibrated: bool, linear_only: bool) -> Design:
    if name not in _DESIGNS:
        raise InputError(f"There is no simulated table {name!r}. {suggestion(name, _DESIGNS)}")
    design = _DESIGNS[name]
    arms = design.arms if arms is None else arms
    if design.is_analogue and arms != 1:
        raise InputError(f"The simulated table {name!r} has meters, which measure one qubit only.")
    if arms not in range(1, design.most_arms + 1):
        raise InputError(
            f"The simulated table {name!r} has 1 to {design.most_arms} arms, not {arms}. "
            "The tables 'elliptec' and 'kinesis' have up to 4."
        )
    if linear_only and design.optics not in ("plates", "polarizer"):
        raise InputError(f"The simulated table {name!r} has no half-wave plate or polarizer.")
    if design is _ELLIPTEC and arms > 2:  # Pairs mode has no higher folds.
        design = _ELLIPTEC_WITH_TAGS
    miscalibrated = miscalibrated or design.miscalibrated
    return replace(design, arms=arms, miscalibrated=miscalibrated, linear_only=linear_only)


def with_counter(design: Design, counter: str) -> Design:
    if counter not in _COUNTERS:
        raise InputError(
            f"There is no simulated counter {counter!r}. {suggestion(counter, _COUNTERS)}"
        )
    inputs, fold = _COUNTERS[counter]
    design = replace(design, counter=counter)
    detectors = design.arms * design.detectors_per_arm + design.has_herald
    if detectors > inputs or design.arms > fold:
        raise InputError(
            f"The simulated {counter} takes at most {inputs} detectors in {fold} arms. Choose a "
            "smaller table."
        )
    return design
