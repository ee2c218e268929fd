-- Written by `canproof wireshark generate` from the framings' layers. Do not edit.
local made = require("canproof_values")
local byte, char, find, sub = string.byte, string.char, string.find, string.sub
local floor, rawget, frame = math.floor, rawget, made.frame
local rules = {}

rules.ADAPTER_COUNTED_COMMANDS = {[16] = 4, [17] = 4, [48] = 18, [51] = 20}
rules.FD_LENGTHS = {
    [0] = 0, [1] = 1, [2] = 2, [3] = 3, [4] = 4, [5] = 5, [6] = 6, [7] = 7, [8] = 8, [9] = 12, [10] = 16,
    [11] = 20, [12] = 24, [13] = 32, [14] = 48, [15] = 64,
}

--- Makes the protocols and their fields. Returns them by name, and the layers by title.
return function(declare)
    local protocols, layers = {}, {}

    do
        local f = {
            ["start"] = declare("uint8", "canproof.usbcan.start", "Start", base.HEX),
            ["marker"] = declare("uint8", "canproof.usbcan.marker", "Marker", base.DEC, nil, 0xC0),
            ["extended"] = declare("uint8", "canproof.usbcan.extended", "Extended", base.DEC, {[0] = "standard", [1] = "extended"}, 0x20),
            ["remote"] = declare("uint8", "canproof.usbcan.remote", "Remote", base.DEC, {[0] = "data", [1] = "remote"}, 0x10),
            ["dlc"] = declare("uint8", "canproof.usbcan.dlc", "DLC", base.DEC, nil, 0x0F),
            ["identifier"] = declare("uint32", "canproof.usbcan.identifier", "Identifier", base.HEX),
            ["identifier'"] = declare("uint16", "canproof.usbcan.identifier", "Identifier", base.HEX),
            ["data"] = declare("bytes", "canproof.usbcan.data", "Data"),
            ["filler"] = declare("bytes", "canproof.usbcan.filler", "Filler"),
            ["end"] = declare("uint8", "canproof.usbcan.end", "End", base.HEX),
            ["start'"] = declare("uint16", "canproof.usbcan.start", "Start", base.HEX),
            ["code"] = declare("uint8", "canproof.usbcan.code", "Code", base.DEC, {
                [1] = "data", [2] = "settings-fixed", [3] = "manual-timing-fixed", [4] = "status",
                [6] = "serial-baud", [7] = "transparent-mode", [16] = "allow-list", [17] = "block-list",
                [18] = "settings-variable", [19] = "manual-timing-variable", [48] = "offline-send-table",
                [50] = "offline-send", [51] = "reply-table", [52] = "offline-reply",
            }),
            ["frame_type"] = declare("uint8", "canproof.usbcan.frame_type", "Frame type", base.DEC, {[1] = "standard", [2] = "extended"}),
            ["frame_format"] = declare("uint8", "canproof.usbcan.frame_format", "Frame format", base.DEC, {[1] = "data", [2] = "remote"}),
            ["dlc'"] = declare("uint8", "canproof.usbcan.dlc", "DLC", base.DEC),
            ["reserved"] = declare("uint8", "canproof.usbcan.reserved", "Reserved", base.HEX),
            ["check"] = declare("uint8", "canproof.usbcan.check", "Check", base.HEX),
        }
        local protocol = {proto = Proto("canproof.usbcan", "USB-CAN adapter frame"), fields = f, framing = "usbcan", decode_as = true}
        protocols.usbcan = protocol
        layers["USB-CAN variable"] = {protocol = protocol}
        layers["USB-CAN variable"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["start"], range(tvb, origin + at, 1))
            at = at + 1
            local the_marker_bits = byte(raw, at + 1)
            local the_extended = ((the_marker_bits % 64) >= 32)
            local the_remote = ((the_marker_bits % 32) >= 16)
            local the_dlc = (the_marker_bits % 16)
            local here = range(tvb, origin + at, 1)
            add(item, f["marker"], here)
            add(item, f["extended"], here)
            add(item, f["remote"], here)
            add(item, f["dlc"], here)
            at = at + 1
            count = (the_extended and 4 or 2)
            if count > 0 then
                add_le(item, count == 4 and f["identifier"] or f["identifier'"], range(tvb, origin + at, count))
                at = at + count
            end
            count = (the_remote and 0 or the_dlc)
            if count > 0 then
                add(item, f["data"], range(tvb, origin + at, count))
                at = at + count
            end
            count = ((the_remote and the_dlc or 0) < (#raw - at - 1) and (the_remote and the_dlc or 0) or (#raw - at - 1))
            if count > 0 then
                add(item, f["filler"], range(tvb, origin + at, count))
                at = at + count
            end
            add(item, f["end"], range(tvb, origin + at, 1))
            at = at + 1
        end
        layers["USB-CAN fixed"] = {protocol = protocol}
        layers["USB-CAN fixed"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["start'"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["code"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["frame_type"], range(tvb, origin + at, 1))
            at = at + 1
            local the_frame_format = byte(raw, at + 1)
            add(item, f["frame_format"], range(tvb, origin + at, 1))
            at = at + 1
            add_le(item, f["identifier"], range(tvb, origin + at, 4))
            at = at + 4
            local the_dlc = byte(raw, at + 1)
            add(item, f["dlc'"], range(tvb, origin + at, 1))
            at = at + 1
            count = (((the_frame_format == 2) and 0 or the_dlc) < 8 and ((the_frame_format == 2) and 0 or the_dlc) or 8)
            if count > 0 then
                add(item, f["data"], range(tvb, origin + at, count))
                at = at + count
            end
            count = 8 - count
            if count > 0 then
                add(item, f["filler"], range(tvb, origin + at, count))
                at = at + count
            end
            add(item, f["reserved"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["check"], range(tvb, origin + at, 1))
            at = at + 1
        end
    end

    do
        local f = {
            ["start"] = declare("uint16", "canproof.command.start", "Start", base.HEX),
            ["code"] = declare("uint8", "canproof.command.code", "Code", base.DEC, {
                [1] = "data", [2] = "settings-fixed", [3] = "manual-timing-fixed", [4] = "status",
                [6] = "serial-baud", [7] = "transparent-mode", [16] = "allow-list", [17] = "block-list",
                [18] = "settings-variable", [19] = "manual-timing-variable", [48] = "offline-send-table",
                [50] = "offline-send", [51] = "reply-table", [52] = "offline-reply",
            }),
            ["rate"] = declare("uint8", "canproof.command.rate", "Rate", base.DEC, {
                [1] = "1000 kbit/s", [2] = "800 kbit/s", [3] = "500 kbit/s", [4] = "400 kbit/s",
                [5] = "250 kbit/s", [6] = "200 kbit/s", [7] = "125 kbit/s", [8] = "100 kbit/s",
                [9] = "50 kbit/s", [10] = "20 kbit/s", [11] = "10 kbit/s", [12] = "5 kbit/s",
            }),
            ["frame_type"] = declare("uint8", "canproof.command.frame_type", "Frame type", base.DEC, {[1] = "standard", [2] = "extended"}),
            ["filter"] = declare("uint32", "canproof.command.filter", "Filter", base.HEX),
            ["mask"] = declare("uint32", "canproof.command.mask", "Mask", base.HEX),
            ["mode"] = declare("uint8", "canproof.command.mode", "Mode", base.DEC, {
                [0] = "normal", [1] = "loopback", [2] = "silent", [3] = "loopback-silent",
            }),
            ["once"] = declare("uint8", "canproof.command.once", "Once", base.DEC, {[0] = "retransmit", [1] = "send once"}),
            ["reserved"] = declare("bytes", "canproof.command.reserved", "Reserved"),
            ["check"] = declare("uint8", "canproof.command.check", "Check", base.HEX),
            ["manual"] = declare("uint8", "canproof.command.manual", "Manual", base.DEC),
            ["sjw"] = declare("uint8", "canproof.command.sjw", "SJW", base.DEC),
            ["bs1"] = declare("uint8", "canproof.command.bs1", "BS1", base.DEC),
            ["bs2"] = declare("uint8", "canproof.command.bs2", "BS2", base.DEC),
            ["prescaler"] = declare("uint16", "canproof.command.prescaler", "Prescaler", base.DEC),
            ["unknown"] = declare("uint8", "canproof.command.unknown", "Unknown", base.HEX),
            ["receive_errors"] = declare("uint8", "canproof.command.receive_errors", "Receive errors", base.DEC),
            ["transmit_errors"] = declare("uint8", "canproof.command.transmit_errors", "Transmit errors", base.DEC),
            ["flags"] = declare("uint16", "canproof.command.flags", "Flags", base.HEX),
            ["baud"] = declare("uint8", "canproof.command.baud", "Baud", base.DEC, {
                [0] = "2000000 baud", [1] = "1228800 baud", [2] = "115200 baud", [3] = "38400 baud",
                [4] = "19200 baud", [5] = "9600 baud",
            }),
            ["id_count"] = declare("uint8", "canproof.command.id_count", "ID count", base.DEC),
            ["ids"] = declare("uint32", "canproof.command.ids", "IDs", base.HEX),
            ["entry_count"] = declare("uint8", "canproof.command.entry_count", "Entry count", base.DEC),
            ["entries"] = declare("bytes", "canproof.command.entries", "Entries"),
            ["body"] = declare("bytes", "canproof.command.body", "Body"),
        }
        local protocol = {proto = Proto("canproof.command", "USB-CAN adapter command"), fields = f, framing = "usbcan", decode_as = false}
        protocols.command = protocol
        layers["USB-CAN settings"] = {protocol = protocol}
        layers["USB-CAN settings"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["start"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["code"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["rate"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["frame_type"], range(tvb, origin + at, 1))
            at = at + 1
            add_le(item, f["filter"], range(tvb, origin + at, 4))
            at = at + 4
            add_le(item, f["mask"], range(tvb, origin + at, 4))
            at = at + 4
            add(item, f["mode"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["once"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["reserved"], range(tvb, origin + at, 4))
            at = at + 4
            add(item, f["check"], range(tvb, origin + at, 1))
            at = at + 1
        end
        layers["USB-CAN manual timing"] = {protocol = protocol}
        layers["USB-CAN manual timing"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["start"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["code"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["manual"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["frame_type"], range(tvb, origin + at, 1))
            at = at + 1
            add_le(item, f["filter"], range(tvb, origin + at, 4))
            at = at + 4
            add_le(item, f["mask"], range(tvb, origin + at, 4))
            at = at + 4
            add(item, f["sjw"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["bs1"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["bs2"], range(tvb, origin + at, 1))
            at = at + 1
            add_le(item, f["prescaler"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["unknown"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["check"], range(tvb, origin + at, 1))
            at = at + 1
        end
        layers["USB-CAN status"] = {protocol = protocol}
        layers["USB-CAN status"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["start"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["code"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["receive_errors"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["transmit_errors"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["flags"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["reserved"], range(tvb, origin + at, 12))
            at = at + 12
            add(item, f["check"], range(tvb, origin + at, 1))
            at = at + 1
        end
        layers["USB-CAN serial baud"] = {protocol = protocol}
        layers["USB-CAN serial baud"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["start"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["code"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["baud"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["reserved"], range(tvb, origin + at, 15))
            at = at + 15
            add(item, f["check"], range(tvb, origin + at, 1))
            at = at + 1
        end
        layers["USB-CAN ID list"] = {protocol = protocol}
        layers["USB-CAN ID list"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["start"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["code"], range(tvb, origin + at, 1))
            at = at + 1
            local the_id_count = byte(raw, at + 1)
            add(item, f["id_count"], range(tvb, origin + at, 1))
            at = at + 1
            count = (4 * the_id_count)
            for _ = 1, count / 4 do
                add_le(item, f["ids"], range(tvb, origin + at, 4))
                at = at + 4
            end
            add(item, f["check"], range(tvb, origin + at, 1))
            at = at + 1
        end
        layers["USB-CAN table"] = {protocol = protocol}
        layers["USB-CAN table"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["start"], range(tvb, origin + at, 2))
            at = at + 2
            local the_code = byte(raw, at + 1)
            add(item, f["code"], range(tvb, origin + at, 1))
            at = at + 1
            local the_entry_count = byte(raw, at + 1)
            add(item, f["entry_count"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["unknown"], range(tvb, origin + at, 1))
            at = at + 1
            count = (the_entry_count * (rawget(rules.ADAPTER_COUNTED_COMMANDS, the_code) or 1))
            if count > 0 then
                add(item, f["entries"], range(tvb, origin + at, count))
                at = at + count
            end
            add(item, f["check"], range(tvb, origin + at, 1))
            at = at + 1
        end
        layers["USB-CAN command"] = {protocol = protocol}
        layers["USB-CAN command"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["start"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["code"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["body"], range(tvb, origin + at, 16))
            at = at + 16
            add(item, f["check"], range(tvb, origin + at, 1))
            at = at + 1
        end
    end

    do
        local f = {
            ["extended"] = declare("uint8", "canproof.standard.extended", "Extended", base.DEC, {[0] = "standard", [1] = "extended"}, 0x80),
            ["remote"] = declare("uint8", "canproof.standard.remote", "Remote", base.DEC, {[0] = "data", [1] = "remote"}, 0x40),
            ["edl"] = declare("uint8", "canproof.standard.edl", "EDL", base.DEC, {[0] = "CAN", [1] = "CAN FD"}, 0x20),
            ["brs"] = declare("uint8", "canproof.standard.brs", "BRS", base.DEC, nil, 0x10),
            ["dlc"] = declare("uint8", "canproof.standard.dlc", "DLC", base.DEC, nil, 0x0F),
            ["identifier"] = declare("uint32", "canproof.standard.identifier", "Identifier", base.HEX),
            ["data"] = declare("bytes", "canproof.standard.data", "Data"),
            ["filler"] = declare("bytes", "canproof.standard.filler", "Filler"),
        }
        local protocol = {proto = Proto("canproof.standard", "CAN converter standard record"), fields = f, framing = "standard", decode_as = true}
        protocols.standard = protocol
        layers["Standard record"] = {protocol = protocol}
        layers["Standard record"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            local the_extended_bits = byte(raw, at + 1)
            local the_remote = ((the_extended_bits % 128) >= 64)
            local the_edl = ((the_extended_bits % 64) >= 32)
            local the_dlc = (the_extended_bits % 16)
            local here = range(tvb, origin + at, 1)
            add(item, f["extended"], here)
            add(item, f["remote"], here)
            add(item, f["edl"], here)
            add(item, f["brs"], here)
            add(item, f["dlc"], here)
            at = at + 1
            add(item, f["identifier"], range(tvb, origin + at, 4))
            at = at + 4
            count = ((the_remote and 0 or ((the_dlc <= 8) and the_dlc or (the_edl and rawget(rules.FD_LENGTHS, the_dlc) or 8))) < 8 and (the_remote and 0 or ((the_dlc <= 8) and the_dlc or (the_edl and rawget(rules.FD_LENGTHS, the_dlc) or 8))) or 8)
            if count > 0 then
                add(item, f["data"], range(tvb, origin + at, count))
                at = at + count
            end
            count = 8 - count
            if count > 0 then
                add(item, f["filler"], range(tvb, origin + at, count))
                at = at + count
            end
        end
    end

    do
        local f = {
            ["extended"] = declare("uint8", "canproof.standard_fd.extended", "Extended", base.DEC, {[0] = "standard", [1] = "extended"}, 0x80),
            ["remote"] = declare("uint8", "canproof.standard_fd.remote", "Remote", base.DEC, {[0] = "data", [1] = "remote"}, 0x40),
            ["edl"] = declare("uint8", "canproof.standard_fd.edl", "EDL", base.DEC, {[0] = "CAN", [1] = "CAN FD"}, 0x20),
            ["brs"] = declare("uint8", "canproof.standard_fd.brs", "BRS", base.DEC, nil, 0x10),
            ["dlc"] = declare("uint8", "canproof.standard_fd.dlc", "DLC", base.DEC, nil, 0x0F),
            ["identifier"] = declare("uint32", "canproof.standard_fd.identifier", "Identifier", base.HEX),
            ["data"] = declare("bytes", "canproof.standard_fd.data", "Data"),
            ["filler"] = declare("bytes", "canproof.standard_fd.filler", "Filler"),
        }
        local protocol = {proto = Proto("canproof.standard_fd", "CAN converter standard FD record"), fields = f, framing = "standard-fd", decode_as = true}
        protocols.standard_fd = protocol
        layers["Standard FD record"] = {protocol = protocol}
        layers["Standard FD record"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            local the_extended_bits = byte(raw, at + 1)
            local the_remote = ((the_extended_bits % 128) >= 64)
            local the_edl = ((the_extended_bits % 64) >= 32)
            local the_dlc = (the_extended_bits % 16)
            local here = range(tvb, origin + at, 1)
            add(item, f["extended"], here)
            add(item, f["remote"], here)
            add(item, f["edl"], here)
            add(item, f["brs"], here)
            add(item, f["dlc"], here)
            at = at + 1
            add(item, f["identifier"], range(tvb, origin + at, 4))
            at = at + 4
            count = ((the_remote and 0 or ((the_dlc <= 8) and the_dlc or (the_edl and rawget(rules.FD_LENGTHS, the_dlc) or 8))) < 64 and (the_remote and 0 or ((the_dlc <= 8) and the_dlc or (the_edl and rawget(rules.FD_LENGTHS, the_dlc) or 8))) or 64)
            if count > 0 then
                add(item, f["data"], range(tvb, origin + at, count))
                at = at + count
            end
            count = 64 - count
            if count > 0 then
                add(item, f["filler"], range(tvb, origin + at, count))
                at = at + count
            end
        end
    end

    do
        local f = {
            ["extended"] = declare("uint8", "canproof.transparent.extended", "Extended", base.DEC, {[0] = "standard", [1] = "extended"}, 0x80),
            ["remote"] = declare("uint8", "canproof.transparent.remote", "Remote", base.DEC, {[0] = "data", [1] = "remote"}, 0x40),
            ["edl"] = declare("uint8", "canproof.transparent.edl", "EDL", base.DEC, {[0] = "CAN", [1] = "CAN FD"}, 0x20),
            ["brs"] = declare("uint8", "canproof.transparent.brs", "BRS", base.DEC, nil, 0x10),
            ["dlc"] = declare("uint8", "canproof.transparent.dlc", "DLC", base.DEC, nil, 0x0F),
            ["identifier"] = declare("uint32", "canproof.transparent.identifier", "Identifier", base.HEX),
            ["identifier'"] = declare("uint16", "canproof.transparent.identifier", "Identifier", base.HEX),
            ["data"] = declare("bytes", "canproof.transparent.data", "Data"),
        }
        local protocol = {proto = Proto("canproof.transparent", "CAN converter transparent data"), fields = f, framing = "transparent", decode_as = true}
        protocols.transparent = protocol
        layers["Transparent"] = {protocol = protocol}
        layers["Transparent"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            count = (unit.with_info and 1 or 0)
            local the_extended_bits = made.big_endian(sub(raw, at + 1, at + count))
            local the_extended = ((the_extended_bits % 256) >= 128)
            local the_remote = ((the_extended_bits % 128) >= 64)
            local the_edl = ((the_extended_bits % 64) >= 32)
            local the_dlc = (the_extended_bits % 16)
            if count > 0 then
                local here = range(tvb, origin + at, count)
                add(item, f["extended"], here)
                add(item, f["remote"], here)
                add(item, f["edl"], here)
                add(item, f["brs"], here)
                add(item, f["dlc"], here)
                at = at + count
            end
            count = (unit.with_id and ((unit.with_info and the_extended or not unit.with_info and unit.extended) and 4 or 2) or 0)
            if count > 0 then
                add(item, count == 4 and f["identifier"] or f["identifier'"], range(tvb, origin + at, count))
                at = at + count
            end
            count = (unit.with_info and (the_remote and 0 or ((the_dlc <= 8) and the_dlc or (the_edl and rawget(rules.FD_LENGTHS, the_dlc) or 8))) or (#raw - at - 0))
            if count > 0 then
                add(item, f["data"], range(tvb, origin + at, count))
                at = at + count
            end
        end
    end

    do
        local f = {
            ["before"] = declare("bytes", "canproof.transparent_id.before", "Before"),
            ["identifier"] = declare("uint32", "canproof.transparent_id.identifier", "Identifier", base.HEX),
            ["after"] = declare("bytes", "canproof.transparent_id.after", "After"),
        }
        local protocol = {proto = Proto("canproof.transparent_id", "CAN converter transparent data with ID"), fields = f, framing = "transparent-id", decode_as = true}
        protocols.transparent_id = protocol
        layers["Transparent with ID"] = {protocol = protocol}
        layers["Transparent with ID"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            count = unit.id_offset
            if count > 0 then
                add(item, f["before"], range(tvb, origin + at, count))
                at = at + count
            end
            count = unit.id_length
            if count > 0 then
                add(item, f["identifier"], range(tvb, origin + at, count))
                at = at + count
            end
            count = (#raw - at - 0)
            if count > 0 then
                add(item, f["after"], range(tvb, origin + at, count))
                at = at + count
            end
        end
    end

    do
        local f = {
            ["header"] = declare("uint8", "canproof.header_tail.header", "Header", base.HEX),
            ["length"] = declare("uint8", "canproof.header_tail.length", "Length", base.DEC),
            ["data"] = declare("bytes", "canproof.header_tail.data", "Data"),
            ["tail"] = declare("uint8", "canproof.header_tail.tail", "Tail", base.HEX),
        }
        local protocol = {proto = Proto("canproof.header_tail", "CAN converter header/tail packet"), fields = f, framing = "header-tail", decode_as = true}
        protocols.header_tail = protocol
        layers["Header/tail"] = {protocol = protocol}
        layers["Header/tail"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["header"], range(tvb, origin + at, 1))
            at = at + 1
            local the_length = byte(raw, at + 1)
            add(item, f["length"], range(tvb, origin + at, 1))
            at = at + 1
            count = the_length
            if count > 0 then
                add(item, f["data"], range(tvb, origin + at, count))
                at = at + count
            end
            add(item, f["tail"], range(tvb, origin + at, 1))
            at = at + 1
        end
    end

    do
        local f = {
            ["address"] = declare("uint8", "canproof.modbus_rtu.address", "Address", base.DEC),
            ["function"] = declare("uint8", "canproof.modbus_rtu.function", "Function", base.DEC, {
                [1] = "read coils", [2] = "read discrete inputs", [3] = "read holding registers",
                [4] = "read input registers", [5] = "write single coil", [6] = "write single register",
                [7] = "read exception status", [8] = "diagnostics", [11] = "get event counter",
                [12] = "get event log", [15] = "write multiple coils", [16] = "write multiple registers",
                [17] = "report server ID", [20] = "read file record", [21] = "write file record",
                [22] = "mask write register", [23] = "read/write multiple registers",
                [24] = "read FIFO queue", [43] = "encapsulated interface",
            }),
            ["data"] = declare("bytes", "canproof.modbus_rtu.data", "Data"),
            ["crc"] = declare("uint16", "canproof.modbus_rtu.crc", "CRC", base.HEX),
        }
        local protocol = {proto = Proto("canproof.modbus_rtu", "CAN converter Modbus RTU message"), fields = f, framing = "modbus-rtu", decode_as = true}
        protocols.modbus_rtu = protocol
        layers["Modbus RTU"] = {protocol = protocol}
        layers["Modbus RTU"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["address"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["function"], range(tvb, origin + at, 1))
            at = at + 1
            count = (#raw - at - 2)
            if count > 0 then
                add(item, f["data"], range(tvb, origin + at, count))
                at = at + count
            end
            add_le(item, f["crc"], range(tvb, origin + at, 2))
            at = at + 2
        end
    end

    do
        local f = {
            ["segmented"] = declare("uint8", "canproof.modbus_segments.segmented", "Segmented", base.DEC, nil, 0x80),
            ["segment_type"] = declare("uint8", "canproof.modbus_segments.segment_type", "Segment type", base.DEC, {[0] = "first", [1] = "middle", [2] = "last"}, 0x60),
            ["counter"] = declare("uint8", "canproof.modbus_segments.counter", "Counter", base.DEC, nil, 0x1F),
            ["data"] = declare("bytes", "canproof.modbus_segments.data", "Data"),
        }
        local protocol = {proto = Proto("canproof.modbus_segments", "CAN converter Modbus segment"), fields = f, framing = "modbus-segments", decode_as = false}
        protocols.modbus_segments = protocol
        layers["Modbus segment"] = {protocol = protocol}
        layers["Modbus segment"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            local here = range(tvb, origin + at, 1)
            add(item, f["segmented"], here)
            add(item, f["segment_type"], here)
            add(item, f["counter"], here)
            at = at + 1
            count = (#raw - at - 0)
            if count > 0 then
                add(item, f["data"], range(tvb, origin + at, count))
                at = at + count
            end
        end
    end

    do
        local f = {
            ["prefix"] = declare("string", "canproof.at.prefix", "Prefix"),
            ["verb"] = declare("string", "canproof.at.verb", "Verb"),
            ["operator"] = declare("string", "canproof.at.operator", "Operator"),
            ["arguments"] = declare("string", "canproof.at.arguments", "Arguments"),
            ["end"] = declare("string", "canproof.at.end", "End"),
            ["lead"] = declare("string", "canproof.at.lead", "Lead"),
            ["label"] = declare("string", "canproof.at.label", "Label"),
            ["gap"] = declare("string", "canproof.at.gap", "Gap"),
            ["status"] = declare("string", "canproof.at.status", "Status"),
        }
        local protocol = {proto = Proto("canproof.at", "CAN converter AT text"), fields = f, framing = "at", decode_as = true}
        protocols.at = protocol
        layers["AT request"] = {protocol = protocol}
        layers["AT request"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            count = made.matched(raw, at, {{"^at%+?"}})
            if count > 0 then
                add(item, f["prefix"], range(tvb, origin + at, count))
                at = at + count
            end
            count = made.matched(raw, at, {{"^[0-9a-z_]*"}})
            if count > 0 then
                add(item, f["verb"], range(tvb, origin + at, count))
                at = at + count
            end
            count = made.matched(raw, at, {{"^=%?"}, {"^[=%?]"}})
            if count > 0 then
                add(item, f["operator"], range(tvb, origin + at, count))
                at = at + count
            end
            count = made.matched(raw, at, {{"^[^\013\010]*"}})
            if count > 0 then
                add(item, f["arguments"], range(tvb, origin + at, count))
                at = at + count
            end
            count = made.matched(raw, at, {{"^\013\010?"}, {"^\010"}})
            if count > 0 then
                add(item, f["end"], range(tvb, origin + at, count))
                at = at + count
            end
        end
        layers["AT reply"] = {protocol = protocol}
        layers["AT reply"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            count = made.matched(raw, at, {{"^[\013\010]*"}})
            if count > 0 then
                add(item, f["lead"], range(tvb, origin + at, count))
                at = at + count
            end
            count = made.matched(raw, at, {{"^%+[0-9a-z_]+:", "^%+error"}})
            local the_label = sub(raw, at + 1, at + count)
            if count > 0 then
                add(item, f["label"], range(tvb, origin + at, count))
                at = at + count
            end
            count = (the_label ~= "") and made.matched(raw, at, {{"^[^\013\010]*"}}) or 0
            if count > 0 then
                add(item, f["arguments"], range(tvb, origin + at, count))
                at = at + count
            end
            count = (the_label ~= "") and made.matched(raw, at, {{"^[\013\010]*"}}) or 0
            if count > 0 then
                add(item, f["gap"], range(tvb, origin + at, count))
                at = at + count
            end
            count = made.matched(raw, at, {{"^%+?ok"}, {"^%+?error:%-?[0-9]+"}, {"^%+?error"}})
            if count > 0 then
                add(item, f["status"], range(tvb, origin + at, count))
                at = at + count
            end
            count = made.matched(raw, at, {{"^\013\010?"}, {"^\010"}})
            if count > 0 then
                add(item, f["end"], range(tvb, origin + at, count))
                at = at + count
            end
        end
    end

    do
        local f = {
            ["transaction"] = declare("uint16", "canproof.modbus_tcp.transaction", "Transaction", base.DEC),
            ["protocol_id"] = declare("uint16", "canproof.modbus_tcp.protocol_id", "Protocol ID", base.DEC),
            ["length"] = declare("uint16", "canproof.modbus_tcp.length", "Length", base.DEC),
            ["address"] = declare("uint8", "canproof.modbus_tcp.address", "Address", base.DEC),
            ["function"] = declare("uint8", "canproof.modbus_tcp.function", "Function", base.DEC, {
                [1] = "read coils", [2] = "read discrete inputs", [3] = "read holding registers",
                [4] = "read input registers", [5] = "write single coil", [6] = "write single register",
                [7] = "read exception status", [8] = "diagnostics", [11] = "get event counter",
                [12] = "get event log", [15] = "write multiple coils", [16] = "write multiple registers",
                [17] = "report server ID", [20] = "read file record", [21] = "write file record",
                [22] = "mask write register", [23] = "read/write multiple registers",
                [24] = "read FIFO queue", [43] = "encapsulated interface",
            }),
            ["data"] = declare("bytes", "canproof.modbus_tcp.data", "Data"),
        }
        local protocol = {proto = Proto("canproof.modbus_tcp", "CAN converter Modbus TCP message"), fields = f, framing = "modbus-tcp", decode_as = true}
        protocols.modbus_tcp = protocol
        layers["Modbus TCP"] = {protocol = protocol}
        layers["Modbus TCP"].show = function(raw, unit, add, add_le, range, item, tvb, origin)
            local at, count = 0
            add(item, f["transaction"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["protocol_id"], range(tvb, origin + at, 2))
            at = at + 2
            local the_length = made.big_endian(sub(raw, at + 1, at + 2))
            add(item, f["length"], range(tvb, origin + at, 2))
            at = at + 2
            add(item, f["address"], range(tvb, origin + at, 1))
            at = at + 1
            add(item, f["function"], range(tvb, origin + at, 1))
            at = at + 1
            count = (the_length - 2)
            if count > 0 then
                add(item, f["data"], range(tvb, origin + at, count))
                at = at + count
            end
        end
    end

    return protocols, layers
end
