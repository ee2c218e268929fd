"""Code tables that the layers, the stream decoders and the device models share."""

ADAPTER_COMMANDS = {
    0x01: "data",
    0x02: "settings-fixed",
    0x03: "manual-timing-fixed",
    0x04: "status",
    0x06: "serial-baud",
    0x07: "transparent-mode",
    0x10: "allow-list",
    0x11: "block-list",
    0x12: "settings-variable",
    0x13: "manual-timing-variable",
    0x30: "offline-send-table",
    0x32: "offline-send",
    0x33: "reply-table",
    0x34: "offline-reply",
}
#: Commands whose length follows from their count byte: code -> (bytes besides entries, bytes an entry).
ADAPTER_COUNTED_COMMANDS = {0x10: (5, 4), 0x11: (5, 4), 0x30: (6, 18), 0x33: (6, 20)}
ADAPTER_BITRATES = dict(
    enumerate((1000000, 800000, 500000, 400000, 250000, 200000, 125000, 100000, 50000, 20000, 10000, 5000), 1)
)
ADAPTER_BAUDS = dict(enumerate((2000000, 1228800, 115200, 38400, 19200, 9600)))
ADAPTER_MODES = {0: "normal", 1: "loopback", 2: "silent", 3: "loopback-silent"}
ADAPTER_CLOCK = 36_000_000

SEGMENT_TYPES = {0: "first", 1: "middle", 2: "last"}

MODBUS_FUNCTIONS = {
    1: "read coils",
    2: "read discrete inputs",
    3: "read holding registers",
    4: "read input registers",
    5: "write single coil",
    6: "write single register",
    7: "read exception status",
    8: "diagnostics",
    11: "get event counter",
    12: "get event log",
    15: "write multiple coils",
    16: "write multiple registers",
    17: "report server ID",
    20: "read file record",
    21: "write file record",
    22: "mask write register",
    23: "read/write multiple registers",
    24: "read FIFO queue",
    43: "encapsulated interface",
}
MODBUS_MAX_PDU = 253

AT_ERRORS = {1: "format", 2: "unknown command", 3: "wrong operator", 4: "bad value"}
AT_KEYWORD = b"www.usr.cn"
AT_PORT = 48899
