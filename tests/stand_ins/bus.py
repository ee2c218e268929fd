"""A CAN bus on which a frame leaves only when another node acknowledges it."""

import threading
import time
from collections import deque
from functools import partial

from analyzer.emulator import Emulator

ACTIVE, WARNING, PASSIVE, BUS_OFF = range(4)


def agree(one, other):
    return bool(one and other) and abs(one / other - 1) < 0.005


class Controller:
    """A node with a finite transmit queue and an error counter. A stand-in overrides the `on_` methods."""

    bitrate = data_bitrate = None
    fd = listen_only = one_shot = on = False
    capacity = 10

    def __init__(self, bus):
        self.bus, self.queue, self.errors = bus, deque(), 0
        self.frames, self.unplugged, self.was_active = [], False, False
        bus.nodes.append(self)

    def start(self):
        self.on, self.errors = True, 0
        self.was_active |= not self.listen_only

    def stop(self):
        with self.bus.changed:
            self.on = False
            self.queue.clear()

    def transmit(self, frame):
        """Returns False if the queue is full."""
        with self.bus.changed:
            if len(self.queue) >= self.capacity:
                return False
            if self.on and not self.listen_only:
                self.queue.append(frame)
                self.bus.changed.notify_all()
        return True

    @property
    def state(self):
        return sum(self.errors >= limit for limit in (96, 128, 256))

    def count_errors(self, errors):
        before, self.errors = self.state, errors
        if self.state != before:
            self.on_state()

    def understands(self, sender, frame):
        return (
            self.on
            and agree(self.bitrate, sender.bitrate)
            and (self.fd or not frame.fd)
            and (not frame.brs or agree(self.data_bitrate, sender.data_bitrate))
        )

    def ticks(self, unit):
        """The device's own clock, which began an hour ago."""
        return round((self.bus.time() + 3600) / unit)

    def on_frame(self, frame):
        self.frames.append(frame)

    def on_sent(self, frame):
        pass

    def on_no_ack(self):
        pass

    def on_state(self):
        pass


class Bus:
    """`frame_time` is the seconds that each frame takes. `age` makes frames seem to have come that long ago."""

    def __init__(self):
        self.nodes, self.frame_time, self.age = [], 0.0, 0.0
        self.changed = threading.Condition(threading.RLock())
        self._began, self._closed = time.perf_counter(), False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def time(self):
        return time.perf_counter() - self._began - self.age

    def node(self, bitrate, data_bitrate=None, listen_only=False):
        """A plain node, whose `frames` are those that it has heard."""
        node = Controller(self)
        node.bitrate, node.data_bitrate, node.fd = bitrate, data_bitrate, data_bitrate is not None
        node.listen_only, node.capacity = listen_only, 10_000
        node.start()
        return node

    def close(self):
        with self.changed:
            self._closed = True
            self.changed.notify_all()
        self._thread.join()

    def _run(self):
        while not self._closed:
            with self.changed:
                senders = [node for node in self.nodes if node.queue and node.on and node.state != BUS_OFF]
                if not senders:
                    self.changed.wait(0.02)
                    continue
                left = [self._attempt(sender) for sender in senders]
            if self.frame_time or not any(left):
                time.sleep(self.frame_time or 0.0005)

    def _attempt(self, sender):
        frame = sender.queue[0]
        hearers = [node for node in self.nodes if node is not sender and node.understands(sender, frame)]
        if getattr(sender, "deaf", False):  # in loopback it talks over whoever is repeating a frame
            hearers = [node for node in hearers if not node.queue]
        elif all(node.listen_only for node in hearers):
            if sender.state >= PASSIVE:  # its error flag no longer destroys the frame
                for node in hearers:
                    node.on_frame(frame)
            else:
                sender.count_errors(sender.errors + 8)
            sender.on_no_ack()
            if sender.one_shot:
                sender.queue.popleft()
            return False
        sender.queue.popleft()
        sender.count_errors(max(0, sender.errors - 1))
        sender.on_sent(frame)
        for node in hearers:
            node.on_frame(frame)
        return True


class Unit(Controller):
    """An emulated unit as a node. It is off the bus for `restart_time` seconds whenever it restarts."""

    capacity, restart_time = 10_000, 0.0
    bitrate = property(lambda self: self._model.bitrate)
    data_bitrate = property(lambda self: self._model.settings.data_bitrate if self.fd else None)
    fd = property(lambda self: self._model.settings.has("fd"))
    listen_only = property(lambda self: not self._model.settings.acknowledges)
    deaf = property(lambda self: "loopback" in self._model.settings.can_mode)
    on = property(lambda self: time.monotonic() >= self._back_at)

    def __init__(self, bus, device, settings=None, **options):
        self.emulator = Emulator(device, settings, **options)
        self._model, self._back_at = self.emulator._unit, 0.0
        self.emulator._bus.send = self.transmit
        self._model.restart = partial(self._restart, self._model.restart)
        super().__init__(bus)

    def _restart(self, restart, settings):
        with self.bus.changed:
            self.queue.clear()
            self._back_at = time.monotonic() + self.restart_time
        restart(settings)

    def transmit(self, frame):
        with self.bus.changed:
            self.queue.append(frame)
            self.bus.changed.notify_all()

    def on_frame(self, frame):
        self.emulator._reactor.call(partial(self.emulator._wiring.from_bus, frame))
