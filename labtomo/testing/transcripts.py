"""Putting the drivers through what a real table's devices once said."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from labtomo.bench.optics import axes
from labtomo.clock import Clock, VirtualClock
from labtomo.drivers.ports import port_key
from labtomo.errors import InputError
from labtomo.formats.text import FilePath
from labtomo.formats.transcript import read_transcript
from labtomo.mock_hardware.playback import Playback
from labtomo.procedures.bench import Bench
from labtomo.procedures.exercise import exercise_bench
from labtomo.procedures.rig import COUNTER
from labtomo.requests import Request

_Findings = list[dict[str, str]]


@dataclass(frozen=True)
class _RecordedTable:
    bench: dict[str, Any]
    clock: Clock

    def operator(self, request: Request) -> None:
        raise InputError(f"A transcript holds no answer to this: {request.text}")


def replay_transcript(file: FilePath) -> tuple[_Findings, _Findings]:
    """Run `labtomo check --exercise` again, on a virtual clock, against the bytes in `file`.

    Returns the findings as they were recorded and as they are now, each with a `part`, a `verdict`
    and a `text`. Only the devices whose bytes were recorded take part: no real port is opened, and
    no code that the transcript's bench names is imported.
    """
    transcript, clock = read_transcript(file), VirtualClock()
    with ExitStack() as held:
        stand_ins = {}
        for key in dict.fromkeys(port_key(event.address) for event in transcript.traffic):
            own = (event for event in transcript.traffic if port_key(event.address) == key)
            playback = Playback(clock, ((e.time_s, e.event, e.data) for e in own))
            stand_ins[key] = held.enter_context(playback).address
        table = _RecordedTable(_readdressed(transcript.bench, stand_ins), clock)
        bench = held.enter_context(Bench(table, calibration=False))
        spec = bench.described
        addresses = {a.name: [a.device.address] for group in spec.groups for a in axes(group)}
        detectors = (detector for arm in spec.arms for detector in arm.ports)
        addresses[COUNTER] = [detector.address or spec.counter.address for detector in detectors]
        names = [name for name, used in addresses.items() if {*used} <= {*stand_ins.values()}]
        return transcript.findings, [vars(verdict) for verdict in exercise_bench(bench, names)]


def _readdressed(value: Any, stand_ins: dict[str, str]) -> Any:
    if isinstance(value, list):
        return [_readdressed(item, stand_ins) for item in value]
    if not isinstance(value, dict):
        return value
    table = {key: _readdressed(item, stand_ins) for key, item in value.items()}
    if isinstance(address := table.get("address"), str) and address:
        table["address"] = stand_ins.get(port_key(address), address)
    return table
