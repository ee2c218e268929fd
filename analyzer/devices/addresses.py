"""The URL that reaches a network unit's socket A, and the settings that a URL implies."""

from ipaddress import IPv4Address
from urllib.parse import parse_qs, urlsplit

from analyzer.devices.catalog import BUILT_IN
from analyzer.devices.profile import Profile
from analyzer.devices.settings import Settings
from analyzer.errors import InputError


def address_of(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.hostname and parts.port is not None:
            parts.hostname.encode("idna")
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError(f"{url} should be {url.partition('://')[0]}://HOST:PORT, with a port up to 65535")


def url_for(settings: Settings, unit: str) -> str:
    """`unit` is the unit's own address."""
    own, peer = f"{unit}:{settings.local_port}", f"{settings.peer_host}:{settings.peer_port}"
    return {
        "tcp-server": f"tcp://{own}",
        "udp-server": f"udp://{own}",
        "tcp-client": f"tcp-listen://{peer}",
        "udp-client": f"udp://{own}?bind={peer}",
    }[settings.socket_a]


def implied_by(url: str) -> dict[str, object]:
    scheme = url.partition("://")[0].lower()
    if scheme not in ("tcp", "socket", "udp", "tcp-listen"):
        return {}
    host, port = address_of(url)
    if scheme == "tcp-listen":
        return {"socket_a": "tcp-client", **_peer(host, port)}
    values: dict[str, object] = {
        "socket_a": "udp-server" if scheme == "udp" else "tcp-server",
        "local_port": port,
    }
    if as_ip(host) is not None:
        values["address"] = host
    for bound in parse_qs(urlsplit(url).query).get("bind", []) if scheme == "udp" else ():
        values |= {"socket_a": "udp-client", **_peer(*address_of(f"udp://{bound}"))}
    return values


def host_side(url: str) -> str:
    """Whether a URL reaches a ``network`` unit or a ``serial`` one. ``socket://`` is a serial server."""
    return "network" if url.lower().startswith(("tcp://", "tcp-listen://", "udp://")) else "serial"


def at_device(url: str) -> Profile:
    """The built-in device whose AT commands are used at a URL."""
    return next(profile for profile in BUILT_IN.values() if profile.has("at", host_side(url)))


def _peer(host: str, port: int) -> dict[str, object]:
    named = (address := as_ip(host)) is not None and not address.is_unspecified
    return {"peer_port": port} | ({"peer_host": host} if named else {})


def as_ip(host: str) -> IPv4Address | None:
    """None for a host name."""
    try:
        return IPv4Address(host)
    except ValueError:
        return None
