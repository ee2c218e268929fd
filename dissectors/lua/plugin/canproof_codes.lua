-- Written by `canproof wireshark generate` from the Python code tables. Do not edit.
return {
    FRAMINGS = {
        "usbcan", "usbcan-variable", "usbcan-fixed", "standard", "standard-fd", "transparent",
        "transparent-id", "header-tail", "modbus-rtu", "at", "modbus-tcp",
    },
    DETECTED = {
        "usbcan", "modbus-rtu", "modbus-tcp", "standard", "standard-fd", "at", "header-tail",
    },
    WITH_SEGMENTS = {["modbus-rtu"] = true, ["modbus-segments"] = true},
    OPTIONS = {
        {
            ["name"] = "can_id", ["label"] = "Unit's CAN ID",
            ["description"] = "The ID of frames whose ID is not in the stream", ["default"] = 1,
            ["least"] = 0, ["most"] = 536870911, ["text"] = "0x001", ["from_unit"] = false,
        },
        {
            ["name"] = "extended", ["label"] = "Unit sends extended frames",
            ["description"] = "The frame type that the unit is set to", ["default"] = false, ["least"] = 0,
            ["most"] = 1, ["text"] = false, ["from_unit"] = false,
        },
        {
            ["name"] = "fd", ["label"] = "Unit is set to CAN FD",
            ["description"] = "Decides how long data is cut into frames", ["default"] = false, ["least"] = 0,
            ["most"] = 1, ["text"] = false, ["from_unit"] = false,
        },
        {
            ["name"] = "brs", ["label"] = "Unit switches the bit rate",
            ["description"] = "The BRS flag of the CAN FD frames made of data", ["default"] = false,
            ["least"] = 0, ["most"] = 1, ["text"] = false, ["from_unit"] = false,
        },
        {
            ["name"] = "with_info", ["label"] = "Unit sends frame information",
            ["description"] = "Transparent mode", ["default"] = false, ["least"] = 0, ["most"] = 1,
            ["text"] = false, ["from_unit"] = true,
        },
        {
            ["name"] = "with_id", ["label"] = "Unit sends the ID", ["description"] = "Transparent mode",
            ["default"] = false, ["least"] = 0, ["most"] = 1, ["text"] = false, ["from_unit"] = true,
        },
        {
            ["name"] = "id_offset", ["label"] = "ID offset",
            ["description"] = "Transparent with ID: where the ID starts, 0 to 7", ["default"] = 0,
            ["least"] = 0, ["most"] = 7, ["text"] = false, ["from_unit"] = false,
        },
        {
            ["name"] = "id_length", ["label"] = "ID length",
            ["description"] = "Transparent with ID: bytes of ID, 1 to 4", ["default"] = 2, ["least"] = 1,
            ["most"] = 4, ["text"] = false, ["from_unit"] = false,
        },
        {
            ["name"] = "header", ["label"] = "Header byte",
            ["description"] = "Header/tail mode: the first byte of a packet", ["default"] = 170,
            ["least"] = 0, ["most"] = 255, ["text"] = "0xAA", ["from_unit"] = false,
        },
        {
            ["name"] = "tail", ["label"] = "Tail byte",
            ["description"] = "Header/tail mode: the last byte of a packet", ["default"] = 255, ["least"] = 0,
            ["most"] = 255, ["text"] = "0xFF", ["from_unit"] = false,
        },
    },
    CAUSES = {
        {"noise", "bytes that start no frame"}, {"check-code", "wrong check code"},
        {"end-byte", "wrong end byte"}, {"dlc", "impossible data length"},
        {"id", "ID too large for its frame type"}, {"flags", "impossible frame type or flags"},
        {"cut-short", "frame cut short"}, {"lost-segment", "segment lost or out of order"},
        {"too-long", "longer than the format allows"},
    },
    FD_LENGTHS = {
        [0] = 0, [1] = 1, [2] = 2, [3] = 3, [4] = 4, [5] = 5, [6] = 6, [7] = 7, [8] = 8, [9] = 12, [10] = 16,
        [11] = 20, [12] = 24, [13] = 32, [14] = 48, [15] = 64,
    },
    MAX_ID = {[false] = 2047, [true] = 536870911},
    COMMANDS = {
        [1] = "data", [2] = "settings-fixed", [3] = "manual-timing-fixed", [4] = "status",
        [6] = "serial-baud", [7] = "transparent-mode", [16] = "allow-list", [17] = "block-list",
        [18] = "settings-variable", [19] = "manual-timing-variable", [48] = "offline-send-table",
        [50] = "offline-send", [51] = "reply-table", [52] = "offline-reply",
    },
    MODBUS_FUNCTIONS = {
        [1] = "read coils", [2] = "read discrete inputs", [3] = "read holding registers",
        [4] = "read input registers", [5] = "write single coil", [6] = "write single register",
        [7] = "read exception status", [8] = "diagnostics", [11] = "get event counter",
        [12] = "get event log", [15] = "write multiple coils", [16] = "write multiple registers",
        [17] = "report server ID", [20] = "read file record", [21] = "write file record",
        [22] = "mask write register", [23] = "read/write multiple registers", [24] = "read FIFO queue",
        [43] = "encapsulated interface",
    },
    MODBUS_MAX_PDU = 253,
    MODBUS_CRC = {
        0, 49345, 49537, 320, 49921, 960, 640, 49729, 50689, 1728, 1920, 51009, 1280, 50625, 50305, 1088,
        52225, 3264, 3456, 52545, 3840, 53185, 52865, 3648, 2560, 51905, 52097, 2880, 51457, 2496, 2176,
        51265, 55297, 6336, 6528, 55617, 6912, 56257, 55937, 6720, 7680, 57025, 57217, 8000, 56577, 7616,
        7296, 56385, 5120, 54465, 54657, 5440, 55041, 6080, 5760, 54849, 53761, 4800, 4992, 54081, 4352,
        53697, 53377, 4160, 61441, 12480, 12672, 61761, 13056, 62401, 62081, 12864, 13824, 63169, 63361,
        14144, 62721, 13760, 13440, 62529, 15360, 64705, 64897, 15680, 65281, 16320, 16000, 65089, 64001,
        15040, 15232, 64321, 14592, 63937, 63617, 14400, 10240, 59585, 59777, 10560, 60161, 11200, 10880,
        59969, 60929, 11968, 12160, 61249, 11520, 60865, 60545, 11328, 58369, 9408, 9600, 58689, 9984, 59329,
        59009, 9792, 8704, 58049, 58241, 9024, 57601, 8640, 8320, 57409, 40961, 24768, 24960, 41281, 25344,
        41921, 41601, 25152, 26112, 42689, 42881, 26432, 42241, 26048, 25728, 42049, 27648, 44225, 44417,
        27968, 44801, 28608, 28288, 44609, 43521, 27328, 27520, 43841, 26880, 43457, 43137, 26688, 30720,
        47297, 47489, 31040, 47873, 31680, 31360, 47681, 48641, 32448, 32640, 48961, 32000, 48577, 48257,
        31808, 46081, 29888, 30080, 46401, 30464, 47041, 46721, 30272, 29184, 45761, 45953, 29504, 45313,
        29120, 28800, 45121, 20480, 37057, 37249, 20800, 37633, 21440, 21120, 37441, 38401, 22208, 22400,
        38721, 21760, 38337, 38017, 21568, 39937, 23744, 23936, 40257, 24320, 40897, 40577, 24128, 23040,
        39617, 39809, 23360, 39169, 22976, 22656, 38977, 34817, 18624, 18816, 35137, 19200, 35777, 35457,
        19008, 19968, 36545, 36737, 20288, 36097, 19904, 19584, 35905, 17408, 33985, 34177, 17728, 34561,
        18368, 18048, 34369, 33281, 17088, 17280, 33601, 16640, 33217, 32897, 16448,
    },
    SEGMENT_TYPES = {[0] = "first", [1] = "middle", [2] = "last"},
    MAX_OPEN = 512,
    COUNTS_FROM_ZERO = "the segment counter starts at 0",
    AT_ERRORS = {
        [1] = "format", [2] = "unknown command", [3] = "wrong operator", [4] = "bad value",
    },
    AT_PORT = 48899,
    AT_LINES = {
        {
            ["kind"] = "blank", ["patterns"] = {{"^[%s]*$"}}, ["has_verb"] = false, ["layer"] = nil,
        },
        {
            ["kind"] = "request",
            ["patterns"] = {
                {"^at%+[0-9a-z_]*=%?[^\010]*$"}, {"^at%+[0-9a-z_]*[=%?][^\010]*$"},
                {"^at%+[0-9a-z_]*[^\010]*$"}, {"^at$"},
            },
            ["has_verb"] = true, ["layer"] = "AT request",
        },
        {
            ["kind"] = "ok", ["patterns"] = {{"^%+?ok=[^\010]*$"}, {"^%+?ok$"}}, ["has_verb"] = false,
            ["layer"] = "AT reply",
        },
        {
            ["kind"] = "error",
            ["patterns"] = {
                {"^%+?error[:=][^\010]*$"}, {"^%+?error$"}, {"^%+?err[:=][^\010]*$"}, {"^%+?err$"},
            },
            ["has_verb"] = false, ["layer"] = "AT reply",
        },
        {
            ["kind"] = "value", ["patterns"] = {{"^%+[0-9a-z_]+:[^\010]*$"}}, ["has_verb"] = true,
            ["layer"] = "AT reply",
        },
        {
            ["kind"] = "identity",
            ["patterns"] = {
                {
                    "^[0-9]+%.[0-9]+%.[0-9]+%.[0-9]+,[0123456789abcdef][0123456789abcdef][0123456789abcdef][0123456789abcdef][0123456789abcdef][0123456789abcdef][0123456789abcdef][0123456789abcdef][0123456789abcdef][0123456789abcdef][0123456789abcdef][0123456789abcdef],[^\010]*$",
                },
            },
            ["has_verb"] = false, ["layer"] = nil,
        },
    },
}
