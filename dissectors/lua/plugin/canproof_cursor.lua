-- The cursor that the generated layers walk a frame with. It adds their fields to the tree, or puts them in words.
local define_layers = require("canproof_layers")

local byte, format = string.byte, string.format

--- Makes the layers' protocols. Returns them by name, the layers by class name, `show` and `describe`.
return function()
    local add, add_le, range = TreeItem.add, TreeItem.add_le, Tvb.range
    -- The frame's `size` bytes are `raw`, and stand in the tvb `source` from `origin` on.
    local branch, source, origin, raw, size, at, words
    local declared = {}

    local function declare(kind, name, label, display, names, mask)
        local field = ProtoField[kind](name, label, display, names, mask)
        declared[field] = display and function(value)
            return names and names[value]
                or format(display == base.HEX and "%s 0x%X" or "%s %d", label:gsub("^%u%l", string.lower), value)
        end
        return field
    end

    local function left()
        return size - at
    end

    local function peek(count, little)
        if count == 1 then return byte(raw, at + 1) or 0 end
        local value = 0
        for n = 1, count do value = value * 256 + (byte(raw, little and at + count + 1 - n or at + n) or 0) end
        return value
    end

    local function put(field, count, little)
        local from = at
        if count <= 0 or from + count > size then return 0 end
        if branch then
            (little and add_le or add)(branch, field, range(source, origin + from, count))
        elseif declared[field] and from > 2 and from + count < size then  -- not start, code and check
            words[#words + 1] = declared[field](peek(count, little))
        end
        at = from + count
        return count
    end

    local function put_each(here, field, ...)
        add(branch, field, here)
        if ... then return put_each(here, ...) end
    end

    local function put_bits(count, ...)
        if branch and at + count <= size then put_each(range(source, origin + at, count), ...) end
        at = at + count
    end

    --- How many bytes the first fitting pattern matches. The patterns after an entry's first veto it.
    local function matched(entries)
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

    --- Adds to `item` the fields of `bytes`, which stand in `tvb` at `offset`.
    local function show(layer, unit, bytes, item, tvb, offset)
        branch, source, origin, raw, size, at = item, tvb, offset, bytes, #bytes, 0
        layer.show(unit)
    end

    --- The numbers of a command, for the Info column.
    local function describe(layer, unit, bytes)
        words = {}
        show(layer, unit, bytes)
        return table.concat(words, ", ")
    end

    local protocols, layers = define_layers(declare, put, put_bits, peek, left, matched)
    return protocols, layers, show, describe
end
