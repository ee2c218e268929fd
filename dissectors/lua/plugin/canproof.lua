-- Wireshark plugin for the CH340 USB-CAN adapter, the USR-CAN316 and the USR-CAN315.
-- Keep the canproof*.lua files in one folder. This one loads the others, and reads recordings.
if package.loaded.canproof_registered then return end  -- installed, and named on the command line too
package.loaded.canproof_registered = true

local codes = require("canproof_codes")
local framings = require("canproof_framings").named
local read_json = require("canproof_json")

local canproof = Proto("canproof", "CAN converter traffic")
local notes = Proto("canproof.note", "CAN converter recording note")
local note_fields = {
    event = ProtoField.string("canproof.note.event", "Event"),
    text = ProtoField.string("canproof.note.text", "Text"),
}
notes.fields = note_fields

local unit_of = require("canproof_settings")(canproof)
local hand = require("canproof_handoff")()
local show = require("canproof_tree")(canproof, hand)
local packets = require("canproof_packets")(show)
local carriers = require("canproof_carriers")(canproof.prefs, unit_of, show, packets, hand)
local dissect, segments = packets.dissect, show.protocols.modbus_segments.proto

local NO_PORT, SENT, RECEIVED = 0, 0, 1

--- The stretches of a recording from one settings note to the next, each with its streams, and the last of them.
local stretches, latest
--- By the number of a note, what the streams that it ends still held.
local flushed_at

function canproof.init()
    for _, part in ipairs({hand, show, packets, carriers}) do part.forget() end
    latest = {from = 0, streams = {}}
    stretches, flushed_at = {latest}, {}
end

local function stretch_of(number)
    local low, high = 1, #stretches
    while stretches[high].from > number do
        local middle = math.ceil((low + high) / 2)
        if stretches[middle].from > number then high = middle - 1 else low = middle end
    end
    return stretches[high]
end

--- A recording gives the number of each further host port as the packet's source port.
function canproof.dissector(tvb, pinfo, tree)
    local channel = pinfo.src_port
    local first_port = channel == 0 and latest.from > 0  -- spares a look at `pinfo`, each of which costs 2%
    if not first_port and pinfo.port_type ~= NO_PORT then return carriers.stream(tvb, pinfo, tree) end
    local number, direction = pinfo.number, pinfo.p2p_dir
    local stretch, key = latest.from <= number and latest or stretch_of(number), 3 * channel + direction
    local stream = stretch.streams[key]
    if not stream then
        stream = packets.stream(channel, unit_of(stretch.framing, stretch.settings, direction ~= SENT))
        stream.unit.unknown, stretch.streams[key] = stretch.unknown, stream
    end
    local columns = dissect(tvb, pinfo, tree, number, number, stream)
    if columns and direction == SENT then
        columns.src, columns.dst = "host", "unit"
    elseif columns and direction == RECEIVED then
        columns.src, columns.dst = "unit", "host"
    end
end

--- Takes the CAN frames of a recording while its unit is in Modbus mode.
local function claim_segment(tvb, pinfo, tree)
    if hand.frame or not stretch_of(pinfo.number).segments then return false end
    return carriers.segment(tvb, pinfo, tree, true) > 0
end

local claiming = false

--- Ends the streams at a note, and starts a stretch if it has settings. Returns what the streams still held.
local function apply(note, number)
    local flushed, keys = {}, {}
    for key in pairs(latest.streams) do keys[#keys + 1] = key end
    table.sort(keys)
    for n, key in ipairs(keys) do flushed[n] = packets.flush(latest.streams[key], number) end
    packets.flush_buses(flushed)
    if note.event == "end" then return flushed end
    latest = {
        from = number, streams = {}, unknown = note.unknown == true,
        framing = framings[note.framing] and note.framing,
        settings = type(note.settings) == "table" and note.settings or {},
        segments = codes.WITH_SEGMENTS[note.framing],
    }
    stretches[#stretches + 1] = latest
    if latest.segments and not claiming then  -- not sooner, as it costs time on every CAN frame
        segments:register_heuristic("can", claim_segment)
        claiming = true
    end
    return flushed
end

local function plain(text)
    return type(text) == "string" and text:gsub("[^ -~]", "?") or nil
end

function notes.dissector(tvb, pinfo, tree)
    local note, number = read_json(tvb:raw()) or {}, pinfo.number
    if not pinfo.visited and (note.event == "settings" or note.event == "end") then
        flushed_at[number] = apply(note, number)
    end
    local words = {}
    for _, key in ipairs({"event", "id", "verdict", "device", "framing", "side", "reason", "text"}) do
        words[#words + 1] = plain(note[key])
    end
    local view = show.open(tvb, pinfo, tree, pinfo.visited, {framing = "note"}, 0)
    local item = tree:add(notes, tvb(0, tvb:len()))
    if type(note.event) == "string" then item:add(note_fields.event, words[1]):set_generated() end
    item:add(note_fields.text, tvb(0, tvb:len()))
    local extra = (note.event == "registration" or note.event == "heartbeat") and plain(note.data) or ""
    if #extra % 2 == 0 and extra:find("^%x+$") then
        show.event(view, {extra = note.event, raw = Struct.fromhex(extra), offset = -1})
    else
        show.say(view, table.concat(words, " "))
    end
    if note.event == "problem" then
        show.event(view, {cause = plain(note.cause) or "?", detail = plain(note.detail) or ""})
    end
    for _, flushed in ipairs(flushed_at[number] or {}) do packets.show_flushed(view, flushed) end
    show.close(view, 0)
end

show.dissector = Dissector.get("canproof")
for name, protocol in pairs(show.protocols) do
    protocol.proto.dissector = protocol.proto == segments and carriers.segment
        or function(tvb, pinfo, tree) return carriers.stream(tvb, pinfo, tree, protocol.framing) end
    protocol.dissector = Dissector.get("canproof." .. name)
end
for _, table_name in ipairs({"tcp.port", "udp.port", "usb.device", "usb.product", "usb.protocol"}) do
    local selector = DissectorTable.get(table_name)
    selector:add_for_decode_as(canproof)
    for _, protocol in pairs(show.protocols) do
        if protocol.decode_as then selector:add_for_decode_as(protocol.proto) end
    end
end
DissectorTable.get("udp.port"):add(codes.AT_PORT, show.protocols.at.proto)
DissectorTable.get("can.subdissector"):add_for_decode_as(segments)
