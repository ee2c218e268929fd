-- Hands frames and messages on to Wireshark's own CAN and Modbus dissectors.
local codes = require("canproof_codes")

local KNOWN_IDS, MODBUS_PORT = 5000, 502
--- What a column reads as if the user has removed it.
local NO_COLUMN = "(nil)"
local floor, char, format = math.floor, string.char, string.format

local function big_endian(value, size)
    return size > 1 and big_endian(floor(value / 256), size - 1) .. char(value % 256) or char(value % 256)
end

return function()
    --- While the CAN dissector runs, `frame` is the one that it was given.
    local M = {frame = false}
    local new_bytes, bytes_tvb, hex, call = ByteArray.new, ByteArray.tvb, Struct.tohex, Dissector.call
    local socketcan = DissectorTable.get("wtap_encap"):get_dissector(wtap_encaps.SOCKETCAN)
    local modbus = Dissector.get("mbudp")

    --- For each ID, what stood around the data of its latest frame: SocketCAN's `head` and `padding`, and the `text`
    --- of the Info column. It is `plain` if no protocol above CAN takes it, which is slow to read from the columns.
    local known_ids, known_count = {}, 0

    function M.forget()
        known_ids, known_count = {}, 0
    end

    local function learn(word, frame, size, flags)
        if known_count >= KNOWN_IDS then M.forget() end
        local known, remote = known_ids[word], frame.remote
        if not known then
            known = {word = big_endian(word, 4), name = format(frame.extended and "%08X#" or "%03X#", frame.id)}
            known_ids[word], known_count = known, known_count + 1
        end
        known.size, known.flags, known.head = size, flags, known.word .. char(size, flags, 0, 0)
        known.padding = ("\0"):rep((frame.fd and 64 or 8) - #frame.data)
        local kind = remote and "R" .. (remote > 0 and remote or "") or frame.fd and (frame.brs and "#1" or "#0")
        known.text = known.name .. (kind or "")
        return known
    end

    --- If there are `columns`, returns the frame's words for the Info column, and any protocol above CAN.
    function M.can(frame, pinfo, tree, columns)
        local data, remote = frame.data, frame.remote
        local size, flags = remote or #data, frame.fd and (frame.brs and 5 or 4) or 0
        local word = frame.id + (frame.extended and 0x80000000 or 0) + (remote and 0x40000000 or 0)
        local known = known_ids[word]
        if not known or known.size ~= size or known.flags ~= flags then known = learn(word, frame, size, flags) end
        local tvb = bytes_tvb(new_bytes(known.head .. data .. known.padding, true), "CAN frame")
        M.frame = frame
        -- An exception in the dissector of one frame must not hide the next frames.
        pcall(call, socketcan, tvb, pinfo, tree)
        M.frame = false
        if not columns then return end
        local text = known.text .. hex(data)
        if known.plain then return text end
        local upper = tostring(columns.protocol)
        if upper ~= "CAN" and upper ~= "CANFD" and upper ~= NO_COLUMN then
            return text .. " " .. tostring(columns.info), upper
        end
        known.plain = #data == 8 and upper ~= NO_COLUMN  -- a protocol may leave shorter frames alone
        return text
    end

    --- Lua can reach Wireshark's Modbus dissector only through a transport's, which learns from the ports
    --- what is a request and from its header which response belongs to it. Returns words for the Info column.
    function M.modbus(message, pinfo, tree)
        local pdu, role = message.pdu, message.role
        local from, to, client = pinfo.src_port, pinfo.dst_port, 1024 + role.dialogue % 60000
        pinfo.src_port = role.response and MODBUS_PORT or client
        pinfo.dst_port = role.response and client or MODBUS_PORT
        local head = big_endian(role.exchange, 2) .. "\0\0" .. big_endian(#pdu + 1, 2) .. char(message.address)
        pcall(call, modbus, bytes_tvb(new_bytes(head .. pdu, true), "Modbus PDU"), pinfo, tree)
        pinfo.src_port, pinfo.dst_port = from, to
        local code = pdu:byte()
        local kind = code >= 128 and "Exception" or role.response and "Response" or "Request"
        local name = codes.MODBUS_FUNCTIONS[code % 128] or format("function %d", code % 128)
        return format("%s: address %d, %s", kind, message.address, name)
    end

    return M
end
