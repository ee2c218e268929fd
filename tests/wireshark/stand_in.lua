-- Just enough of Wireshark's Lua API to run the plugin under a plain interpreter, so that it is tested on
-- the Lua of newer Wiresharks too. It reads a recording's packets and prints the tree of a second pass.
--   lua stand_in.lua PLUGIN_FOLDER < lines of: INTERFACE DIRECTION HEX
-- luacheck: globals bit Proto ProtoField ProtoExpert Pref Dissector DissectorTable TreeItem Tvb ByteArray Struct
-- luacheck: globals UInt64 base expert wtap_encaps gui_enabled register_postdissector
package.path = arg[1] .. "/?.lua"

local function anything(value)
    return setmetatable({}, {__index = function(_, key) return value or key end})
end

local function integer(value)
    return ("%d"):format(value)
end

bit = {}
function bit.bxor(a, b)
    local result, weight = 0, 1
    while a > 0 or b > 0 do
        result, weight = result + (a + b) % 2 * weight, weight * 2
        a, b = math.floor(a / 2), math.floor(b / 2)
    end
    return result
end

Struct = {tohex = function(text) return (text:gsub(".", function(c) return ("%02X"):format(c:byte()) end)) end}
function Struct.fromhex(text)
    return (text:gsub("..", function(pair) return string.char(tonumber(pair, 16)) end))
end
UInt64 = {new = function(low, high) return low + high * 2 ^ 32 end}
base, expert, wtap_encaps = anything(), {group = anything(), severity = anything()}, anything()
function gui_enabled() return false end

Tvb = {}
Tvb.__index = Tvb
local function tvb_of(bytes, start) return setmetatable({bytes = bytes, start = start or 0}, Tvb) end
function Tvb:range(at, size)
    assert(at >= 0 and size >= 0 and at + size <= #self.bytes, "range out of bounds")
    return tvb_of(self.bytes:sub(at + 1, at + size), self.start + at)
end
function Tvb:raw(at, size) return at and self:range(at, size).bytes or self.bytes end
function Tvb:len() return #self.bytes end
function Tvb:tvb() return self end
function Tvb:offset() return self.start end
function Tvb:uint() return tonumber(Struct.tohex(self.bytes), 16) end
Tvb.reported_len, Tvb.__call = Tvb.len, Tvb.range
ByteArray = {new = function(bytes) return tvb_of(bytes) end, tvb = Tvb.tvb}

local lines
local function show(name, value, raw)
    lines[#lines + 1] = table.concat({name, value or "", raw and Struct.tohex(raw) or ""}, "\t")
end

TreeItem = {}
TreeItem.__index = TreeItem
function TreeItem:add(field, range, value)
    if type(range) ~= "table" then range, value = nil, range end
    if field.is_proto then
        show("protocol", field.name)
    elseif field.kind == "bytes" or field.kind == "string" then
        show(field.name, value or "text", range and range.bytes)
    else
        local number, mask = value or range:uint(), field.mask
        while mask and mask % 2 == 0 do number, mask = math.floor(number / 2), math.floor(mask / 2) end
        show(field.name, integer(mask and number % (mask + 1) or number))
    end
    return self
end
function TreeItem:add_le(field, range) return self:add(field, tvb_of(range.bytes:reverse())) end
function TreeItem.add_tvb_expert_info(_, name, _, text)
    show(name)
    show("_ws.expert.message", text)
end
function TreeItem:append_text() return self end
function TreeItem.referenced() return true end
TreeItem.set_generated = TreeItem.append_text

ProtoField = setmetatable({}, {__index = function(_, kind)
    return function(name, _, _, _, mask) return {kind = kind, name = name, mask = mask} end
end})
ProtoExpert = {new = function(name) return name end}
Pref = anything(function(_, default) return default end)

local protos, heuristic, postdissector = {}, nil, nil
function Proto(name)
    protos[name] = {name = name, is_proto = true, prefs = {}, register_heuristic = function(_, _, f) heuristic = f end}
    return protos[name]
end
function register_postdissector(proto) postdissector = proto end

protos.can = {dissector = function(tvb, pinfo, tree)
    local word, length, flags = tvb(0, 4):uint(), tvb.bytes:byte(5, 6)
    local flag = function(value, weight) return integer(math.floor(value / weight) % 2) end
    show("protocol", flags >= 4 and "canfd" or "can")
    show("can.id", integer(word % 0x20000000))
    show("can.len", integer(length))
    show("can.flags.xtd", flag(word, 0x80000000))
    show("can.flags.rtr", flag(word, 0x40000000))
    show("canfd.flags.brs", flag(flags, 1))
    pinfo.cols.protocol = "CAN"
    if heuristic then heuristic(tvb(8, length), pinfo, tree) end
end}
protos.mbudp = {dissector = function(tvb)
    if tvb:len() == 8 and tvb.bytes:byte(8) >= 128 then return end
    show("protocol", "mbudp")
    show("mbtcp.len", integer(tvb(4, 2):uint()))
    show("mbtcp.unit_id", integer(tvb.bytes:byte(7)))
    show("protocol", "modbus")
    show("modbus.func_code", integer(tvb.bytes:byte(8) % 128))
end}
Dissector = {get = function(name) return protos[name] end, call = function(proto, ...) return proto.dissector(...) end}
DissectorTable = {get = function() return anything(function() return protos.can end) end}

require("canproof")
protos.canproof.init()
local packets = {}
for line in io.lines() do packets[#packets + 1] = {line:match("(%S+) (%S+) (%x*)")} end
for _, visited in ipairs({false, true}) do
    for number, packet in ipairs(packets) do
        local tvb = tvb_of(Struct.fromhex(packet[3]))
        local pinfo = {number = number, visited = visited, p2p_dir = tonumber(packet[2]), port_type = 0, src_port = 0,
                       cols = {}}
        lines = {}
        protos[({host = "canproof", can = "can", notes = "canproof.note"})[packet[1]]].dissector(tvb, pinfo, TreeItem)
        if postdissector then postdissector.dissector(tvb, pinfo, TreeItem) end
        if visited then print("packet\t" .. (pinfo.cols.info or ""):gsub("\t", " ") .. "\t\n" .. table.concat(lines, "\n")) end
    end
end
