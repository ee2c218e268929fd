-- Written by `canproof wireshark generate` from the framings' layers and judges. Do not edit.
local made = require("canproof_values")
local byte, char, find, sub = string.byte, string.char, string.find, string.sub
local floor, rawget, frame = math.floor, rawget, made.frame
local rules = {}

rules.read_UsbCanVariable = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4, byte_5 = byte(data, at + 1, (at + 6))
    if (byte_0 ~= 170) then return nil end
    if ((at + 2) > end_) then return "more", 3 end
    if ((byte_1 % 256 - byte_1 % 64) ~= 192) then return nil end
    local the_marker_bits = byte_1
    local the_extended = ((the_marker_bits % 64) >= 32)
    local identifier_size = (the_extended and 4 or 2)
    local the_remote = ((the_marker_bits % 32) >= 16)
    local the_dlc = (the_marker_bits % 16)
    local data_size = (the_remote and 0 or the_dlc)
    local filler_size = (the_remote and the_dlc or 0)
    if (not (the_dlc <= 8)) then return "bad", (((3 + identifier_size) + data_size) + filler_size), "dlc" end
    local identifier_end = ((at + 2) + identifier_size)
    local data_end = (identifier_end + data_size)
    local filler_end = (data_end + filler_size)
    if ((filler_end + 1) > end_) then return "more", (((3 + identifier_size) + data_size) + filler_size) end
    local the_end = byte(data, filler_end + 1)
    if (the_end ~= 85) then return "bad", (((3 + identifier_size) + data_size) + filler_size), "end-byte" end
    local the_identifier = ((identifier_size == 4) and (((byte_2 + (byte_3 * 256)) + (byte_4 * 65536)) + (byte_5 * 16777216)) or (byte_2 + (byte_3 * 256)))
    if (not (the_identifier <= (the_extended and 536870911 or 2047))) then return "bad", (((3 + identifier_size) + data_size) + filler_size), "id" end
    local the_data = sub(data, identifier_end + 1, data_end)
    local message = frame(item, the_identifier, the_data, the_extended, the_remote and (the_remote and the_dlc or 0), false, false)
    message.remark = false
    message.layer = "USB-CAN variable"
    return "good", (((3 + identifier_size) + data_size) + filler_size), message
end
rules.read_UsbCanFixed = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4, byte_5, byte_6, byte_7, byte_8, byte_9, byte_10, byte_11, byte_12, byte_13, byte_14, byte_15, byte_16, byte_17, byte_18, byte_19 = byte(data, at + 1, (at + 20))
    if (byte_0 ~= 170) then return nil end
    if ((at + 2) > end_) then return "more", 20 end
    if (byte_1 ~= 85) then return nil end
    if ((at + 3) > end_) then return "more", 20 end
    if (byte_2 ~= 1) then return nil end
    if ((at + 20) > end_) then return "more", 20 end
    local the_check = byte_19
    if (the_check ~= (((((((((((((((((byte_2 + byte_3) + byte_4) + byte_5) + byte_6) + byte_7) + byte_8) + byte_9) + byte_10) + byte_11) + byte_12) + byte_13) + byte_14) + byte_15) + byte_16) + byte_17) + byte_18) % 256)) then return "bad", 20, "check-code" end
    local the_frame_type = byte_3
    local the_frame_format = byte_4
    if (not ((the_frame_type == 1 or the_frame_type == 2) and (the_frame_format == 1 or the_frame_format == 2))) then return "bad", 20, "flags" end
    local the_dlc = byte_9
    if (not (the_dlc <= 8)) then return "bad", 20, "dlc" end
    local the_identifier = (((byte_5 + (byte_6 * 256)) + (byte_7 * 65536)) + (byte_8 * 16777216))
    if (not (the_identifier <= ((the_frame_type == 2) and 536870911 or 2047))) then return "bad", 20, "id" end
    local used = ((the_frame_format == 2) and 0 or the_dlc)
    local data_end = ((at + 10) + ((used < 8) and used or 8))
    local the_data = sub(data, (at + 10) + 1, data_end)
    local message = frame(item, the_identifier, the_data, (the_frame_type == 2), (the_frame_format == 2) and ((the_frame_format == 2) and the_dlc or 0), false, false)
    message.remark = false
    message.layer = "USB-CAN fixed"
    return "good", 20, message
end
rules.read_UsbCanSettings = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4, byte_5, byte_6, byte_7, byte_8, byte_9, byte_10, byte_11, byte_12, byte_13, byte_14, byte_15, byte_16, byte_17, byte_18, byte_19 = byte(data, at + 1, (at + 20))
    if (byte_0 ~= 170) then return nil end
    if ((at + 2) > end_) then return "more", 20 end
    if (byte_1 ~= 85) then return nil end
    if ((at + 3) > end_) then return "more", 20 end
    local the_code = byte_2
    if (not (the_code == 18 or the_code == 2)) then return nil end
    if ((at + 20) > end_) then return "more", 20 end
    local the_check = byte_19
    if (the_check ~= (((((((((((((((((byte_2 + byte_3) + byte_4) + byte_5) + byte_6) + byte_7) + byte_8) + byte_9) + byte_10) + byte_11) + byte_12) + byte_13) + byte_14) + byte_15) + byte_16) + byte_17) + byte_18) % 256)) then return "bad", 20, "check-code" end
    local the_raw = sub(data, at + 1, (at + 20))
    local message = {code = the_code}
    message.remark = false
    message.layer = "USB-CAN settings"
    return "good", 20, message
end
rules.read_UsbCanManualTiming = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4, byte_5, byte_6, byte_7, byte_8, byte_9, byte_10, byte_11, byte_12, byte_13, byte_14, byte_15, byte_16, byte_17, byte_18, byte_19 = byte(data, at + 1, (at + 20))
    if (byte_0 ~= 170) then return nil end
    if ((at + 2) > end_) then return "more", 20 end
    if (byte_1 ~= 85) then return nil end
    if ((at + 3) > end_) then return "more", 20 end
    local the_code = byte_2
    if (not (the_code == 19 or the_code == 3)) then return nil end
    if ((at + 20) > end_) then return "more", 20 end
    local the_check = byte_19
    if (the_check ~= (((((((((((((((((byte_2 + byte_3) + byte_4) + byte_5) + byte_6) + byte_7) + byte_8) + byte_9) + byte_10) + byte_11) + byte_12) + byte_13) + byte_14) + byte_15) + byte_16) + byte_17) + byte_18) % 256)) then return "bad", 20, "check-code" end
    local the_raw = sub(data, at + 1, (at + 20))
    local message = {code = the_code}
    message.remark = false
    message.layer = "USB-CAN manual timing"
    return "good", 20, message
end
rules.read_UsbCanStatus = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4, byte_5, byte_6, byte_7, byte_8, byte_9, byte_10, byte_11, byte_12, byte_13, byte_14, byte_15, byte_16, byte_17, byte_18, byte_19 = byte(data, at + 1, (at + 20))
    if (byte_0 ~= 170) then return nil end
    if ((at + 2) > end_) then return "more", 20 end
    if (byte_1 ~= 85) then return nil end
    if ((at + 3) > end_) then return "more", 20 end
    local the_code = byte_2
    if (not (the_code == 4)) then return nil end
    if ((at + 20) > end_) then return "more", 20 end
    local the_check = byte_19
    if (the_check ~= (((((((((((((((((byte_2 + byte_3) + byte_4) + byte_5) + byte_6) + byte_7) + byte_8) + byte_9) + byte_10) + byte_11) + byte_12) + byte_13) + byte_14) + byte_15) + byte_16) + byte_17) + byte_18) % 256)) then return "bad", 20, "check-code" end
    local the_raw = sub(data, at + 1, (at + 20))
    local message = {code = the_code}
    message.remark = false
    message.layer = "USB-CAN status"
    return "good", 20, message
end
rules.read_UsbCanBaud = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4, byte_5, byte_6, byte_7, byte_8, byte_9, byte_10, byte_11, byte_12, byte_13, byte_14, byte_15, byte_16, byte_17, byte_18, byte_19 = byte(data, at + 1, (at + 20))
    if (byte_0 ~= 170) then return nil end
    if ((at + 2) > end_) then return "more", 20 end
    if (byte_1 ~= 85) then return nil end
    if ((at + 3) > end_) then return "more", 20 end
    local the_code = byte_2
    if (not (the_code == 6)) then return nil end
    if ((at + 20) > end_) then return "more", 20 end
    local the_check = byte_19
    if (the_check ~= (((((((((((((((((byte_2 + byte_3) + byte_4) + byte_5) + byte_6) + byte_7) + byte_8) + byte_9) + byte_10) + byte_11) + byte_12) + byte_13) + byte_14) + byte_15) + byte_16) + byte_17) + byte_18) % 256)) then return "bad", 20, "check-code" end
    local the_raw = sub(data, at + 1, (at + 20))
    local message = {code = the_code}
    message.remark = false
    message.layer = "USB-CAN serial baud"
    return "good", 20, message
end
rules.read_UsbCanIdList = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3 = byte(data, at + 1, (at + 4))
    if (byte_0 ~= 170) then return nil end
    if ((at + 2) > end_) then return "more", 5 end
    if (byte_1 ~= 85) then return nil end
    if ((at + 3) > end_) then return "more", 5 end
    local the_code = byte_2
    if (not (the_code == 16 or the_code == 17)) then return nil end
    if ((at + 4) > end_) then return "more", 5 end
    local the_id_count = byte_3
    local ids_size = (4 * the_id_count)
    local ids_end = ((at + 4) + ids_size)
    if ((ids_end + 1) > end_) then return "more", (5 + ids_size) end
    local the_check = byte(data, ids_end + 1)
    if (the_check ~= made.sum8(sub(data, (at + 2) + 1, ids_end))) then return "bad", (5 + ids_size), "check-code" end
    local the_raw = sub(data, at + 1, (ids_end + 1))
    local message = {code = the_code}
    message.remark = false
    message.layer = "USB-CAN ID list"
    return "good", (5 + ids_size), message
end
rules.ADAPTER_COUNTED_COMMANDS = {[16] = 4, [17] = 4, [48] = 18, [51] = 20}
rules.read_UsbCanTable = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3 = byte(data, at + 1, (at + 4))
    if (byte_0 ~= 170) then return nil end
    if ((at + 2) > end_) then return "more", 6 end
    if (byte_1 ~= 85) then return nil end
    if ((at + 3) > end_) then return "more", 6 end
    local the_code = byte_2
    if (not (the_code == 48 or the_code == 51)) then return nil end
    if ((at + 5) > end_) then return "more", 6 end
    local the_entry_count = byte_3
    local entries_size = (the_entry_count * (rawget(rules.ADAPTER_COUNTED_COMMANDS, the_code) or 1))
    local entries_end = ((at + 5) + entries_size)
    if ((entries_end + 1) > end_) then return "more", (6 + entries_size) end
    local the_check = byte(data, entries_end + 1)
    if (the_check ~= made.sum8(sub(data, (at + 2) + 1, entries_end))) then return "bad", (6 + entries_size), "check-code" end
    local the_raw = sub(data, at + 1, (entries_end + 1))
    local message = {code = the_code}
    message.remark = false
    message.layer = "USB-CAN table"
    return "good", (6 + entries_size), message
end
rules.ADAPTER_COMMANDS = {
    [1] = "data", [2] = "settings-fixed", [3] = "manual-timing-fixed", [4] = "status", [6] = "serial-baud",
    [7] = "transparent-mode", [16] = "allow-list", [17] = "block-list", [18] = "settings-variable",
    [19] = "manual-timing-variable", [48] = "offline-send-table", [50] = "offline-send", [51] = "reply-table",
    [52] = "offline-reply",
}
rules.read_UsbCanCommand = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4, byte_5, byte_6, byte_7, byte_8, byte_9, byte_10, byte_11, byte_12, byte_13, byte_14, byte_15, byte_16, byte_17, byte_18, byte_19 = byte(data, at + 1, (at + 20))
    if (byte_0 ~= 170) then return nil end
    if ((at + 2) > end_) then return "more", 20 end
    if (byte_1 ~= 85) then return nil end
    if ((at + 3) > end_) then return "more", 20 end
    local the_code = byte_2
    if (not ((the_code ~= 1) and (rawget(rules.ADAPTER_COMMANDS, the_code) ~= nil))) then return nil end
    if ((at + 20) > end_) then return "more", 20 end
    local the_check = byte_19
    if (the_check ~= (((((((((((((((((byte_2 + byte_3) + byte_4) + byte_5) + byte_6) + byte_7) + byte_8) + byte_9) + byte_10) + byte_11) + byte_12) + byte_13) + byte_14) + byte_15) + byte_16) + byte_17) + byte_18) % 256)) then return "bad", 20, "check-code" end
    local the_raw = sub(data, at + 1, (at + 20))
    local message = {code = the_code}
    message.remark = false
    message.layer = "USB-CAN command"
    return "good", 20, message
end
rules.read__UnpaddedRemote = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4, byte_5 = byte(data, at + 1, (at + 6))
    if (byte_0 ~= 170) then return nil end
    if ((at + 2) > end_) then return "more", 3 end
    if ((byte_1 % 256 - byte_1 % 64) ~= 192) then return nil end
    local the_marker_bits = byte_1
    local the_extended = ((the_marker_bits % 64) >= 32)
    local identifier_size = (the_extended and 4 or 2)
    local the_remote = ((the_marker_bits % 32) >= 16)
    local the_dlc = (the_marker_bits % 16)
    local data_size = (the_remote and 0 or the_dlc)
    if (not (the_dlc <= 8)) then return "bad", ((3 + identifier_size) + data_size), "dlc" end
    local identifier_end = ((at + 2) + identifier_size)
    local data_end = (identifier_end + data_size)
    if ((data_end + 1) > end_) then return "more", ((3 + identifier_size) + data_size) end
    local the_end = byte(data, data_end + 1)
    if (the_end ~= 85) then return "bad", ((3 + identifier_size) + data_size), "end-byte" end
    local the_identifier = ((identifier_size == 4) and (((byte_2 + (byte_3 * 256)) + (byte_4 * 65536)) + (byte_5 * 16777216)) or (byte_2 + (byte_3 * 256)))
    if (not (the_identifier <= (the_extended and 536870911 or 2047))) then return "bad", ((3 + identifier_size) + data_size), "id" end
    local note = (the_remote and "remote frame without filler bytes" or "")
    local the_data = sub(data, identifier_end + 1, data_end)
    local message = frame(item, the_identifier, the_data, the_extended, the_remote and (the_remote and the_dlc or 0), false, false)
    message.remark = (note ~= "") and note
    message.layer = "USB-CAN variable"
    return "good", ((3 + identifier_size) + data_size), message
end
rules.judge = function(data, at, edge, in_step, unit, item)
    local verdict, verdict_length, verdict_detail, short, short_length, short_detail, ends_here
    repeat
        verdict, verdict_length, verdict_detail = rules.read_UsbCanVariable(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanFixed(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanSettings(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanManualTiming(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanStatus(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanBaud(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanIdList(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanTable(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanCommand(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
    until true
    if ((verdict == "good") or (verdict == nil)) then return verdict, verdict_length, verdict_detail end
    local wrong_end = ((verdict == "bad") and (verdict_detail == "end-byte"))
    local unfinished = ((verdict == "more") and (edge ~= "open"))
    if (((wrong_end or unfinished) and ((at + 1) < #data)) and ((byte(data, (at + 1) + 1) % 32 - byte(data, (at + 1) + 1) % 16) ~= 0)) then
        short, short_length, short_detail = rules.read__UnpaddedRemote(data, at, #data, unit, item)
        if ((short == "good") or ((short == "bad") and (short_detail == "id"))) then
            ends_here = ((edge == "final") or ((at + short_length) == #data))
            if (wrong_end or ends_here) then
                return short, short_length, short_detail
            else
                return verdict, verdict_length, verdict_detail
            end
        end
    end
    return verdict, verdict_length, verdict_detail
end
rules.judge_2 = function(data, at, edge, in_step, unit, item)
    local verdict, verdict_length, verdict_detail, short, short_length, short_detail, ends_here
    repeat
        verdict, verdict_length, verdict_detail = rules.read_UsbCanVariable(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanSettings(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanManualTiming(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanStatus(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanBaud(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanIdList(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanTable(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanCommand(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
    until true
    if ((verdict == "good") or (verdict == nil)) then return verdict, verdict_length, verdict_detail end
    local wrong_end = ((verdict == "bad") and (verdict_detail == "end-byte"))
    local unfinished = ((verdict == "more") and (edge ~= "open"))
    if (((wrong_end or unfinished) and ((at + 1) < #data)) and ((byte(data, (at + 1) + 1) % 32 - byte(data, (at + 1) + 1) % 16) ~= 0)) then
        short, short_length, short_detail = rules.read__UnpaddedRemote(data, at, #data, unit, item)
        if ((short == "good") or ((short == "bad") and (short_detail == "id"))) then
            ends_here = ((edge == "final") or ((at + short_length) == #data))
            if (wrong_end or ends_here) then
                return short, short_length, short_detail
            else
                return verdict, verdict_length, verdict_detail
            end
        end
    end
    return verdict, verdict_length, verdict_detail
end
rules.judge_3 = function(data, at, edge, in_step, unit, item)
    local verdict, verdict_length, verdict_detail, short, short_length, short_detail, ends_here
    repeat
        verdict, verdict_length, verdict_detail = rules.read_UsbCanFixed(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanSettings(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanManualTiming(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanStatus(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanBaud(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanIdList(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanTable(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
        verdict, verdict_length, verdict_detail = rules.read_UsbCanCommand(data, at, #data, unit, item)
        if ((verdict ~= nil) or (sub(data, at + 1, (at + 2)) ~= "\170U")) then break end
    until true
    if ((verdict == "good") or (verdict == nil)) then return verdict, verdict_length, verdict_detail end
    local wrong_end = ((verdict == "bad") and (verdict_detail == "end-byte"))
    local unfinished = ((verdict == "more") and (edge ~= "open"))
    if (((wrong_end or unfinished) and ((at + 1) < #data)) and ((byte(data, (at + 1) + 1) % 32 - byte(data, (at + 1) + 1) % 16) ~= 0)) then
        short, short_length, short_detail = rules.read__UnpaddedRemote(data, at, #data, unit, item)
        if ((short == "good") or ((short == "bad") and (short_detail == "id"))) then
            ends_here = ((edge == "final") or ((at + short_length) == #data))
            if (wrong_end or ends_here) then
                return short, short_length, short_detail
            else
                return verdict, verdict_length, verdict_detail
            end
        end
    end
    return verdict, verdict_length, verdict_detail
end
rules.FD_LENGTHS = {
    [0] = 0, [1] = 1, [2] = 2, [3] = 3, [4] = 4, [5] = 5, [6] = 6, [7] = 7, [8] = 8, [9] = 12, [10] = 16,
    [11] = 20, [12] = 24, [13] = 32, [14] = 48, [15] = 64,
}
rules.read_Standard = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4 = byte(data, at + 1, (at + 5))
    if ((at + 13) > end_) then return "more", 13 end
    local the_extended_bits = byte_0
    local the_edl = ((the_extended_bits % 64) >= 32)
    if (not (not the_edl)) then return "bad", 13, "flags" end
    local the_remote = ((the_extended_bits % 128) >= 64)
    local the_brs = ((the_extended_bits % 32) >= 16)
    if (not (not (the_edl and the_remote or not the_edl and the_brs))) then return "bad", 13, "flags" end
    local the_dlc = (the_extended_bits % 16)
    if (not (the_edl or (the_dlc <= 8))) then return "bad", 13, "dlc" end
    local the_identifier = (((byte_4 + (byte_3 * 256)) + (byte_2 * 65536)) + (byte_1 * 16777216))
    local the_extended = ((the_extended_bits % 256) >= 128)
    if (not (the_identifier <= (the_extended and 536870911 or 2047))) then return "bad", 13, "id" end
    local used = (the_remote and 0 or ((the_dlc <= 8) and the_dlc or (the_edl and rawget(rules.FD_LENGTHS, the_dlc) or 8)))
    local data_end = ((at + 5) + ((used < 8) and used or 8))
    local the_filler = sub(data, data_end + 1, (at + 13))
    local note = (((the_filler ~= "") and find(the_filler, "[^\0]") ~= nil) and "padding is not zero" or "")
    local the_data = sub(data, (at + 5) + 1, data_end)
    local message = frame(item, the_identifier, the_data, the_extended, the_remote and (the_remote and the_dlc or 0), the_edl, the_brs)
    message.remark = (note ~= "") and note
    message.layer = "Standard record"
    return "good", 13, message
end
rules.flaw_Standard = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4 = byte(data, at + 1, (at + 5))
    if ((at + 13) > end_) then return "cut-short" end
    local the_extended_bits = byte_0
    local the_edl = ((the_extended_bits % 64) >= 32)
    if (not (not the_edl)) then return "flags" end
    local the_remote = ((the_extended_bits % 128) >= 64)
    local the_brs = ((the_extended_bits % 32) >= 16)
    if (not (not (the_edl and the_remote or not the_edl and the_brs))) then return "flags" end
    local the_dlc = (the_extended_bits % 16)
    if (not (the_edl or (the_dlc <= 8))) then return "dlc" end
    local the_identifier = (((byte_4 + (byte_3 * 256)) + (byte_2 * 65536)) + (byte_1 * 16777216))
    local the_extended = ((the_extended_bits % 256) >= 128)
    if (not (the_identifier <= (the_extended and 536870911 or 2047))) then return "id" end
    local used = (the_remote and 0 or ((the_dlc <= 8) and the_dlc or (the_edl and rawget(rules.FD_LENGTHS, the_dlc) or 8)))
    local data_end = ((at + 5) + ((used < 8) and used or 8))
    local the_filler = sub(data, data_end + 1, (at + 13))
    local note = (((the_filler ~= "") and find(the_filler, "[^\0]") ~= nil) and "padding is not zero" or "")
    return note
end
rules.judge_4 = function(data, at, edge, in_step, unit, item)
    local inside
    local size = 13
    local verdict, verdict_length, verdict_detail = rules.read_Standard(data, at, #data, unit, item)
    if (not (verdict == "good")) then
        if (in_step or ((verdict == "more") and (edge ~= "final"))) then
            return verdict, verdict_length, verdict_detail
        else
            return nil
        end
    end
    if (((verdict_detail.remark or "") ~= "") and (not in_step)) then return nil end
    local followed = ((((at + 13) == #data) and (edge ~= "open")) or (not (rules.flaw_Standard(data, (at + 13), #data, unit, item) ~= "")))
    if (followed and (in_step or (not ((byte(data, (at + 0) + 1) % 256 - byte(data, (at + 0) + 1) % 128) ~= 0)))) then return verdict, verdict_length, verdict_detail end
    if ((edge ~= "final") and (#data < (at + (3 * size)))) then return "more", size end
    if ((in_step and (not ((verdict_detail.remark or "") ~= ""))) and (not (rules.flaw_Standard(data, (at + (2 * size)), #data, unit, item) ~= ""))) then return verdict, verdict_length, verdict_detail end
    for inner = (at + 1), (at + size) - 1 do
        inside = ((not (rules.flaw_Standard(data, inner, #data, unit, item) ~= "")) and ((((inner + 13) == #data) and (edge ~= "open")) or (not (rules.flaw_Standard(data, (inner + 13), #data, unit, item) ~= ""))))
        if (inside and (not (followed and ((byte(data, (inner + 0) + 1) % 256 - byte(data, (inner + 0) + 1) % 128) ~= 0)))) then
            if in_step then
                return "bad", size, "cut-short"
            else
                return nil
            end
        end
    end
    return verdict, verdict_length, verdict_detail
end
rules.read_StandardFd = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4 = byte(data, at + 1, (at + 5))
    if ((at + 69) > end_) then return "more", 69 end
    local the_extended_bits = byte_0
    local the_remote = ((the_extended_bits % 128) >= 64)
    local the_edl = ((the_extended_bits % 64) >= 32)
    local the_brs = ((the_extended_bits % 32) >= 16)
    if (not (not (the_edl and the_remote or not the_edl and the_brs))) then return "bad", 69, "flags" end
    local the_dlc = (the_extended_bits % 16)
    if (not (the_edl or (the_dlc <= 8))) then return "bad", 69, "dlc" end
    local the_identifier = (((byte_4 + (byte_3 * 256)) + (byte_2 * 65536)) + (byte_1 * 16777216))
    local the_extended = ((the_extended_bits % 256) >= 128)
    if (not (the_identifier <= (the_extended and 536870911 or 2047))) then return "bad", 69, "id" end
    local used = (the_remote and 0 or ((the_dlc <= 8) and the_dlc or (the_edl and rawget(rules.FD_LENGTHS, the_dlc) or 8)))
    local data_end = ((at + 5) + ((used < 64) and used or 64))
    local the_filler = sub(data, data_end + 1, (at + 69))
    local note = (((the_filler ~= "") and find(the_filler, "[^\0]") ~= nil) and "padding is not zero" or "")
    local the_data = sub(data, (at + 5) + 1, data_end)
    local message = frame(item, the_identifier, the_data, the_extended, the_remote and (the_remote and the_dlc or 0), the_edl, the_brs)
    message.remark = (note ~= "") and note
    message.layer = "Standard FD record"
    return "good", 69, message
end
rules.flaw_StandardFd = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4 = byte(data, at + 1, (at + 5))
    if ((at + 69) > end_) then return "cut-short" end
    local the_extended_bits = byte_0
    local the_remote = ((the_extended_bits % 128) >= 64)
    local the_edl = ((the_extended_bits % 64) >= 32)
    local the_brs = ((the_extended_bits % 32) >= 16)
    if (not (not (the_edl and the_remote or not the_edl and the_brs))) then return "flags" end
    local the_dlc = (the_extended_bits % 16)
    if (not (the_edl or (the_dlc <= 8))) then return "dlc" end
    local the_identifier = (((byte_4 + (byte_3 * 256)) + (byte_2 * 65536)) + (byte_1 * 16777216))
    local the_extended = ((the_extended_bits % 256) >= 128)
    if (not (the_identifier <= (the_extended and 536870911 or 2047))) then return "id" end
    local used = (the_remote and 0 or ((the_dlc <= 8) and the_dlc or (the_edl and rawget(rules.FD_LENGTHS, the_dlc) or 8)))
    local data_end = ((at + 5) + ((used < 64) and used or 64))
    local the_filler = sub(data, data_end + 1, (at + 69))
    local note = (((the_filler ~= "") and find(the_filler, "[^\0]") ~= nil) and "padding is not zero" or "")
    return note
end
rules.judge_5 = function(data, at, edge, in_step, unit, item)
    local inside
    local size = 69
    local verdict, verdict_length, verdict_detail = rules.read_StandardFd(data, at, #data, unit, item)
    if (not (verdict == "good")) then
        if (in_step or ((verdict == "more") and (edge ~= "final"))) then
            return verdict, verdict_length, verdict_detail
        else
            return nil
        end
    end
    if (((verdict_detail.remark or "") ~= "") and (not in_step)) then return nil end
    local followed = ((((at + 69) == #data) and (edge ~= "open")) or (not (rules.flaw_StandardFd(data, (at + 69), #data, unit, item) ~= "")))
    if (followed and (in_step or (not ((byte(data, (at + 0) + 1) % 256 - byte(data, (at + 0) + 1) % 128) ~= 0)))) then return verdict, verdict_length, verdict_detail end
    if ((edge ~= "final") and (#data < (at + (3 * size)))) then return "more", size end
    if ((in_step and (not ((verdict_detail.remark or "") ~= ""))) and (not (rules.flaw_StandardFd(data, (at + (2 * size)), #data, unit, item) ~= ""))) then return verdict, verdict_length, verdict_detail end
    for inner = (at + 1), (at + size) - 1 do
        inside = ((not (rules.flaw_StandardFd(data, inner, #data, unit, item) ~= "")) and ((((inner + 69) == #data) and (edge ~= "open")) or (not (rules.flaw_StandardFd(data, (inner + 69), #data, unit, item) ~= ""))))
        if (inside and (not (followed and ((byte(data, (inner + 0) + 1) % 256 - byte(data, (inner + 0) + 1) % 128) ~= 0)))) then
            if in_step then
                return "bad", size, "cut-short"
            else
                return nil
            end
        end
    end
    return verdict, verdict_length, verdict_detail
end
rules.value = function(identifier, data, extended, remote, edl, brs, dlc, unit, item)
    if (not unit.with_info) then return {payload = data, id = (unit.with_id and identifier or nil)} end
    local known = (unit.with_id and identifier or (unit.can_id % ((extended and 536870911 or 2047) + 1)))
    return frame(item, known, data, extended, remote and (remote and dlc or 0), edl, brs)
end
rules.read_Transparent = function(data, at, end_, unit, item)
    local byte_0 = byte(data, at + 1, (at + 1))
    local extended_bits_size = (unit.with_info and 1 or 0)
    local extended_bits_end = (at + extended_bits_size)
    if (extended_bits_end > end_) then return "more", (0 + extended_bits_size) end
    local the_extended_bits = ((extended_bits_size == 1) and byte_0 or 0)
    local the_extended = ((the_extended_bits % 256) >= 128)
    local identifier_size = (unit.with_id and ((unit.with_info and the_extended or not unit.with_info and unit.extended) and 4 or 2) or 0)
    local the_remote = ((the_extended_bits % 128) >= 64)
    local the_edl = ((the_extended_bits % 64) >= 32)
    local the_brs = ((the_extended_bits % 32) >= 16)
    if (not (not (the_edl and the_remote or not the_edl and the_brs))) then return "bad", ((0 + extended_bits_size) + identifier_size), "flags" end
    local the_dlc = (the_extended_bits % 16)
    if (not (the_edl or (the_dlc <= 8))) then return "bad", ((0 + extended_bits_size) + identifier_size), "dlc" end
    local identifier_end = (extended_bits_end + identifier_size)
    if (identifier_end > end_) then return "more", ((0 + extended_bits_size) + identifier_size) end
    local the_identifier = ((identifier_size == 4) and (((byte(data, (extended_bits_end + 3) + 1) + (byte(data, (extended_bits_end + 2) + 1) * 256)) + (byte(data, (extended_bits_end + 1) + 1) * 65536)) + (byte(data, extended_bits_end + 1) * 16777216)) or ((identifier_size == 2) and (byte(data, (extended_bits_end + 1) + 1) + (byte(data, extended_bits_end + 1) * 256)) or 0))
    if (not ((not unit.with_info) or (the_identifier <= (the_extended and 536870911 or 2047)))) then return "bad", ((0 + extended_bits_size) + identifier_size), "id" end
    local the_rest = (end_ - identifier_end)
    local data_size = (unit.with_info and (the_remote and 0 or ((the_dlc <= 8) and the_dlc or (the_edl and rawget(rules.FD_LENGTHS, the_dlc) or 8))) or the_rest)
    local data_end = (identifier_end + data_size)
    if (data_end > end_) then return "more", (((0 + extended_bits_size) + identifier_size) + data_size) end
    local note = ((unit.with_info and (not unit.with_id)) and "the ID is not in the stream" or "")
    local the_data = sub(data, identifier_end + 1, data_end)
    local message = rules.value(the_identifier, the_data, the_extended, the_remote, the_edl, the_brs, the_dlc, unit, item)
    message.remark = (note ~= "") and note
    message.layer = "Transparent"
    return "good", (((0 + extended_bits_size) + identifier_size) + data_size), message
end
rules.judge_packet = function(data, at, edge, unit, item)
    local length = (#data - at)
    if (length >= 1024) then
        length = 1024
    else
        if (edge == "open") then return "more", (length + 1) end
    end
    local verdict, verdict_length, verdict_detail = rules.read_Transparent(data, at, (at + length), unit, item)
    if (verdict == "more") then
        return "bad", length, "cut-short"
    else
        return verdict, verdict_length, verdict_detail
    end
end
rules.read__DataAlone = function(data, at, end_, unit, item)
    local the_rest = (end_ - at)
    local data_size = the_rest
    local data_end = (at + data_size)
    if (data_end > end_) then return "more", (0 + data_size) end
    local the_data = sub(data, at + 1, data_end)
    local message = {payload = the_data, id = nil}
    message.remark = false
    message.layer = "Transparent"
    return "good", (0 + data_size), message
end
rules.judge_packet_2 = function(data, at, edge, unit, item)
    local length = (#data - at)
    if (length >= 1024) then
        length = 1024
    else
        if (edge == "open") then return "more", (length + 1) end
    end
    local verdict, verdict_length, verdict_detail = rules.read__DataAlone(data, at, (at + length), unit, item)
    if (verdict == "more") then
        return "bad", length, "cut-short"
    else
        return verdict, verdict_length, verdict_detail
    end
end
rules.judge_6 = function(data, at, edge, in_step, unit, item)
    if (not unit.with_info) then
        if unit.with_id then return rules.judge_packet(data, at, edge, unit, item) end
        return rules.judge_packet_2(data, at, edge, unit, item)
    end
    local verdict, verdict_length, verdict_detail = rules.read_Transparent(data, at, #data, unit, item)
    if (verdict == "bad") then
        if in_step then
            return "bad", 1, verdict_detail
        else
            return nil
        end
    end
    return verdict, verdict_length, verdict_detail
end
rules.read_TransparentId = function(data, at, end_, unit, item)
    local before_size = unit.id_offset
    local identifier_size = unit.id_length
    local before_end = (at + before_size)
    local identifier_end = (before_end + identifier_size)
    if (identifier_end > end_) then return "more", ((0 + before_size) + identifier_size) end
    local the_rest = (end_ - identifier_end)
    local after_size = the_rest
    local after_end = (identifier_end + after_size)
    if (after_end > end_) then return "more", (((0 + before_size) + identifier_size) + after_size) end
    local the_before = sub(data, at + 1, before_end)
    local the_identifier = made.big_endian(sub(data, before_end + 1, identifier_end))
    local the_after = sub(data, identifier_end + 1, after_end)
    local message = {payload = (the_before .. the_after), id = the_identifier}
    message.remark = false
    message.layer = "Transparent with ID"
    return "good", (((0 + before_size) + identifier_size) + after_size), message
end
rules.judge_packet_3 = function(data, at, edge, unit, item)
    local length = (#data - at)
    if (length >= 1024) then
        length = 1024
    else
        if (edge == "open") then return "more", (length + 1) end
    end
    local verdict, verdict_length, verdict_detail = rules.read_TransparentId(data, at, (at + length), unit, item)
    if (verdict == "more") then
        return "bad", length, "cut-short"
    else
        return verdict, verdict_length, verdict_detail
    end
end
rules.judge_7 = function(data, at, edge, in_step, unit, item)
    local verdict, verdict_length, verdict_detail
    if (not false) then return rules.judge_packet_3(data, at, edge, unit, item) end
    repeat
        verdict, verdict_length, verdict_detail = rules.read_TransparentId(data, at, #data, unit, item)
        if (verdict ~= nil) then return verdict, verdict_length, verdict_detail end
    until true
    return nil
end
rules.read_HeaderTail = function(data, at, end_, unit, item)
    local byte_0, byte_1 = byte(data, at + 1, (at + 2))
    local the_header = byte_0
    if (the_header ~= unit.header) then return nil end
    if ((at + 2) > end_) then return "more", 3 end
    local the_length = byte_1
    local data_size = the_length
    local data_end = ((at + 2) + data_size)
    if ((data_end + 1) > end_) then return "more", (3 + data_size) end
    local the_tail = byte(data, data_end + 1)
    if (the_tail ~= unit.tail) then return "bad", (3 + data_size), "end-byte" end
    local the_data = sub(data, (at + 2) + 1, data_end)
    local message = {payload = the_data, id = nil}
    message.remark = false
    message.layer = "Header/tail"
    return "good", (3 + data_size), message
end
rules.judge_packet_4 = function(data, at, edge, unit, item)
    local length = (#data - at)
    if (length >= 1024) then
        length = 1024
    else
        if (edge == "open") then return "more", (length + 1) end
    end
    local verdict, verdict_length, verdict_detail = rules.read_HeaderTail(data, at, (at + length), unit, item)
    if (verdict == "more") then
        return "bad", length, "cut-short"
    else
        return verdict, verdict_length, verdict_detail
    end
end
rules.judge_8 = function(data, at, edge, in_step, unit, item)
    local verdict, verdict_length, verdict_detail
    if (not true) then return rules.judge_packet_4(data, at, edge, unit, item) end
    repeat
        verdict, verdict_length, verdict_detail = rules.read_HeaderTail(data, at, #data, unit, item)
        if (verdict ~= nil) then return verdict, verdict_length, verdict_detail end
    until true
    return nil
end
rules.shapes = {
    [1] = {[0] = 5, [1] = 0}, [2] = {[0] = 5, [1] = 0}, [3] = {[0] = 5, [1] = 0}, [4] = {[0] = 5, [1] = 0},
    [5] = {[0] = 5, [1] = 0}, [6] = {[0] = 5, [1] = 0}, [8] = {[0] = 5, [1] = 0}, [7] = {[0] = 1, [1] = 0},
    [11] = {[0] = 1, [1] = 0}, [12] = {[0] = 1, [1] = 0}, [17] = {[0] = 1, [1] = 0},
    [15] = {[0] = 6, [1] = 5}, [16] = {[0] = 6, [1] = 5}, [20] = {[0] = 2, [1] = 1},
    [21] = {[0] = 2, [1] = 1}, [22] = {[0] = 7, [1] = 0}, [23] = {[0] = 10, [1] = 9},
    [24] = {[0] = 3, [1] = 0},
}
rules.pdu_length = function(data, at, unit, item)
    if (not (rawget(rules.shapes, byte(data, at + 1)) ~= nil)) then return 0 end
    local shape = rawget(rules.shapes, byte(data, at + 1))
    return (shape[0] + (((shape[1] ~= 0) and ((at + shape[1]) < #data)) and byte(data, (at + shape[1]) + 1) or 0))
end
rules.length = function(data, at, unit, item)
    local length = ((rules.pdu_length(data, (at + 1), unit, item) + 4) - 1)
    if ((length >= 4) and (length <= 256)) then
        return length
    else
        return 0
    end
end
rules.shapes_2 = {
    [1] = {[0] = 2, [1] = 1}, [2] = {[0] = 2, [1] = 1}, [3] = {[0] = 2, [1] = 1}, [4] = {[0] = 2, [1] = 1},
    [12] = {[0] = 2, [1] = 1}, [17] = {[0] = 2, [1] = 1}, [20] = {[0] = 2, [1] = 1},
    [21] = {[0] = 2, [1] = 1}, [23] = {[0] = 2, [1] = 1}, [5] = {[0] = 5, [1] = 0}, [6] = {[0] = 5, [1] = 0},
    [8] = {[0] = 5, [1] = 0}, [11] = {[0] = 5, [1] = 0}, [15] = {[0] = 5, [1] = 0}, [16] = {[0] = 5, [1] = 0},
    [7] = {[0] = 2, [1] = 0}, [129] = {[0] = 2, [1] = 0}, [130] = {[0] = 2, [1] = 0},
    [131] = {[0] = 2, [1] = 0}, [132] = {[0] = 2, [1] = 0}, [133] = {[0] = 2, [1] = 0},
    [134] = {[0] = 2, [1] = 0}, [135] = {[0] = 2, [1] = 0}, [136] = {[0] = 2, [1] = 0},
    [137] = {[0] = 2, [1] = 0}, [138] = {[0] = 2, [1] = 0}, [139] = {[0] = 2, [1] = 0},
    [140] = {[0] = 2, [1] = 0}, [141] = {[0] = 2, [1] = 0}, [142] = {[0] = 2, [1] = 0},
    [143] = {[0] = 2, [1] = 0}, [144] = {[0] = 2, [1] = 0}, [145] = {[0] = 2, [1] = 0},
    [146] = {[0] = 2, [1] = 0}, [147] = {[0] = 2, [1] = 0}, [148] = {[0] = 2, [1] = 0},
    [149] = {[0] = 2, [1] = 0}, [150] = {[0] = 2, [1] = 0}, [151] = {[0] = 2, [1] = 0},
    [152] = {[0] = 2, [1] = 0}, [153] = {[0] = 2, [1] = 0}, [154] = {[0] = 2, [1] = 0},
    [155] = {[0] = 2, [1] = 0}, [156] = {[0] = 2, [1] = 0}, [157] = {[0] = 2, [1] = 0},
    [158] = {[0] = 2, [1] = 0}, [159] = {[0] = 2, [1] = 0}, [160] = {[0] = 2, [1] = 0},
    [161] = {[0] = 2, [1] = 0}, [162] = {[0] = 2, [1] = 0}, [163] = {[0] = 2, [1] = 0},
    [164] = {[0] = 2, [1] = 0}, [165] = {[0] = 2, [1] = 0}, [166] = {[0] = 2, [1] = 0},
    [167] = {[0] = 2, [1] = 0}, [168] = {[0] = 2, [1] = 0}, [169] = {[0] = 2, [1] = 0},
    [170] = {[0] = 2, [1] = 0}, [171] = {[0] = 2, [1] = 0}, [172] = {[0] = 2, [1] = 0},
    [173] = {[0] = 2, [1] = 0}, [174] = {[0] = 2, [1] = 0}, [175] = {[0] = 2, [1] = 0},
    [176] = {[0] = 2, [1] = 0}, [177] = {[0] = 2, [1] = 0}, [178] = {[0] = 2, [1] = 0},
    [179] = {[0] = 2, [1] = 0}, [180] = {[0] = 2, [1] = 0}, [181] = {[0] = 2, [1] = 0},
    [182] = {[0] = 2, [1] = 0}, [183] = {[0] = 2, [1] = 0}, [184] = {[0] = 2, [1] = 0},
    [185] = {[0] = 2, [1] = 0}, [186] = {[0] = 2, [1] = 0}, [187] = {[0] = 2, [1] = 0},
    [188] = {[0] = 2, [1] = 0}, [189] = {[0] = 2, [1] = 0}, [190] = {[0] = 2, [1] = 0},
    [191] = {[0] = 2, [1] = 0}, [192] = {[0] = 2, [1] = 0}, [193] = {[0] = 2, [1] = 0},
    [194] = {[0] = 2, [1] = 0}, [195] = {[0] = 2, [1] = 0}, [196] = {[0] = 2, [1] = 0},
    [197] = {[0] = 2, [1] = 0}, [198] = {[0] = 2, [1] = 0}, [199] = {[0] = 2, [1] = 0},
    [200] = {[0] = 2, [1] = 0}, [201] = {[0] = 2, [1] = 0}, [202] = {[0] = 2, [1] = 0},
    [203] = {[0] = 2, [1] = 0}, [204] = {[0] = 2, [1] = 0}, [205] = {[0] = 2, [1] = 0},
    [206] = {[0] = 2, [1] = 0}, [207] = {[0] = 2, [1] = 0}, [208] = {[0] = 2, [1] = 0},
    [209] = {[0] = 2, [1] = 0}, [210] = {[0] = 2, [1] = 0}, [211] = {[0] = 2, [1] = 0},
    [212] = {[0] = 2, [1] = 0}, [213] = {[0] = 2, [1] = 0}, [214] = {[0] = 2, [1] = 0},
    [215] = {[0] = 2, [1] = 0}, [216] = {[0] = 2, [1] = 0}, [217] = {[0] = 2, [1] = 0},
    [218] = {[0] = 2, [1] = 0}, [219] = {[0] = 2, [1] = 0}, [220] = {[0] = 2, [1] = 0},
    [221] = {[0] = 2, [1] = 0}, [222] = {[0] = 2, [1] = 0}, [223] = {[0] = 2, [1] = 0},
    [224] = {[0] = 2, [1] = 0}, [225] = {[0] = 2, [1] = 0}, [226] = {[0] = 2, [1] = 0},
    [227] = {[0] = 2, [1] = 0}, [228] = {[0] = 2, [1] = 0}, [229] = {[0] = 2, [1] = 0},
    [230] = {[0] = 2, [1] = 0}, [231] = {[0] = 2, [1] = 0}, [232] = {[0] = 2, [1] = 0},
    [233] = {[0] = 2, [1] = 0}, [234] = {[0] = 2, [1] = 0}, [235] = {[0] = 2, [1] = 0},
    [236] = {[0] = 2, [1] = 0}, [237] = {[0] = 2, [1] = 0}, [238] = {[0] = 2, [1] = 0},
    [239] = {[0] = 2, [1] = 0}, [240] = {[0] = 2, [1] = 0}, [241] = {[0] = 2, [1] = 0},
    [242] = {[0] = 2, [1] = 0}, [243] = {[0] = 2, [1] = 0}, [244] = {[0] = 2, [1] = 0},
    [245] = {[0] = 2, [1] = 0}, [246] = {[0] = 2, [1] = 0}, [247] = {[0] = 2, [1] = 0},
    [248] = {[0] = 2, [1] = 0}, [249] = {[0] = 2, [1] = 0}, [250] = {[0] = 2, [1] = 0},
    [251] = {[0] = 2, [1] = 0}, [252] = {[0] = 2, [1] = 0}, [253] = {[0] = 2, [1] = 0},
    [254] = {[0] = 2, [1] = 0}, [255] = {[0] = 2, [1] = 0}, [22] = {[0] = 7, [1] = 0},
    [24] = {[0] = 3, [1] = 2},
}
rules.pdu_length_2 = function(data, at, unit, item)
    if (not (rawget(rules.shapes_2, byte(data, at + 1)) ~= nil)) then return 0 end
    local shape = rawget(rules.shapes_2, byte(data, at + 1))
    return (shape[0] + (((shape[1] ~= 0) and ((at + shape[1]) < #data)) and byte(data, (at + shape[1]) + 1) or 0))
end
rules.length_2 = function(data, at, unit, item)
    local length = ((rules.pdu_length_2(data, (at + 1), unit, item) + 4) - 1)
    if ((length >= 4) and (length <= 256)) then
        return length
    else
        return 0
    end
end
rules.read_ModbusRtu = function(data, at, end_, unit, item)
    local byte_0, byte_1 = byte(data, at + 1, (at + 2))
    if ((at + 2) > end_) then return "more", 4 end
    local the_rest = (end_ - (at + 4))
    if (the_rest < 0) then the_rest = 0 end
    local data_size = the_rest
    local data_end = ((at + 2) + data_size)
    if ((data_end + 2) > end_) then return "more", (4 + data_size) end
    local the_crc = (byte(data, data_end + 1) + (byte(data, (data_end + 1) + 1) * 256))
    if (the_crc ~= made.modbus_crc(sub(data, at + 1, data_end), 65535)) then return "bad", (4 + data_size), "check-code" end
    local the_address = byte_0
    local the_function = byte_1
    local the_data = sub(data, (at + 2) + 1, data_end)
    local message = {address = the_address, pdu = (char(the_function) .. the_data)}
    message.remark = false
    message.layer = "Modbus RTU"
    return "good", (4 + data_size), message
end
rules.by_shape = function(data, at, edge, unit, item)
    local settled
    local held = (#data - at)
    if (held < 4) then return "more", 4 end
    local request, response = rules.length(data, at, unit, item), rules.length_2(data, at, unit, item)
    local longer = ((request > response) and request or response)
    local shorter = ((((request > response) and response or request) ~= 0) and ((request > response) and response or request) or longer)
    if ((not (shorter ~= 0)) or (shorter > held)) then
        if (shorter ~= 0) then
            return "more", shorter
        else
            return nil
        end
    end
    local verdict, verdict_length, verdict_detail = rules.read_ModbusRtu(data, at, (at + shorter), unit, item)
    if ((longer == shorter) or ((verdict == "good") and (longer > (shorter + 1)))) then return verdict, verdict_length, verdict_detail end
    if (longer > held) then
        settled = ((verdict == "good") and (edge ~= "open") or not (verdict == "good") and (edge == "final"))
        if settled then
            return verdict, verdict_length, verdict_detail
        else
            return "more", longer
        end
    end
    local other, other_length, other_detail = rules.read_ModbusRtu(data, at, (at + longer), unit, item)
    if (other == "good") then
        return other, other_length, other_detail
    else
        return verdict, verdict_length, verdict_detail
    end
end
rules.by_crc = function(data, at, edge, unit, item)
    local inner, inner_length, inner_detail
    local end_ = ((at + 4) - 1)
    local running = made.modbus_crc(sub(data, at + 1, end_), 65535)
    while ((running ~= 0) or (end_ < (at + 4))) do
        if (end_ == (at + 256)) then return nil end
        if (end_ >= #data) then
            if (edge == "open") then
                return "more", ((end_ + 1) - at)
            else
                return nil
            end
        end
        running = made.modbus_crc(sub(data, end_ + 1, (end_ + 1)), running)
        end_ = (end_ + 1)
    end
    for start = (at + 1), end_ - 1 do
        inner, inner_length, inner_detail = rules.by_shape(data, start, edge, unit, item)
        if ((inner == "good") or ((inner == "more") and (edge == "open"))) then
            if (inner == "good") then
                return nil
            else
                return "more", (end_ - at)
            end
        end
    end
    local found, found_length, found_detail = rules.read_ModbusRtu(data, at, end_, unit, item)
    if (found == "good") then
        local message = found_detail
        message.remark = ("length found from the CRC alone" ~= "") and "length found from the CRC alone"
        message.layer = "Modbus RTU"
        return "good", found_length, message
    else
        return nil
    end
end
rules.judge_9 = function(data, at, edge, in_step, unit, item)
    local verdict, verdict_length, verdict_detail = rules.by_shape(data, at, edge, unit, item)
    if ((verdict == "good") or ((verdict == "more") and (edge == "open"))) then return verdict, verdict_length, verdict_detail end
    if (not in_step) then
        if ((verdict == "more") and (edge ~= "final")) then
            return verdict, verdict_length, verdict_detail
        else
            return nil
        end
    end
    local unusual, unusual_length, unusual_detail = rules.by_crc(data, at, edge, unit, item)
    if (unusual == nil) then
        return verdict, verdict_length, verdict_detail
    else
        return unusual, unusual_length, unusual_detail
    end
end
rules.pattern = {
    {
        "^[\009 !\034#%$%%&'%(%)%*%+,%-%./0123456789:;<=>%?@abcdefghijklmnopqrstuvwxyz%[\092%]%^_`abcdefghijklmnopqrstuvwxyz{|}~]*",
    },
}
rules.judge_10 = function(data, at, edge, in_step, unit, item)
    local line, whole
    if (sub(data, at + 1, (at + 3)) == "+++") then
        local message = {kind = "escape", text = "+++"}
        message.remark = false
        return "good", 3, message
    end
    if (sub(data, at + 1, (at + 10)) == "www.usr.cn") then
        local message = {kind = "keyword", text = "www.usr.cn"}
        message.remark = false
        return "good", 10, message
    end
    if ((byte(data, at + 1) == 97 or byte(data, at + 1) == 65) and (((at + 1) == #data) and (edge == "final") or not ((at + 1) == #data) and (byte(data, (at + 1) + 1) == 43 or byte(data, (at + 1) + 1) == 65))) then
        local message = {kind = "acknowledge", text = sub(data, at + 1, (at + 1))}
        message.remark = false
        return "good", 1, message
    end
    local length = (made.matched(sub(data, at + 1, (at + 256)), 0, rules.pattern))
    local end_ = (at + length)
    local text = sub(data, at + 1, end_)
    if (end_ == #data) then
        if (edge == "open") then return "more", length end
        if (text == "a") then
            local message = {kind = "acknowledge", text = text}
            message.remark = false
            return "good", length, message
        end
        line = made.classify(text)
        whole = (((edge == "final") or (text == "+ok" or text == "+OK")) or (line.kind == "identity"))
        if whole then
            local message = line
            message.remark = false
            return "good", length, message
        else
            return "more", length
        end
    end
    if (byte(data, end_ + 1) == 13 or byte(data, end_ + 1) == 10) then
        if ((sub(data, end_ + 1, (end_ + 2)) == "\013") and (edge == "open")) then return "more", (length + 1) end
        local message = made.classify(text)
        message.remark = false
        return "good", (length + ((sub(data, end_ + 1, (end_ + 2)) == "\013\010") and 2 or 1)), message
    end
    if ((length == 256) and in_step) then
        return "bad", 1, "too-long"
    else
        return nil
    end
end
rules.read_ModbusTcp = function(data, at, end_, unit, item)
    local byte_0, byte_1, byte_2, byte_3, byte_4, byte_5, byte_6, byte_7 = byte(data, at + 1, (at + 8))
    if ((at + 3) > end_) then return "more", 8 end
    if (byte_2 ~= 0) then return nil end
    if ((at + 4) > end_) then return "more", 8 end
    if (byte_3 ~= 0) then return nil end
    if ((at + 6) > end_) then return "more", 8 end
    local the_length = (byte_5 + (byte_4 * 256))
    local data_size = (the_length - 2)
    if (not ((the_length >= 2) and (the_length <= (253 + 1)))) then return nil end
    if ((at + 8) > end_) then return "more", (8 + data_size) end
    local the_function = byte_7
    if (not ((the_function % 128) ~= 0)) then return nil end
    local data_end = ((at + 8) + data_size)
    if (data_end > end_) then return "more", (8 + data_size) end
    local the_address = byte_6
    local the_data = sub(data, (at + 8) + 1, data_end)
    local message = {address = the_address, pdu = (char(the_function) .. the_data)}
    message.remark = false
    message.layer = "Modbus TCP"
    return "good", (8 + data_size), message
end
rules.judge_11 = function(data, at, edge, in_step, unit, item)
    local verdict, verdict_length, verdict_detail = rules.read_ModbusTcp(data, at, #data, unit, item)
    if ((((verdict == "more") and (edge == "final")) and (not in_step)) and ((#data - at) < 8)) then return nil end
    return verdict, verdict_length, verdict_detail
end

local M = {named = {}}
M.named["usbcan"] = {
    judge = rules.judge,
    self_delimiting = function(unit, item) return true end,
    sends_extended = function(unit, item) return false end,
}
M.named["usbcan-variable"] = {
    judge = rules.judge_2,
    self_delimiting = function(unit, item) return true end,
    sends_extended = function(unit, item) return false end,
}
M.named["usbcan-fixed"] = {
    judge = rules.judge_3,
    self_delimiting = function(unit, item) return true end,
    sends_extended = function(unit, item) return false end,
}
M.named["standard"] = {
    judge = rules.judge_4,
    self_delimiting = function(unit, item) return true end,
    sends_extended = function(unit, item) return false end,
}
M.named["standard-fd"] = {
    judge = rules.judge_5,
    self_delimiting = function(unit, item) return true end,
    sends_extended = function(unit, item) return false end,
}
M.named["transparent"] = {
    judge = rules.judge_6,
    self_delimiting = function(unit, item) return unit.with_info end,
    sends_extended = function(unit, item) return unit.extended end,
}
M.named["transparent-id"] = {
    judge = rules.judge_7,
    self_delimiting = function(unit, item) return false end,
    sends_extended = function(unit, item) return (unit.extended or (unit.id_length > 2)) end,
}
M.named["header-tail"] = {
    judge = rules.judge_8,
    self_delimiting = function(unit, item) return true end,
    sends_extended = function(unit, item) return unit.extended end,
}
M.named["modbus-rtu"] = {
    judge = rules.judge_9,
    self_delimiting = function(unit, item) return true end,
    sends_extended = function(unit, item) return unit.extended end,
}
M.named["at"] = {
    judge = rules.judge_10,
    self_delimiting = function(unit, item) return true end,
    sends_extended = function(unit, item) return false end,
}
M.named["modbus-tcp"] = {
    judge = rules.judge_11,
    self_delimiting = function(unit, item) return true end,
    sends_extended = function(unit, item) return false end,
}
function M.fits_request(pdu, unit, item) return (rules.pdu_length(pdu, 0, unit, item) == #pdu) end
function M.fits_response(pdu, unit, item) return ((rules.pdu_length_2(pdu, 0, unit, item) == #pdu) and (not ((byte(pdu, 1) == 3 or byte(pdu, 1) == 4) and ((byte(pdu, 2) % 2) == 1)))) end
return M
