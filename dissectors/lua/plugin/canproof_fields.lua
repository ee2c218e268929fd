-- What the generated layers need to declare their fields and to find them in a frame.
--
-- A layer's `show(raw, unit, add, add_le, range, item, tvb, origin)` walks the frame `raw`, which stands in `tvb` from
-- `origin` on, and calls `add(item, field, range(tvb, offset, length))` for each field, as Wireshark's API has it.
local define_layers = require("canproof_layers")
local values = require("canproof_values")

--- Makes the layers' protocols. Returns them by name, the layers by title, and `describe`.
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
        local function adder(read)
            return function(_, field, at, count)
                local about = numbers[field]
                if not about or at <= 2 or at + count == #raw then return end
                local value = read(raw:sub(at + 1, at + count))
                words[#words + 1] = about.names and about.names[value]
                    or (about.hex and "%s 0x%X" or "%s %d"):format(about.label:gsub("^%u%l", string.lower), value)
            end
        end
        local function range(_, at, count) return at, count end
        layer.show(raw, unit, adder(values.big_endian), adder(values.little_endian), range, nil, nil, 0)
        return table.concat(words, ", ")
    end

    local protocols, layers = define_layers(declare)
    return protocols, layers, describe
end
