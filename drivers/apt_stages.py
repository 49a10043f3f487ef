"""The stages that Thorlabs' motor controllers drive, with their scales and safe speeds."""

from dataclasses import dataclass, replace

_BRUSHED_CYCLE_S = 2048 / 6e6
_BRUSHLESS_CYCLE_S = 102.4e-6

#: The stage that a KDC101 or a TDC001 names in its identity.
STAGE_OF_CODE = {
    2: "Z706", 3: "Z712", 4: "Z725", 5: "CR1-Z7", 6: "PRM1Z8", 7: "MTS25-Z8", 8: "MTS50-Z8",
    9: "Z825B", 10: "Z812B", 11: "Z806",
}  # fmt: skip
TRAVEL_MM = {
    "Z806": 6.0, "Z812B": 12.0, "Z825B": 25.0, "Z906": 6.0, "Z912B": 12.0, "Z925B": 25.0,
    "MTS25-Z8": 25.0, "MTS50-Z8": 50.0,
}  # fmt: skip
_DIRECT_DRIVE_COUNTS_PER_TURN = {"DDR25": 1_440_000, "DDR05": 2_000_000, "DDR100": 3_276_800}


@dataclass(frozen=True)
class Stage:
    """Figures in degrees or millimetres. The scales turn them into the controller's integers."""

    name: str
    counts: float
    speed_scale: float
    acceleration_scale: float
    limits: tuple[float, float] = (-15000.0, 15000.0)
    longest_homing: float = 360.0
    speed: float = 10.0
    top_speed: float = 25.0
    acceleration: float = 10.0
    homing_speed: float = 10.0
    home_offset: float = 4.0
    backlash: float = 1.0


K10CR1_STAGE = Stage("K10CR1", 409600 / 3, 7329109, 1502, homing_speed=73300775 / 7329109)
K10CR2_STAGE = replace(K10CR1_STAGE, name="K10CR2", top_speed=20.0)


def brushed_stage(name: str, counts_per_mm: float) -> Stage:
    """The PRM1Z8, or one of `TRAVEL_MM`."""
    if name == "PRM1Z8":
        return _servo(name, 1919.6418578623391, _BRUSHED_CYCLE_S)
    return replace(
        _servo(name, counts_per_mm, _BRUSHED_CYCLE_S),
        limits=(0.0, TRAVEL_MM[name]),
        longest_homing=TRAVEL_MM[name],
        speed=2.2,
        top_speed=2.6,
        acceleration=1.5,
        homing_speed=1.0,
        home_offset=0.3,
        backlash=0.025,
    )


def direct_drive_stage(name: str) -> Stage:
    """It is kept within one turn, because its counter may wrap."""
    return replace(
        _servo(name, _DIRECT_DRIVE_COUNTS_PER_TURN[name] / 360, _BRUSHLESS_CYCLE_S),
        limits=(0.0, 360.0),
        speed=360.0,
        top_speed=1080.0,
        acceleration=1800.0,
        home_offset=0.0,
        backlash=0.0,
    )


def _servo(name: str, counts: float, cycle_s: float) -> Stage:
    return Stage(name, counts, counts * cycle_s * 65536, counts * cycle_s**2 * 65536)
