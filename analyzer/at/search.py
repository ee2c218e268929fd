"""Finds CAN315 units at an address that the user names."""

import select
import socket
import time

from analyzer.errors import BenchError, reason
from dissectors.framings.at import classify
from dissectors.streams import AtKind


def search(host: str, port: int, keyword: str, seconds: float) -> dict[tuple[str, int], str]:
    """Who answered from where. `host` may be a broadcast address. Each unit is taken out of AT mode again."""
    found: dict[tuple[str, int], str] = {}
    with socket.socket(type=socket.SOCK_DGRAM) as endpoint:
        endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        try:
            endpoint.sendto(keyword.encode(), (host, port))
            end = time.monotonic() + seconds
            while (left := end - time.monotonic()) > 0 and select.select([endpoint], [], [], left)[0]:
                try:
                    data, source = endpoint.recvfrom(2048)
                except ConnectionError:
                    continue
                if (line := classify(data.decode("latin-1").strip())).kind is AtKind.IDENTITY:
                    found[source] = line.text
            for source in found:
                endpoint.sendto(b"AT+ENTM\r", source)
        except (OSError, UnicodeError) as error:
            raise BenchError(f"cannot search {host}:{port}: {reason(error)}") from error
    return found
