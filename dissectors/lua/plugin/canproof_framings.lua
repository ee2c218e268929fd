-- Says whether a frame starts at one position of a stream, as the `judge` methods in dissectors/streams do.
--
-- A judge takes (data, at, final, in_step, unit, item). `at` counts from 0; `data` ends with a packet, and if `final`
-- with the stream. `item` is a table to put a CAN frame in, or nil. It returns
--   "good", length, item  |  "bad", length, cause  |  "more", length  |  nothing: no frame starts here.
-- A remote frame's `remote` is its DLC. An item names the `layer` that shows it,
-- and has a frame's `id`, a `payload`, a `pdu` or a line's `kind`.
local codes = require("canproof_codes")

local byte, sub, floor = string.byte, string.sub, math.floor
local MAX_ID = codes.MAX_ID
local GOOD, BAD, MORE = "good", "bad", "more"

local function big_endian(data, at, size)
    local a, b, c, d = byte(data, at + 1, at + size)
    return d and ((a * 256 + b) * 256 + c) * 256 + d or c and (a * 256 + b) * 256 + c or b and a * 256 + b or a
end

--- Fills in the caller's `item`. Without one, makes one with room for the scanner's `offset` and `raw`.
local function frame(item, layer, id, extended, remote, size, data, body)
    data, remote = remote and "" or sub(data, body + 1, body + size), remote and size
    if not item then
        return {layer = layer, id = id, extended = extended, remote = remote, data = data, offset = 0, raw = ""}
    end
    item.layer, item.id, item.extended, item.remote, item.data = layer, id, extended, remote, data
    item.fd, item.remark = false, false
    return item
end

-- The USB-CAN adapter. Bytes are read many at a time, as calls are what costs time.

local function variable(data, at, final, kind, id, item)
    local extended, remote, dlc = kind % 64 >= 32, kind % 32 >= 16, kind % 16
    local body = at + (extended and 6 or 4)
    local length, remark = body + dlc + 1 - at, nil
    if dlc > 8 then return BAD, length, "dlc" end
    local last = byte(data, at + length)
    if last ~= 0x55 then
        local unpadded = remote and byte(data, body + 1) == 0x55
        if last and not unpadded then return BAD, length, "end-byte" end
        if not last and not (unpadded and (final or body + 1 == #data)) then return MORE, length end
        length, remark = body + 1 - at, codes.UNPADDED_REMOTE
    end
    if id > MAX_ID[extended] then return BAD, length, "id" end
    item = frame(item, "UsbCanVariable", id, extended, remote, dlc, data, body)
    if remark then item.remark = remark end
    return GOOD, length, item
end

local function fixed(data, at, item)
    local kind, format, a, b, c, d, dlc, e, f, g, h, i, j, k, l, reserved, check = byte(data, at + 4, at + 20)
    if not check then return MORE, 20 end
    if (1 + kind + format + a + b + c + d + dlc + e + f + g + h + i + j + k + l + reserved) % 256 ~= check then
        return BAD, 20, "check-code"
    end
    local id, extended = ((d * 256 + c) * 256 + b) * 256 + a, kind == 2
    if kind < 1 or kind > 2 or format < 1 or format > 2 then return BAD, 20, "flags" end
    if dlc > 8 then return BAD, 20, "dlc" end
    if id > MAX_ID[extended] then return BAD, 20, "id" end
    return GOOD, 20, frame(item, "UsbCanFixed", id, extended, format == 2, dlc, data, at + 10)
end

local function command(data, at, code, count)
    local counted, sum = codes.COUNTED_COMMANDS[code], 0
    local length = counted and count and counted[1] + counted[2] * count or 20
    if at + length > #data then return MORE, length end
    for n = at + 3, at + length - 1 do sum = sum + byte(data, n) end
    if sum % 256 ~= byte(data, at + length) then return BAD, length, "check-code" end
    return GOOD, length, {layer = codes.COMMAND_LAYERS[code] or "UsbCanCommand", code = code}
end

local function usbcan(data, at, final, _, unit, item)
    local start, kind, a, b, c, d = byte(data, at + 1, at + 6)
    if start ~= 0xAA then return end
    if not kind then return MORE, 2 end
    if kind >= 0xC0 and unit.framing ~= "usbcan-fixed" then
        local id = b and a + b * 256 + (kind >= 0xE0 and d and (c + d * 256) * 65536 or 0)
        return variable(data, at, final, kind, id, item)
    end
    if kind ~= 0x55 or a == 1 and unit.framing == "usbcan-variable" then return end
    if a == 1 then return fixed(data, at, item) end
    if not a then return MORE, 20 end
    if codes.COMMANDS[a] then return command(data, at, a, b) end
end

-- The converters' information byte, and the framings that have it

--- What each value says, worked out when it is first met.
local INFORMATION = setmetatable({}, {__index = function(known, value)
    local remote, size = value % 128 >= 64, codes.FD_LENGTHS[value % 16]
    known[value] = {extended = value >= 128, remote = remote, fd = value % 64 >= 32, brs = value % 32 >= 16,
                    size = size, carried = remote and 0 or size, cause = codes.INFORMATION_FAULTS[value % 128]}
    return known[value]
end})

local function informed(item, layer, info, id, data, body)
    item = frame(item, layer, id, info.extended, info.remote, info.size, data, body)
    if info.fd then item.fd, item.brs = true, info.brs end
    return item
end

local ZEROS = {}
for count = 0, 64 do ZEROS[count] = ("\0"):rep(count) end

--- Why the whole record at `at` is impossible, or else nil, whether its padding is zero, its information and ID.
local function record(data, at, size)
    local first, a, b, c, d = byte(data, at + 1, at + 5)
    local info, id = INFORMATION[first], ((a * 256 + b) * 256 + c) * 256 + d
    local cause, padding = info.fd and size == 13 and "flags" or info.cause, size - 5 - info.carried
    if cause or id > MAX_ID[info.extended] then return cause or "id" end
    return nil, padding == 0 or sub(data, at + size - padding + 1, at + size) == ZEROS[padding], info, id
end

local function clean(data, at, size)
    return at + size <= #data and select(2, record(data, at, size)) or false
end

local function followed(data, at, size)
    return at + size == #data or clean(data, at + size, size)
end

local function standard(data, at, final, in_step, unit, item)
    local size = unit.framing == "standard" and 13 or 69
    if at + size > #data then return (in_step or not final) and MORE or nil, size end
    local cause, zeros, info, id = record(data, at, size)
    if cause or not (zeros or in_step) then return in_step and BAD or nil, size, cause end
    local confirmed = followed(data, at, size)
    if not confirmed or info.extended and not in_step then
        if not final and #data < at + 3 * size then return MORE, size end
        if not (in_step and zeros and clean(data, at + 2 * size, size)) then
            for inner = at + 1, at + size - 1 do
                if not (confirmed and byte(data, inner + 1) >= 128)
                    and clean(data, inner, size) and followed(data, inner, size) then
                    return in_step and BAD or nil, size, "cut-short"
                end
            end
        end
    end
    item = informed(item, size == 13 and "Standard" or "StandardFd", info, id, data, at + 5)
    if not zeros then item.remark = codes.DIRTY_PADDING end
    return GOOD, size, item
end

--- A packet that only its end delimits, with `size` bytes of ID at `offset`.
local function packet(layer, data, at, offset, size)
    local length = math.min(#data - at, codes.MAX_PACKET)
    if length < offset + size then return BAD, length, "cut-short" end
    local payload = data:sub(at + 1, at + offset) .. data:sub(at + offset + size + 1, at + length)
    local id = size > 0 and big_endian(data, at + offset, size) or nil
    return GOOD, length, {layer = layer, payload = payload, id = id}
end

local function transparent(data, at, _, in_step, unit, item)
    local info = INFORMATION[byte(data, at + 1)]
    local extended = unit.with_info and info.extended or not unit.with_info and unit.extended
    local id_size = unit.with_id and (extended and 4 or 2) or 0
    if not unit.with_info then return packet("Transparent", data, at, 0, id_size) end
    if info.cause then return in_step and BAD or nil, 1, info.cause end
    local length = 1 + id_size + info.carried
    if at + 1 + id_size > #data then return MORE, length end
    local id = unit.with_id and big_endian(data, at + 1, id_size) or unit.can_id % (MAX_ID[extended] + 1)
    if id > MAX_ID[extended] then return in_step and BAD or nil, 1, "id" end
    if at + length > #data then return MORE, length end
    item = informed(item, "Transparent", info, id, data, at + 1 + id_size)
    if not unit.with_id then item.remark = codes.NO_ID end
    return GOOD, length, item
end

local function transparent_id(data, at, _, _, unit)
    return packet("TransparentId", data, at, unit.id_offset, unit.id_length)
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

local function crc(data, at, size, running)
    for n = at + 1, at + size do
        running = bit.bxor(floor(running / 256), codes.MODBUS_CRC[bit.bxor(running % 256, byte(data, n)) + 1])
    end
    return running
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

local function by_shape(data, at, final)
    local held = #data - at
    if held < 4 then return MORE, 4 end
    local lengths = shaped_lengths(data, at)
    table.sort(lengths)
    for n, length in ipairs(lengths) do
        if length > codes.MODBUS_MAX_FRAME then lengths[n] = nil break end
        if length > held then
            if not final or n == 1 then return MORE, length end
            break
        end
        if crc(data, at, length, 0xFFFF) == 0 then
            -- A frame whose CRC ends in 00 also checks without that byte.
            local longer = lengths[n + 1] == length + 1 and length < codes.MODBUS_MAX_FRAME
            return message(data, at, longer and byte(data, at + length + 1) == 0 and length + 1 or length)
        end
    end
    return lengths[1] and BAD, lengths[1], "check-code"
end

--- A frame of no known shape, unless a frame of a known one starts inside it.
local function by_crc(data, at, final)
    local running = 0xFFFF
    for length = 1, math.min(codes.MODBUS_MAX_FRAME, #data - at) do
        running = crc(data, at + length - 1, 1, running)
        if running == 0 and length >= 4 then
            for inner = at + 1, at + length - 1 do
                if by_shape(data, inner, final) == GOOD then return end
            end
            return message(data, at, length, codes.UNUSUAL_LENGTH)
        end
    end
end

local function modbus_rtu(data, at, final, in_step)
    local verdict, length, detail = by_shape(data, at, final)
    if verdict == GOOD then return verdict, length, detail end
    if not in_step then return verdict == MORE and not final and MORE or nil, length end
    local other, other_length, item = by_crc(data, at, final)
    if other then return other, other_length, item end
    return verdict, length, detail
end

--- `canproof convert` keeps the messages of a Modbus TCP capture as they were.
local function modbus_tcp(data, at, final, in_step)
    local count, address, code = byte(data, at + 6, at + 8)
    if data:sub(at + 3, at + 5):find("[^\0]") then return end
    if not code then return (in_step or not final) and MORE or nil, 8 end
    if count < 2 or count > codes.MODBUS_MAX_PDU + 1 or code % 128 == 0 then return end
    if at + 6 + count > #data then return MORE, 6 + count end
    return GOOD, 6 + count, {address = address, pdu = data:sub(at + 8, at + 6 + count)}
end

-- AT text

local LINES = {
    {"blank", "^%s*$"}, {"request", "^AT$", "^AT%+([%w_]*)"}, {"ok", "^%+?OK$", "^%+?OK="},
    {"error", "^%+?ERR$", "^%+?ERROR$", "^%+?ERR[:=]", "^%+?ERROR[:=]"}, {"value", "^%+([%w_]+):"},
    {"identity", "^%d+%.%d+%.%d+%.%d+," .. ("%x"):rep(12) .. ","},
}
local AT_LAYERS = {request = "AtRequest", ok = "AtReply", error = "AtReply", value = "AtReply"}

local function line(text, kind, verb)
    return {layer = AT_LAYERS[kind], kind = kind, text = text, command = verb}
end

local function classify(text)
    for _, entry in ipairs(LINES) do
        for n = 2, #entry do
            local found, _, verb = text:upper():find(entry[n])
            if found then return line(text, entry[1], verb) end
        end
    end
    return line(text, "text")
end

local function at_text(data, at, final, in_step)
    for word, kind in pairs({["+++"] = "escape", [codes.AT_KEYWORD] = "keyword"}) do
        if data:sub(at + 1, at + #word) == word then return GOOD, #word, line(word, kind) end
    end
    if data:find("^[aA][+A]", at + 1) or final and data:find("^[aA]$", at + 1) then
        return GOOD, 1, line(data:sub(at + 1, at + 1), "acknowledge")
    end
    local text = data:sub(at + 1, at + codes.AT_MAX_LINE):match("^[\t -~]*")
    if at + #text == #data then
        local item = text == "a" and line(text, "acknowledge") or classify(text)
        local whole = text == "a" or text == "+ok" or text == "+OK" or item.kind == "identity"
        return (final or whole) and GOOD or MORE, #text, item
    end
    local ending = data:match("^\r\n?", at + #text + 1) or data:match("^\n", at + #text + 1)
    if ending then return GOOD, #text + #ending, classify(text) end
    return #text == codes.AT_MAX_LINE and in_step and BAD or nil, 1, "too-long"
end

return {
    big_endian = big_endian,
    shaped_lengths = shaped_lengths,
    judges = {
        ["usbcan"] = usbcan, ["usbcan-variable"] = usbcan, ["usbcan-fixed"] = usbcan,
        ["standard"] = standard, ["standard-fd"] = standard,
        ["transparent"] = transparent, ["transparent-id"] = transparent_id,
        ["header-tail"] = header_tail, ["modbus-rtu"] = modbus_rtu, ["modbus-tcp"] = modbus_tcp, ["at"] = at_text,
    },
}
