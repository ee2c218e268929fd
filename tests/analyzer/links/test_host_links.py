"""One contract for every kind of host link."""

import os
import socket
from contextlib import ExitStack

import pytest

from analyzer.errors import BenchError, InputError
from analyzer.links import open_host
from tests.bench import read_exactly

EVERY_BYTE = bytes(range(256))


@pytest.fixture(params=["pty", "tcp", "socket", "tcp-listen", "udp"])
def ends(request):
    """The kind of link, the link, and its far end's send, receive and close."""
    kind = request.param
    with ExitStack() as stack:
        if kind == "pty":
            if os.name != "posix":
                pytest.skip("needs ptys")
            near, far = os.openpty()
            file = stack.enter_context(os.fdopen(near, "r+b", 0))
            link = stack.enter_context(open_host(os.ttyname(far)))
            os.close(far)
            yield kind, link, file.write, file.read, file.close
            return
        if kind == "tcp-listen":
            link = stack.enter_context(open_host("tcp-listen://127.0.0.1:0"))
            peer = socket.create_connection(("127.0.0.1", int(link.url.rpartition(":")[2])))
        elif kind == "udp":
            peer = socket.socket(type=socket.SOCK_DGRAM)
            peer.bind(("127.0.0.1", 0))
            link = stack.enter_context(open_host(f"udp://127.0.0.1:{peer.getsockname()[1]}"))
            link.write(b"hello")
            peer.connect(peer.recvfrom(100)[1])
        else:
            server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            link = stack.enter_context(open_host(f"{kind}://127.0.0.1:{server.getsockname()[1]}"))
            peer = server.accept()[0]
        stack.enter_context(peer)
        yield kind, link, peer.sendall, peer.recv, peer.close


def test_every_byte_passes_both_ways_and_silence_times_out(ends):
    _, link, send, receive, _ = ends
    assert link.read(0.01) == b""
    send(EVERY_BYTE)
    assert read_exactly(link, 256) == EVERY_BYTE
    link.write(EVERY_BYTE)
    assert receive(256) == EVERY_BYTE


def test_a_lost_peer(ends):
    kind, link, _, _, close = ends
    close()
    if kind == "tcp-listen":  # a client may call again
        assert link.read(0.1) == b""
        with socket.create_connection(("127.0.0.1", int(link.url.rpartition(":")[2]))) as again:
            again.sendall(b"back")
            assert read_exactly(link, 4) == b"back"
        return
    if kind == "udp":  # it promises no delivery
        link.write(b"x")
        assert link.read(0.1) == b""
        return
    with pytest.raises(BenchError):
        link.write(b"x")
        link.read(5)


@pytest.mark.parametrize(
    "url", ["tcp://127.0.0.1", "udp://:5", "tcp://127.0.0.1:70000", "http://127.0.0.1:80"]
)
def test_a_malformed_url_is_bad_input(url):
    with pytest.raises(InputError):
        open_host(url)
