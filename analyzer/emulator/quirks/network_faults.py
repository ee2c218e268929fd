"""Firmware bugs in the CAN315's sockets and network features."""

from typing import Any

from analyzer.emulator.quirks.quirk import Quirk, argument, around, misread, result


def _keeps_first_peer(unit: Any, call: Any, socket: Any, source: Any) -> None:
    call(socket, socket.peer or source)


def _follows_sender(unit: Any, call: Any, socket: Any, source: Any) -> None:
    socket.peer = source


def _cache_sent_again(unit: Any, call: Any, name: str, connection: object) -> None:
    cache = list(unit.sockets[name].cache)
    call(name, connection)
    unit.sockets[name].cache = cache


def _not_put_off(unit: Any, call: Any, socket: Any) -> None:
    if not vars(socket).setdefault("beating", False):
        socket.beating = True
        call(socket)


# fmt: off
FAULTS = [
    Quirk("newest-client-only", "socket", "writes only to the newest client",
          result("receivers", lambda connections, socket: connections[-1:])),
    Quirk("client-14", "socket", "holds only 13 clients", misread(lambda s: {"max_clients": min(s.max_clients, 13)})),
    Quirk("keep-kicks", "socket", "kicks although set to keep", misread(lambda s: {"over_limit": "kick"})),
    Quirk("limit-ignored", "socket", "ignores the client limit", misread(lambda s: {"max_clients": 14})),
    Quirk("no-reconnect", "socket", "does not call again after a dropped connection",
          argument("lost", lambda socket: None)),
    Quirk("short-timeout-in-minutes", "socket", "takes the short connection's seconds for minutes",
          misread(lambda s: {"short_timeout": 60 * s.short_timeout})),
    Quirk("udp-first-peer", "socket", "as a UDP server, answers its first peer for ever",
          around("learn", _keeps_first_peer, socket_a="udp-server")),
    Quirk("udp-client-follows", "socket", "as a UDP client, answers whoever sent last",
          around("learn", _follows_sender)),
    Quirk("udp-filter-ignored", "socket", "does not filter by source", misread(lambda s: {"udp_filter": False})),
    Quirk("socket-b-mute", "socket", "writes nothing to socket B",
          around("transmit", lambda unit, call, socket, data: socket.settings.name == "a" and call(socket, data))),
    Quirk("pack-count-plus-1", "packing", "packs one frame too many",
          misread(lambda s: {"pack_frames": s.pack_frames + 1})),
    Quirk("pack-time-ignored", "packing", "never holds output", misread(lambda s: {"pack_time": 1})),
    Quirk("cache-199", "cache", "caches 199 frames", around("cache_frames", lambda unit, call: call() - 1)),
    Quirk("cache-never-cleared", "cache", "ignores the option to clear the cache",
          result("clears_cache", lambda clears, socket: False)),
    Quirk("cache-sent-again", "cache", "sends the cache to each new client", around("connected", _cache_sent_again)),
    Quirk("heartbeat-half-time", "heartbeat", "beats twice as often",
          misread(lambda s: {"heartbeat_time": s.heartbeat_time / 2})),
    Quirk("heartbeat-from-server", "heartbeat", "sends network heartbeats as a server",
          result("has_heartbeat", lambda beats, socket: True, heartbeat="network")),
    Quirk("heartbeat-despite-data", "heartbeat", "beats although data is flowing",
          around("active", _not_put_off, heartbeat="network")),
    Quirk("heartbeat-standard-only", "heartbeat", "sends the CAN heartbeat as a standard frame",
          misread(lambda s: {"heartbeat_extended": False, "heartbeat_id": s.heartbeat_id & 0x7FF})),
    Quirk("registration-32-bytes", "registration", "cuts the registration packet at 32 bytes",
          misread(lambda s: {"registration_data": s.registration_data[:64]})),
    Quirk("registration-mac-as-text", "registration", "writes the MAC address as hex text",
          misread(lambda s: {"mac": s.mac.encode().hex()})),
    Quirk("registration-both-as-connect", "registration", "takes both for on connect only",
          misread(lambda s: {"registration_when": "connect"} if s.registration_when == "both" else {})),
    Quirk("listen-only-transmits", "mode", "transmits when set to listen only",
          misread(lambda s: {"can_mode": "normal"} if s.can_mode == "silent" else {})),
    Quirk("restart-never", "restart", "never restarts for lack of data", misread(lambda s: {"restart_time": 0})),
    Quirk("restart-below-60", "restart", "takes a time below 60 s for 60",
          misread(lambda s: {"restart_time": s.restart_time and max(60, s.restart_time)})),
    Quirk("transaction-not-echoed", "gateway", "answers every request as transaction 1",
          around("mbap", lambda unit, call, transaction, *rest: call(1, *rest), gateway="slave")),
    Quirk("at-never-lapses", "at", "stays in AT mode for an hour",
          around("at_idle_time", lambda unit, call: 3600), strict=True),
    Quirk("at-search-form", "at", "leaves the port out of its reply to AT+SEARCH?",
          result("at_command", lambda reply, line: "+SEARCH:www.usr.cn" if "SEARCH" in line else reply)),
]
# fmt: on
