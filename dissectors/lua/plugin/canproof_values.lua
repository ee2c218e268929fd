-- What the generated code calls in place of Python's built-in functions and of the event types in dissectors.
local codes = require("canproof_codes")

local M = {}
local byte, floor = string.byte, math.floor

--- Fills in the caller's `item`. Without one, makes one with room for what the reader and the scanner add.
--- A remote frame's `remote` is its DLC.
function M.frame(item, id, data, extended, remote, fd, brs)
    if not item then
        item = {id = id, data = data, extended = extended, remote = remote, layer = "", offset = 0, raw = ""}
        if fd then item.fd, item.brs = fd, brs end
        return item
    end
    item.id, item.data, item.extended, item.remote, item.fd, item.brs = id, data, extended, remote, fd, brs
    return item
end

function M.big_endian(text)
    local a, b, c, d, more = byte(text, 1, 5)
    if more then return M.big_endian(text:sub(1, -2)) * 256 + byte(text, -1) end
    return d and ((a * 256 + b) * 256 + c) * 256 + d or c and (a * 256 + b) * 256 + c or b and a * 256 + b or a or 0
end

function M.little_endian(text)
    local a, b, c, d, more = byte(text, 1, 5)
    if more then return M.big_endian(text:reverse()) end
    return (a or 0) + (b or 0) * 256 + (c or 0) * 65536 + (d or 0) * 16777216
end

function M.sum8(text)
    local sum = 0
    for at = 1, #text do sum = sum + byte(text, at) end
    return sum % 256
end

function M.modbus_crc(text, running)
    for at = 1, #text do
        running = bit.bxor(floor(running / 256), codes.MODBUS_CRC[bit.bxor(running % 256, byte(text, at)) + 1])
    end
    return running
end

--- How many bytes at `at` the first fitting pattern matches, and whether one did. Patterns after an entry's first
--- veto it.
function M.matched(raw, at, entries)
    local text = raw:lower()
    for _, entry in ipairs(entries) do
        local _, last = text:find(entry[1], at + 1)
        for n = 2, #entry do
            if text:find(entry[n], at + 1) then last = nil end
        end
        if last then return last - at, true end
    end
    return 0, false
end

--- What one AT line is.
function M.classify(text)
    for _, line in ipairs(codes.AT_LINES) do
        if select(2, M.matched(text, 0, line.patterns)) then
            local verb = line.has_verb and text:upper():match("%+([%w_]*)") or nil
            return {kind = line.kind, text = text, layer = line.layer, command = verb}
        end
    end
    return {kind = "text", text = text}
end

return M
