-- Says whether a frame starts at one position of a stream, as the `judge` methods in dissectors/streams do.
--
-- A judge takes (data, at, edge, in_step, unit), with `at` counting from 0, and returns
--   "good", length, item  |  "bad", length, cause  |  "more", length  |  nothing: no frame starts here.
-- An item names the `layer` that shows it, and has a frame's `id`, a `payload`, a `pdu` or a line's `kind`.
local codes = require("canproof_codes")

local byte, floor = string.byte, math.floor
local MAX_ID = codes.MAX_ID
--- What is known of the end of the data: more may follow at once, a packet ended, or the stream did.
local OPEN, BOUNDARY, FINAL = 1, 2, 3
local GOOD, BAD, MORE = "good", "bad", "more"

local function big_endian(data, at, size)
    local value = 0
    for n = at + 1, at + size do value = value * 256 + byte(data, n) end
    return value
end

local function little_endian(data, at, size)
    local value = 0
    for n = at + size, at + 1, -1 do value = value * 256 + byte(data, n) end
    return value
end

local function frame(layer, id, extended, remote, size, data, body)
    return {layer = layer, id = id, extended = extended, remote = remote, size = size,
            data = remote and "" or data:sub(body + 1, body + size)}
end

-- The USB-CAN adapter

local function variable(data, at, edge, kind)
    local extended, remote, dlc = kind % 64 >= 32, kind % 32 >= 16, kind % 16
    local body = at + (extended and 6 or 4)
    local length, remark = body + dlc + 1 - at, nil
    if dlc > 8 then return BAD, length, "dlc" end
    local last = byte(data, at + length)
    if last ~= 0x55 then
        local unpadded = remote and byte(data, body + 1) == 0x55
        if last and not unpadded then return BAD, length, "end-byte" end
        local ends_here = edge == FINAL or edge == BOUNDARY and body + 1 == #data
        if not last and not (unpadded and ends_here) then return MORE, length end
        length, remark = body + 1 - at, codes.UNPADDED_REMOTE
    end
    local id = little_endian(data, at + 2, body - at - 2)
    if id > MAX_ID[extended] then return BAD, length, "id" end
    local item = frame("UsbCanVariable", id, extended, remote, dlc, data, body)
    item.remark = remark
    return GOOD, length, item
end

local function fixed(data, at)
    local kind, format = byte(data, at + 4, at + 5)
    local id, dlc = little_endian(data, at + 5, 4), byte(data, at + 10)
    if kind < 1 or kind > 2 or format < 1 or format > 2 then return BAD, 20, "flags" end
    if dlc > 8 then return BAD, 20, "dlc" end
    if id > MAX_ID[kind == 2] then return BAD, 20, "id" end
    return GOOD, 20, frame("UsbCanFixed", id, kind == 2, format == 2, dlc, data, at + 10)
end

local function usbcan(data, at, edge, _, unit)
    local start, kind, code, count = byte(data, at + 1, at + 4)
    if start ~= 0xAA then return end
    if not kind then return MORE, 2 end
    if kind >= 0xC0 and unit.framing ~= "usbcan-fixed" then return variable(data, at, edge, kind) end
    if kind ~= 0x55 then return end
    if not code then return MORE, 20 end
    if not codes.COMMANDS[code] or code == 1 and unit.framing == "usbcan-variable" then return end
    local counted = codes.COUNTED_COMMANDS[code]
    local length = counted and count and counted[1] + counted[2] * count or 20
    if at + length > #data then return MORE, length end
    local sum = 0
    for n = at + 3, at + length - 1 do sum = sum + byte(data, n) end
    if sum % 256 ~= byte(data, at + length) then return BAD, length, "check-code" end
    if code == 1 then return fixed(data, at) end
    return GOOD, length, {layer = codes.COMMAND_LAYERS[code] or "UsbCanCommand", code = code}
end

-- The converters' information byte, and the framings that have it

local INFORMATION = {}
for value = 0, 255 do
    local remote, fd, brs, dlc = value % 128 >= 64, value % 64 >= 32, value % 32 >= 16, value % 16
    INFORMATION[value] = {
        extended = value >= 128, remote = remote, fd = fd, brs = brs, size = codes.FD_LENGTHS[dlc],
        carried = remote and 0 or codes.FD_LENGTHS[dlc],
        cause = (fd and remote or brs and not fd) and "flags" or (dlc > 8 and not fd) and "dlc",
    }
end

local function informed(layer, info, id, data, body)
    local item = frame(layer, id, info.extended, info.remote, info.size, data, body)
    if info.fd then item.fd, item.brs = true, info.brs end
    return item
end

local ZEROS = {}
for count = 0, 64 do ZEROS[count] = ("\0"):rep(count) end

--- Why the whole record at `at` is impossible, or else nil and whether its padding is zero.
local function record(data, at, size)
    local info = INFORMATION[byte(data, at + 1)]
    local cause = info.fd and size == 13 and "flags" or info.cause
    if cause or big_endian(data, at + 1, 4) > MAX_ID[info.extended] then return cause or "id" end
    return nil, data:sub(at + 6 + info.carried, at + size) == ZEROS[size - 5 - info.carried]
end

local function clean(data, at, size)
    return at + size <= #data and select(2, record(data, at, size)) or false
end

local function followed(data, at, size, edge)
    return at + size == #data and edge ~= OPEN or clean(data, at + size, size)
end

local function standard(data, at, edge, in_step, unit)
    local size = unit.framing == "standard" and 13 or 69
    if at + size > #data then return (in_step or edge ~= FINAL) and MORE or nil, size end
    local cause, zeros = record(data, at, size)
    if cause or not (zeros or in_step) then return in_step and BAD or nil, size, cause end
    local info, confirmed = INFORMATION[byte(data, at + 1)], followed(data, at, size, edge)
    if not confirmed or info.extended and not in_step then
        if edge ~= FINAL and #data < at + 3 * size then return MORE, size end
        if not (in_step and zeros and clean(data, at + 2 * size, size)) then
            for inner = at + 1, at + size - 1 do
                if not (confirmed and byte(data, inner + 1) >= 128)
                    and clean(data, inner, size) and followed(data, inner, size, edge) then
                    return in_step and BAD or nil, size, "cut-short"
                end
            end
        end
    end
    local item = informed(size == 13 and "Standard" or "StandardFd", info, big_endian(data, at + 1, 4), data, at + 5)
    if not zeros then item.remark = codes.DIRTY_PADDING end
    return GOOD, size, item
end

--- A packet that only its end delimits, with `size` bytes of ID at `offset`.
local function packet(layer, data, at, edge, offset, size)
    local length = math.min(#data - at, codes.MAX_PACKET)
    if edge == OPEN and length < codes.MAX_PACKET then return MORE, length end
    if length < offset + size then return BAD, length, "cut-short" end
    local payload = data:sub(at + 1, at + offset) .. data:sub(at + offset + size + 1, at + length)
    return GOOD, length, {layer = layer, payload = payload, id = size > 0 and big_endian(data, at + offset, size) or nil}
end

local function transparent(data, at, edge, in_step, unit)
    local info = INFORMATION[byte(data, at + 1)]
    local extended = unit.with_info and info.extended or not unit.with_info and unit.extended
    local id_size = unit.with_id and (extended and 4 or 2) or 0
    if not unit.with_info then return packet("Transparent", data, at, edge, 0, id_size) end
    if info.cause then return in_step and BAD or nil, 1, info.cause end
    local length = 1 + id_size + info.carried
    if at + 1 + id_size > #data then return MORE, length end
    local id = unit.with_id and big_endian(data, at + 1, id_size) or (unit.can_id or 0) % (MAX_ID[extended] + 1)
    if id > MAX_ID[extended] then return in_step and BAD or nil, 1, "id" end
    if at + length > #data then return MORE, length end
    local item = informed("Transparent", info, id, data, at + 1 + id_size)
    if not unit.with_id then item.remark = codes.NO_ID end
    return GOOD, length, item
end

local function transparent_id(data, at, edge, _, unit)
    return packet("TransparentId", data, at, edge, unit.id_offset, unit.id_length)
end

local function header_tail(data, at, _, _, unit)
    local header, count = byte(data, at + 1, at + 2)
    if header ~= unit.header then return end
    local length = (count or 0) + 3
    if at + length > #data then return MORE, length end
    if byte(data, at + length) ~= unit.tail then return BAD, length, "end-byte" end
    return GOOD, length, {layer = "HeaderTail", payload = data:sub(at + 3, at + length - 1)}
end

-- Modbus RTU

local function crc(data, at, size, sum)
    for n = at + 1, at + size do
        sum = bit.bxor(floor(sum / 256), codes.MODBUS_CRC[bit.bxor(sum % 256, byte(data, n))])
    end
    return sum
end

local function message(data, at, length, remark)
    local pdu = data:sub(at + 2, at + length - 2)
    return GOOD, length, {layer = "ModbusRtu", address = byte(data, at + 1), pdu = pdu, remark = remark}
end

--- The lengths that the function code at `at + 1` allows: a request's first, where the two differ.
local function shaped_lengths(data, at)
    local lengths = {}
    for n, shape in ipairs(codes.MODBUS_SHAPES[byte(data, at + 2)] or {}) do
        lengths[n] = shape[1] + (shape[2] > 0 and byte(data, at + shape[2] + 1) or 0)
    end
    return lengths
end

local function by_shape(data, at, edge)
    local held = #data - at
    if held < 4 then return MORE, 4 end
    local lengths = shaped_lengths(data, at)
    table.sort(lengths)
    for n, length in ipairs(lengths) do
        if length > codes.MODBUS_MAX_FRAME then lengths[n] = nil break end
        if length > held then
            if edge ~= FINAL or n == 1 then return MORE, length end
            break
        end
        if crc(data, at, length, 0xFFFF) == 0 then
            -- A frame whose CRC ends in 00 also checks without that byte.
            local longer = lengths[n + 1] == length + 1 and length < codes.MODBUS_MAX_FRAME
            if longer and length == held and edge == OPEN then return MORE, length end
            return message(data, at, longer and byte(data, at + length + 1) == 0 and length + 1 or length)
        end
    end
    return lengths[1] and BAD, lengths[1], "check-code"
end

--- A frame of no known shape, unless a frame of a known one starts inside it.
local function by_crc(data, at, edge)
    local sum = 0xFFFF
    for length = 1, codes.MODBUS_MAX_FRAME do
        if at + length > #data then return edge == OPEN and MORE or nil, length end
        sum = crc(data, at + length - 1, 1, sum)
        if sum == 0 and length >= 4 then
            for inner = at + 1, at + length - 1 do
                local verdict = by_shape(data, inner, edge)
                if verdict == GOOD then return end
                if verdict == MORE and edge == OPEN then return MORE, length end
            end
            return message(data, at, length, codes.UNUSUAL_LENGTH)
        end
    end
end

local function modbus_rtu(data, at, edge, in_step)
    local verdict, length, detail = by_shape(data, at, edge)
    if verdict == GOOD or verdict == MORE and edge == OPEN then return verdict, length, detail end
    if not in_step then return verdict == MORE and edge ~= FINAL and MORE or nil, length end
    local other, other_length, item = by_crc(data, at, edge)
    if other then return other, other_length, item end
    return verdict, length, detail
end

-- AT text

local LINES = {
    {"blank", "^%s*$"}, {"request", "^AT$", "^AT%+([%w_]*)"}, {"ok", "^%+?OK$", "^%+?OK="},
    {"error", "^%+?ERR$", "^%+?ERROR$", "^%+?ERR[:=]", "^%+?ERROR[:=]"}, {"value", "^%+([%w_]+):"},
    {"identity", "^%d+%.%d+%.%d+%.%d+," .. ("%x"):rep(12) .. ","},
}
local AT_LAYERS = {request = "AtRequest", ok = "AtReply", error = "AtReply", value = "AtReply"}

local function line(text, kind, command)
    return {layer = AT_LAYERS[kind], kind = kind, text = text, command = command}
end

local function classify(text)
    for _, entry in ipairs(LINES) do
        for n = 2, #entry do
            local found, _, command = text:upper():find(entry[n])
            if found then return line(text, entry[1], command) end
        end
    end
    return line(text, "text")
end

local function at_text(data, at, edge, in_step)
    for word, kind in pairs({["+++"] = "escape", [codes.AT_KEYWORD] = "keyword"}) do
        if data:sub(at + 1, at + #word) == word then return GOOD, #word, line(word, kind) end
    end
    if data:find("^[aA][+A]", at + 1) or edge == FINAL and data:find("^[aA]$", at + 1) then
        return GOOD, 1, line(data:sub(at + 1, at + 1), "acknowledge")
    end
    local text = data:sub(at + 1, at + codes.AT_MAX_LINE):match("^[\t -~]*")
    if at + #text == #data then
        local item = text == "a" and line(text, "acknowledge") or classify(text)
        local whole = text == "a" or text == "+ok" or text == "+OK" or item.kind == "identity"
        return (edge == FINAL or edge == BOUNDARY and whole) and GOOD or MORE, #text, item
    end
    local ending = data:match("^\r\n?", at + #text + 1) or data:match("^\n", at + #text + 1)
    if ending == "\r" and at + #text + 1 == #data and edge == OPEN then return MORE, #text + 1 end
    if ending then return GOOD, #text + #ending, classify(text) end
    return #text == codes.AT_MAX_LINE and in_step and BAD or nil, 1, "too-long"
end

return {
    OPEN = OPEN, BOUNDARY = BOUNDARY, FINAL = FINAL, shaped_lengths = shaped_lengths,
    judges = {
        ["usbcan"] = usbcan, ["usbcan-variable"] = usbcan, ["usbcan-fixed"] = usbcan,
        ["standard"] = standard, ["standard-fd"] = standard,
        ["transparent"] = transparent, ["transparent-id"] = transparent_id,
        ["header-tail"] = header_tail, ["modbus-rtu"] = modbus_rtu, ["at"] = at_text,
    },
}
