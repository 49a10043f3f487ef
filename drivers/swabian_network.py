"""A Time Tagger that another program serves over the network, and that others may share."""

from collections.abc import Iterable
from typing import Any

from labtomo.drivers.base import Site
from labtomo.drivers.counting import TriggerLevels
from labtomo.drivers.swabian import SwabianOptions, SwabianTimeTagger
from labtomo.errors import HardwareError, InputError

# More than one step of any model's converter.
_SAME_LEVEL_V = 0.005
_NETWORK_DELAY_S = 0.05


class NetworkTimeTagger(SwabianTimeTagger):
    """The address is the server's `host:port`. Nothing is changed that the bench does not state."""

    def __init__(self, site: Site, config: SwabianOptions) -> None:
        super().__init__(site, config)
        self._only_listens = False

    def _open(self) -> Any:
        try:
            return self._vendor.createTimeTaggerNetwork(self.address)
        except RuntimeError as error:
            raise HardwareError(
                f"{self.name}: cannot reach a Time Tagger server at {self.address} ({error}). "
                "Check that it is started, and the host, the port and the firewall."
            ) from error

    def _edge(self, tagger: Any, channel: int) -> int:
        present_v = tagger.getTriggerLevel(channel)
        self._only_listens = self._refuses_settings(tagger, channel, present_v)
        levels: TriggerLevels = present_v
        if "trigger_v" in self.config.model_fields_set:
            levels = self.config.trigger_v
        volts = self._trigger_v(levels, channel, *tagger.getTriggerLevelRange(channel))
        if abs(volts - present_v) > _SAME_LEVEL_V:
            if self._only_listens:
                raise InputError(
                    f"{self.name}: the server lets clients only listen, and has input {channel} "
                    f"at {present_v:.3f} V, not {volts:g} V. Set the level there, or leave out "
                    "trigger_v."
                )
            tagger.setTriggerLevel(channel, volts)
        return self._edge_for_level(tagger, channel, volts)

    def _refuses_settings(self, tagger: Any, channel: int, present_v: float) -> bool:
        """No call tells the access mode, but a setting that changes nothing does."""
        try:
            tagger.setTriggerLevel(channel, present_v)
        except RuntimeError:
            if not tagger.isConnected():
                raise
            return True
        return False

    def _check_edges(self, tagger: Any, edges: Iterable[int]) -> None:
        if not self._only_listens:
            return
        exposed = self._vendor.getTimeTaggerServerInfo(self.address).get("exposed channels")
        for edge in edges:
            if exposed and edge not in exposed:
                raise InputError(
                    f"{self.name}: the server sends only the channels {list(exposed)}. Start it "
                    f"with channel {edge} too."
                )

    def _synchronise(self, tagger: Any) -> bool:
        if self._only_listens:
            # `sync` then reaches only the server, so older tags may still be in the device.
            self.clock.sleep(tagger.getStreamBlockSizeLatency() / 1000 + _NETWORK_DELAY_S)
        self._check_unaltered(tagger)
        return super()._synchronise(tagger)

    def _check_unaltered(self, tagger: Any) -> None:
        """Another client may have left settings that drop or add tags without a sign."""
        filtered = tagger.getConditionalFilterFiltered()
        for edge, channel in self._edges.items():
            found = {
                "a conditional filter": edge in filtered,
                "an event divider": tagger.getEventDivider(edge) != 1,
                "the test signal": tagger.getTestSignal(channel),
            }
            for setting, is_on in found.items():
                if is_on:
                    raise HardwareError(
                        f"{self.name}: the server has {setting} on input {channel}, so the counts "
                        "would be wrong. Switch that off on the server."
                    )

    def _take_overflows(self, tagger: Any) -> int:
        if not tagger.isConnected():
            raise RuntimeError("the server has gone")
        # The client's own counter includes the network's losses, and others keep theirs.
        return int(tagger.getOverflowsAndClearClient())
