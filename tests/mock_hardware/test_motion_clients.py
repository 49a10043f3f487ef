"""Other projects' clients drive our emulators. Each is given a pseudo-terminal made here."""

import io
import sys
import time
from contextlib import ExitStack
from unittest.mock import MagicMock

import motion
import pytest

from labtomo.clock import VirtualClock

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]


@pytest.fixture
def served():
    """Gives the port of an emulator, and the part that it moves."""
    with ExitStack() as stack:

        def serve(kind):
            made = motion.specimen(kind, motion.HastyClock())
            return stack.enter_context(motion.on_pseudo_terminal(made.emulator)), made.part

        yield serve


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("kind", ["ell14", "ell16", "ell21"])
def test_tl_elliptec(served, kind):
    library = pytest.importorskip("tl_elliptec")
    port, stage = served(kind)
    mount = getattr(library, kind.upper())(port)
    try:
        assert mount.get_info().ell_type == int(kind[3:])
        mount.home()
        mount.move_absolute(45)
        assert (mount.get_position(), stage.motor_position()) == pytest.approx((45, 45))
    finally:
        mount.close()


def test_elliptec(served):
    library = pytest.importorskip("elliptec")
    port, stage = served("ell14")
    with library.Controller(port, debug=False) as controller:
        mount = library.Rotator(controller, debug=False)
        mount.home()
        mount.set_angle(45)
        assert (mount.get_angle(), stage.motor_position()) == pytest.approx((45, 45))


@pytest.mark.parametrize("number", "12")
def test_qmi_k10cr(served, number):
    library = pytest.importorskip("qmi.instruments.thorlabs")
    port, stage = served(f"k10cr{number}")
    mount = getattr(library, f"Thorlabs_K10Cr{number}")(MagicMock(), "mount", f"serial:{port}")
    mount.open()
    try:
        mount.set_velocity_params(10, 10)
        mount.move_absolute(45)
        mount.wait_move_complete(20)
        assert mount.get_absolute_position() == pytest.approx(45)
        assert stage.motor_position() == pytest.approx(7 + 45)
    finally:
        mount.close()


def test_qmi_kdc101(served):
    library = pytest.importorskip("qmi.instruments.thorlabs")
    port, stage = served("z825b")
    actuator = library.Thorlabs_Kdc101(MagicMock(), "actuator", f"serial:{port}", "Z925")
    actuator.open()
    try:
        actuator.set_velocity(0.1)
        actuator.move_absolute(2)
        actuator.wait_move_complete(20)
        assert actuator.get_absolute_position() == pytest.approx(2, abs=1e-4)
        assert stage.motor_position() == pytest.approx(7 + 2, abs=1e-4)
    finally:
        actuator.close()


@pytest.mark.parametrize(("kind", "model"), [("z825b", "KDC101"), ("tdc001-mts", "TDC001")])
def test_thorlabs_apt_device(served, kind, model):
    library = pytest.importorskip("thorlabs_apt_device")
    port, stage = served(kind)
    actuator = getattr(library, model)(port, home=False, invert_direction_logic=False)
    try:
        actuator.set_velocity_params(acceleration=393, max_velocity=1700000)
        actuator.move_absolute(34555)
        eventually(lambda: actuator.status["position"] == 34555)
        assert stage.motor_position() == pytest.approx(7 + 1, abs=1e-4)
    finally:
        actuator.close()
        eventually(lambda: not actuator._thread.is_alive())


@pytest.mark.parametrize(("kind", "scale"), [("ddr25", "DDR25"), ("tdc001", "stage")])
def test_pylablib(served, kind, scale, monkeypatch):
    library = pytest.importorskip("pylablib.devices.Thorlabs")
    monkeypatch.setattr("serial.Serial.setRTS", lambda *_: None)  # A pseudo-terminal has no RTS.
    port, stage = served(kind)
    with library.KinesisMotor(("serial", (port, 115200)), scale=scale) as motor:
        motor._enable_channel()
        motor.setup_velocity(acceleration=10, max_velocity=10)
        motor.move_to(45)
        motor.wait_move(timeout=20)
        assert motor.get_position() == pytest.approx(45, abs=0.001)
    assert stage.motor_position() == pytest.approx(7 + 45, abs=0.001)
    assert stage._legs[-1].peak_speed == pytest.approx(10, rel=0.01)
    assert stage._legs[-1].acceleration == pytest.approx(10, rel=0.03)


def test_thorlabs_apt_protocol_writes_our_frames_and_reads_our_replies():
    apt = pytest.importorskip("thorlabs_apt_protocol")
    to = {"dest": 0x50, "source": 1, "chan_ident": 1}
    frames = [
        apt.mot_set_velparams(**to, min_velocity=0, acceleration=147, max_velocity=429417),
        apt.mot_set_homeparams(
            **to, home_dir=2, limit_switch=1, home_velocity=429417, offset_distance=7679
        ),
        apt.mot_move_home(**to),
        apt.mot_move_absolute(**to, position=86384),
    ]
    rig = motion.Rig("prm1z8")
    with rig.emulator, rig.rack:
        motion.go(rig.ready().axis, 45)
    assert all(frame in rig.emulator.received for frame in frames)

    with motion.specimen("prm1z8", VirtualClock()).emulator as emulator:
        for frame in frames:
            emulator.host_writes(frame)
            emulator.clock.sleep(60)
        homed, moved = apt.Unpacker(io.BytesIO(emulator.host_reads(1000)))
    assert (homed.msg, moved.msg, moved.position) == ("mot_move_homed", "mot_move_completed", 86384)
    assert moved.homed


@pytest.mark.parametrize("kind", ["smc100", "conex-cc"])
def test_qmi_smc100_and_conex(served, kind):
    library = pytest.importorskip("qmi.instruments.newport")
    actuators = pytest.importorskip("qmi.instruments.newport.actuators")
    port, stage = served(kind)
    client = library.Newport_Smc100Cc if kind == "smc100" else library.Newport_ConexCc
    axis = client(MagicMock(), "axis", f"serial:{port}", "sn", {1: actuators.CMA25CCL})
    axis.open()
    try:
        axis.home_search()
        eventually(lambda: "READY" in axis.get_positioner_error_and_state()[1])
        axis.move_absolute(5)
        eventually(lambda: axis.get_position() == 5)
        assert stage.motor_position() == 5
    finally:
        axis.close()


def test_pymeasure_esp300(served):
    from pymeasure.instruments.newport import ESP300

    port, stage = served("esp301")
    esp = ESP300(
        f"ASRL{port}::INSTR",
        visa_library="@py",
        baud_rate=19200,
        write_termination="\r",
        read_termination="\r\n",
    )
    try:
        esp.x.enable()
        esp.x.home()
        eventually(lambda: esp.x.motion_done)
        esp.x.position = 45
        eventually(lambda: esp.x.motion_done)
        assert (esp.x.position, stage.motor_position(), esp.x.units) == (45, 45, "degree")
        assert esp.errors == []
    finally:
        esp.adapter.connection.close()


def test_instrumentkit_esp301(served):
    library = pytest.importorskip("instruments")
    port, stage = served("esp301")
    esp = library.newport.NewportESP301.open_serial(port, 19200, timeout=10)
    with esp._file._conn:  # The library's own way of closing raises AttributeError.
        axis = esp.axis[0]
        axis.enable()
        axis.move(45)
        eventually(lambda: axis.is_motion_done)
        assert (axis.position.magnitude, stage.motor_position()) == (45, 7 + 45)


def test_instrumentkit_lcc25(served):
    library = pytest.importorskip("instruments")
    port, cell = served("lcc25")
    drive = library.thorlabs.LCC25.open_serial(port, 115200, timeout=10)
    with drive._file._conn:
        drive.voltage1 = 2.5
        drive.mode = drive.Mode.voltage1
        drive.enable = True
        assert drive.voltage1.magnitude == cell.voltage_v == 2.5


def test_klcserial(served):
    library = pytest.importorskip("KLCserial")
    port, cell = served("klc101")
    drive = library.KLC(port=port)
    try:
        drive.en_hwchan()
        drive.set_chan_mode(1)
        drive.set_voltage(2.5)
        # This client reads a reply that takes over 40 ms as 0 V.
        eventually(lambda: drive.get_voltage() == 2.5)
        assert cell.voltage_v == 2.5
    finally:
        drive.closeKLC()
