"""Newport SMC100 and CONEX-CC single-axis controllers, which may be chained on one port."""

from pydantic import Field

from labtomo.drivers.axis import MotorOptions
from labtomo.drivers.base import Site
from labtomo.drivers.newport import NewportAxis
from labtomo.drivers.ports import Line
from labtomo.drivers.roles import Identity, PassingFault
from labtomo.errors import HardwareError

_NOT_REFERENCED = range(0x0A, 0x12)
_CONFIGURATION = 0x14
_BUSY = (0x1E, 0x1F, 0x28)
_JOGGING = (0x46, 0x47)
_READY = range(0x32, 0x39)
_DISABLED = range(0x3C, 0x40)
_ERROR_BITS = (
    "lower end switch",
    "upper end switch",
    "peak current limit",
    "RMS current limit",
    "short circuit",
    "following error",
    "homing time-out",
    "wrong stage",
    "supply voltage too low",
    "over 80 W",
)
_REFUSALS = {
    "A": "unknown command",
    "C": "value out of range",
    "G": "beyond the limits",
    "N": "position outside the limits",
}


class SMC100Options(MotorOptions):
    bus_address: int = Field(default=1, ge=1, le=31)


class SMC100(NewportAxis):
    """One controller of a chain. It works in its stage's units, and cannot say which they are."""

    options_model = SMC100Options
    # A reply is read up to its CR, since the LF may not follow.
    line = Line(57600, "\r\n", "\r", xonxoff=True)
    repeats_command = True
    model = "SMC100"

    def __init__(self, site: Site, config: SMC100Options) -> None:
        super().__init__(site, config, config.bus_address)
        self.sub_address = f"bus_address {config.bus_address}"
        self._error_bits = 0

    def identify(self) -> Identity:
        return Identity(self.model, firmware=self._ask_axis("VE", "((?:SMC|CONEX)[ -~]*)"))

    def connect(self) -> Identity:
        identity = super().connect()
        state = self._state()
        if state == _CONFIGURATION:
            raise HardwareError(
                f"{self.name} is in its configuration state. Leave that with Newport's program, "
                "or switch the controller off and on."
            )
        if state in _JOGGING:
            self._prepared_on_opening = -1
        if state in _READY or state in _DISABLED:  # Before homing it may refuse these queries.
            self._read_figures()
        return identity

    def _prepare(self) -> None:
        if (state := self._state()) in _BUSY:
            self.stop()
            self._come_to_rest()
        elif state in _JOGGING:  # Left so by the keypad, it accepts no stop and no move.
            self._tell("JD")
        state = self._state()
        self._refusal()  # Reading clears what was left from before.
        self._error_bits = 0
        if state in _DISABLED:
            self._tell("MM1")
        elif state in _NOT_REFERENCED:
            self._tell("OR")
            self._await_homing()
        self._set_speed()
        self._check_accepted("its speed")
        self._read_figures()

    def _set_off(self, target: float) -> None:
        super()._set_off(target)
        self._check_accepted(f"the move to {target:g} {self.unit}")

    def _is_moving(self) -> bool:
        state = self._state()
        if state in _BUSY:
            return True
        bits, self._error_bits = self._error_bits, 0
        if state in _READY:
            return False
        if state in _JOGGING:
            raise self._lost_reference("its keypad has taken over. Leave the keypad alone.")
        causes = [cause for bit, cause in enumerate(_ERROR_BITS) if bits >> bit & 1]
        raise self._lost_reference(
            f"the controller is no longer ready ({', '.join(causes) or f'state {state:02X}'}). "
            "Check the stage's cable and the power, and that nothing blocks the stage."
        )

    def _state(self) -> int:
        def read() -> int:
            status = self._ask_axis("TS", "([0-9A-F]{6})")
            self._error_bits |= int(status[:4], 16)  # The controller tells them only once.
            return int(status[4:], 16)

        return self._ask_until_sure(read, 0x28)

    def _refusal(self) -> str:
        return self.retry(lambda: self._ask_axis("TE", "([@A-Z])")).strip("@")

    def _check_accepted(self, what: str) -> None:
        letter = self._refusal()
        if letter in ("H", "I", "J"):  # Not referenced, being configured, or disabled.
            raise self._lost_reference("it is no longer ready. Check its power and its cable.")
        if letter:
            raise PassingFault(
                f"{self.name} refused {what} ({_REFUSALS.get(letter, f'error {letter}')}). "
                "Check the bench file against the stage's limits and top speed."
            )


class ConexCC(SMC100):
    line = Line(921600, "\r\n", "\r", xonxoff=True)
    model = "CONEX-CC"
