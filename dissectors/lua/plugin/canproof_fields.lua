-- What the generated layers need to declare their fields and to find them in a frame.
--
-- A layer's `show(raw, unit, add, add_le, range, item, tvb, origin)` walks the frame `raw`, which stands in `tvb` from
-- `origin` on, and calls `add(item, field, range(tvb, offset, length))` for each field, as Wireshark's API has it.
-- It returns how many bytes it has shown.
local define_layers = require("canproof_layers")

--- The number of `count` bytes at `at`.
local function peek(raw, at, count, little)
    local value = 0
    for n = 1, count do value = value * 256 + (raw:byte(little and at + count + 1 - n or at + n) or 0) end
    return value
end

--- How many bytes at `at` the first fitting pattern matches. The patterns after an entry's first veto it.
local function matched(raw, at, entries)
    local text = raw:lower()
    for _, entry in ipairs(entries) do
        local _, last = text:find(entry[1], at + 1)
        for n = 2, #entry do
            if text:find(entry[n], at + 1) then last = nil end
        end
        if last then return last - at end
    end
    return 0
end

--- Makes the layers' protocols. Returns them by name, the layers by class name, and `describe`.
return function()
    local numbers = {}

    local function declare(kind, name, label, display, names, mask)
        local field = ProtoField[kind](name, label, display, names, mask)
        numbers[field] = display and not mask and {label = label, hex = display == base.HEX, names = names}
        return field
    end

    --- The numbers of a command in words, but for its start, its code and its check.
    local function describe(layer, unit, raw)
        local words = {}
        local function adder(little)
            return function(_, field, at, count)
                local about = numbers[field]
                if not about or at <= 2 or at + count == #raw then return end
                local value = peek(raw, at, count, little)
                words[#words + 1] = about.names and about.names[value]
                    or (about.hex and "%s 0x%X" or "%s %d"):format(about.label:gsub("^%u%l", string.lower), value)
            end
        end
        layer.show(raw, unit, adder(false), adder(true), function(_, at, count) return at, count end, nil, nil, 0)
        return table.concat(words, ", ")
    end

    local protocols, layers = define_layers(declare, peek, matched)
    return protocols, layers, describe
end
