-- Wireshark plugin for the CH340 USB-CAN adapter, the USR-CAN316 and the USR-CAN315.
-- Keep the canproof*.lua files in one folder; this one loads the others.
--
-- The first pass gives each packet the state of its stream and remembers that. Every later visit decodes the
-- packet again from that state, so the order in which packets are clicked changes nothing.
if package.loaded.canproof_registered then return end  -- installed, and named on the command line too
package.loaded.canproof_registered = true

local codes = require("canproof_codes")
local framings = require("canproof_framings")
local headers = require("canproof_headers")
local read_json = require("canproof_json")
local streams = require("canproof_streams")

local canproof = Proto("canproof", "CAN converter traffic")
local notes = Proto("canproof.note", "CAN converter recording note")
local show = require("canproof_tree")(canproof)
local note_fields = {
    event = ProtoField.string("canproof.note.event", "Event"),
    text = ProtoField.string("canproof.note.text", "Text"),
}
notes.fields = note_fields

local NO_PORT, TCP, UDP, SENT, RECEIVED = 0, 2, 3, 0, 1
--- How many bytes of no known framing are kept, to be decoded once it is found.
local DETECTION_LIMIT = 512
--- A TCP segment further off than this starts a new connection between the same ports.
local MAX_WINDOW = 0x100000
local raw, reported_len, type = Tvb.raw, Tvb.reported_len, type  -- locals are faster

-- Settings

local choices = {{0, "auto", 0}}
for n, name in ipairs(codes.FRAMINGS) do choices[n + 1] = {n, name, n} end
local prefs = canproof.prefs
prefs.framing = Pref.enum("Framing", 0, "For Decode As CANPROOF, and recordings that name none", choices, false)
prefs.header = Pref.string("Header byte", "0xAA", "Header/tail mode: the first byte of a packet")
prefs.tail = Pref.string("Tail byte", "0xFF", "Header/tail mode: the last byte of a packet")
prefs.id_offset = Pref.uint("ID offset", 0, "Transparent with ID: where the ID starts, 0 to 7")
prefs.id_length = Pref.uint("ID length", 2, "Transparent with ID: bytes of ID, 1 to 4")
prefs.with_info = Pref.bool("Unit sends frame information", false, "Transparent mode")
prefs.with_id = Pref.bool("Unit sends the ID", false, "Transparent mode")
prefs.can_id = Pref.string("Unit's CAN ID", "0x001", "The ID of frames whose ID is not in the stream")
prefs.extended = Pref.bool("Unit sends extended frames", false, "The frame type that the unit is set to")
prefs.fd = Pref.bool("Unit is set to CAN FD", false, "Decides how long data is cut into frames")
prefs.unit_is_client = Pref.bool("Unit is the client", false, "The port given to Decode As is the host's")

local NUMBERS = {header = {0, 255, 0xAA}, tail = {0, 255, 0xFF}, id_offset = {0, 7, 0}, id_length = {1, 4, 2},
                 can_id = {0, codes.MAX_ID[true], 1}}

local function number_setting(settings, name)
    local limits, value = NUMBERS[name], tonumber(settings[name] or "")
    return value and value % 1 == 0 and value >= limits[1] and value <= limits[2] and math.floor(value) or nil
end

function canproof.prefs_changed()
    for name, limits in pairs(NUMBERS) do
        if not number_setting(prefs, name) then
            report_failure(("canproof.%s must be a number from %d to %d (0x for hex), so it is ignored")
                :format(name, limits[1], limits[2]))
        end
    end
end

--- The settings that shape one direction.
local function unit_of(framing, settings, from_unit)
    local unit = {framing = framing, extended = settings.extended == true,
                  fd = settings.fd == true, brs = settings ~= prefs and settings.brs == true,
                  with_info = from_unit and settings.with_info == true,
                  with_id = from_unit and settings.with_id == true}
    for name, limits in pairs(NUMBERS) do unit[name] = number_setting(settings, name) or limits[3] end
    return unit
end

-- What the first pass learns. A slot is a packet's number, with a suffix if it comes here more than once.

local state_at, extra_at, decoded_in, open_streams, dialogues, buses
--- The stretches of a recording from one settings note to the next, each with its streams.
local stretches
--- How many of this packet's own CAN frames have been taken as Modbus segments.
local handed_count = 0

function canproof.init()
    show.forget()
    state_at, extra_at, decoded_in, open_streams, dialogues, buses = {}, {}, {}, {}, {}, {}
    stretches = {{from = 0, framing = codes.FRAMINGS[prefs.framing], settings = prefs, streams = {}}}
end

local function stretch_of(number)
    local low, high = 1, #stretches
    while stretches[high].from > number do
        local middle = math.ceil((low + high) / 2)
        if stretches[middle].from > number then high = middle - 1 else low = middle end
    end
    return stretches[high]
end

local function slot_of(number, call)
    return call == 1 and number or number .. ":" .. call
end

--- What Modbus pairing remembers of one line, connection or bus.
local function dialogue_of(name)
    if not dialogues[name] then
        dialogues.count = (dialogues.count or 0) + 1
        dialogues[name] = {dialogue = dialogues.count}
    end
    return dialogues[name]
end

local function new_stream(dialogue, unit)
    return {unit = unit, state = 0, asked = dialogue_of(dialogue)}
end

--- Links earlier packets to this one and pairs Modbus messages. Returns whether there are messages, and faults.
local function learn(events, number, asked)
    local messages, faults = false, false
    for n = 1, #events do
        local event = events[n]
        if event.packets then
            for _, earlier in ipairs(event.packets) do
                if earlier ~= number then decoded_in[earlier] = number end
            end
        end
        if event.cause then
            faults = true
        elseif event.pdu then
            messages, event.role = true, streams.pair(asked, event.address, event.pdu)
        end
    end
    return messages, faults
end

--- Ends a stream for now. Returns what it still held, with the settings to show that by.
local function flush(stream, number)
    local events
    events, stream.state = streams.scan(stream.unit, stream.state, "", true)
    stream.last = nil
    learn(events, number, stream.asked)
    return {unit = stream.unit, events = events}
end

local function show_flushed(view, flushed)
    local unit, start = view.unit, view.start
    view.unit, view.start = flushed.unit, math.huge
    show.events(view, flushed.events)
    view.unit, view.start = unit, start
end

--- Whether all packets have been seen, so that what a stream still holds will never be completed.
local function ended(pinfo)
    return pinfo.visited and not (gui_enabled() and math.abs(os.time() - pinfo.abs_ts) < 5)
end

local function detect(stream, number, chunk)
    local held = type(stream.state) == "table" and stream.state.held or ""
    if #held > DETECTION_LIMIT then held, stream.state = "", streams.position(stream.state) end
    local framing = streams.detect(stream.unit, held .. chunk)
    if framing then
        stream.undetected, stream.detected_in = stream.unit, number
        stream.unit = setmetatable({framing = framing}, {__index = stream.unit})
    end
end

local function advance(stream, slot, number, chunk, ending)
    if not stream.unit.framing then detect(stream, number, chunk) end
    local state = stream.state
    local events, after = streams.scan(stream.unit, state, chunk, ending, number)
    local messages, faults = learn(events, number, stream.asked)
    -- Whole frames read the same from any state between frames, so most packets need no memory.
    if faults or type(state) == "table" or type(after) == "table" then state_at[slot] = state end
    if messages then
        extra_at[slot] = extra_at[slot] or {}
        extra_at[slot].events = events
    end
    stream.state, stream.last = after, slot
    return events, after, state
end

local function revisit(stream, unit, slot, number, chunk, ending)
    local events, after = streams.scan(unit, state_at[slot] or 0, chunk, ending, number)
    local known = extra_at[slot] and extra_at[slot].events or {}
    for n, event in ipairs(events) do
        if event.pdu and known[n] then
            event.role = known[n].role
        elseif event.pdu then  -- only the end of the capture set it free
            event.role = streams.pair(setmetatable({}, {__index = stream.asked}), event.address, event.pdu)
        end
    end
    return events, after, state_at[slot] or 0
end

local host_view, segment_view = {}, {}

--- Decodes one packet of a stream, after what a gap before it has `cut_off`.
local function dissect(tvb, pinfo, tree, slot, number, stream, cut_off)
    local chunk, visited, view = raw(tvb), pinfo.visited, host_view
    local size, state = #chunk, stream.state
    local lone = not (visited or cut_off) and type(state) == "number" and streams.lone_frame(stream.unit, chunk)
    if lone then
        stream.state, stream.last = state + size, slot
        show.open(view, tvb, pinfo, tree, false, stream.unit, 0, size, 0)
        show.event(view, lone)
        return show.close(view, 0)
    end
    local ending = size < reported_len(tvb)  -- the capture left the rest of the packet out
    local events, after, before, unit
    if not visited then
        events, after, before = advance(stream, slot, number, chunk, ending)
        unit = stream.unit
    else
        unit = number < (stream.detected_in or 0) and stream.undetected or stream.unit
        ending = ending or stream.last == slot and unit.framing and ended(pinfo)
        events, after, before = revisit(stream, unit, slot, number, chunk, ending)
    end
    local pending = type(after) == "table" and math.min(#after.held, size) or 0
    show.open(view, tvb, pinfo, tree, visited, unit, streams.position(before), size, pending, decoded_in[number])
    if cut_off then show_flushed(view, cut_off) end
    if not unit.framing then show.say(view, Struct.tohex(chunk) .. " [framing not known]") end
    show.events(view, events)
    show.close(view, unit.framing and pending or 0)
end

-- Transports

--- Follows TCP's sequence numbers. Returns what a gap before this segment cut off, or how much is repeated.
local function follow_tcp(stream, seq, size, number)
    local ahead = seq and stream.due and (seq - stream.due + 0x80000000) % 0x100000000 - 0x80000000 or 0
    local repeats = ahead < 0 and ahead > -MAX_WINDOW
    if not repeats or ahead + size > 0 then stream.due = (seq or stream.due) and (seq or stream.due) + size end
    if repeats or ahead == 0 then return repeats and {repeated = -ahead} or nil end
    local cut_off = flush(stream, number)
    if ahead > 0 and ahead < MAX_WINDOW then
        table.insert(cut_off.events, {cause = "gap", detail = "missing from the capture", length = ahead})
    end
    return {cut_off = cut_off}
end

--- The stream that a packet of TCP, UDP or USB belongs to. `port` is the one given to Decode As.
local function transport_stream(pinfo, port, framing)
    local from, to = tostring(pinfo.src) .. " " .. pinfo.src_port, tostring(pinfo.dst) .. " " .. pinfo.dst_port
    local key = from .. ">" .. to .. " " .. pinfo.port_type
    if open_streams[key] then return open_streams[key] end
    local from_unit, dialogue = (pinfo.src_port == port) ~= prefs.unit_is_client, from < to and from .. to or to .. from
    if key:find("host ") then from_unit, dialogue = to:find("^host ") ~= nil, key:match("%d+%.%d+") or key end
    open_streams[key] = new_stream(dialogue, unit_of(framing or codes.FRAMINGS[prefs.framing], prefs, from_unit))
    return open_streams[key]
end

local function dissect_transport(tvb, pinfo, tree, framing)
    if pinfo.in_error_pkt or tvb:len() == 0 then return 0 end
    local port, kind = pinfo.match_uint, pinfo.port_type
    show.later(function(packet, call)
        if kind ~= TCP and kind ~= UDP and not headers.usb_bulk(packet, tvb) then return end
        local slot, number = slot_of(pinfo.number, call), pinfo.number
        local stream = transport_stream(pinfo, port, framing)
        if kind == TCP and not pinfo.visited then
            extra_at[slot] = follow_tcp(stream, headers.tcp_seq(packet, tvb, pinfo), tvb:reported_len(), number)
        end
        local extra = extra_at[slot] or {}
        local repeated = extra.repeated or 0
        if repeated >= tvb:len() then return end
        handed_count = call == 1 and 0 or handed_count
        dissect(repeated > 0 and tvb(repeated):tvb() or tvb, pinfo, tree, slot, number, stream, extra.cut_off)
    end)
end

function canproof.dissector(tvb, pinfo, tree)
    if pinfo.port_type ~= NO_PORT then return dissect_transport(tvb, pinfo, tree) end
    local number, direction = pinfo.number, pinfo.p2p_dir
    local stretch = stretches[#stretches]
    if stretch.from > number then stretch = stretch_of(number) end
    local stream = stretch.streams[direction]
    if not stream then
        stream = new_stream("host", unit_of(stretch.framing, stretch.settings, direction ~= SENT))
        stream.unit.unknown = stretch.unknown
        stretch.streams[direction] = stream
    end
    handed_count = 0
    dissect(tvb, pinfo, tree, number, number, stream)
    local columns = host_view.columns
    if columns and (direction == SENT or direction == RECEIVED) then
        columns.src, columns.dst = direction == SENT and "host" or "unit", direction == SENT and "unit" or "host"
    end
end

show.dissector = Dissector.get("canproof")

local SEGMENTS = {framing = "modbus-segments"}

local function show_segment(tvb, pinfo, tree, call, id, frame)
    if frame.remote then return end
    local number, extended, data, direction = pinfo.number, frame.extended, tvb:raw(), pinfo.p2p_dir
    buses[direction] = buses[direction] or streams.reassembler()
    local bus = buses[direction]
    local slot = "can " .. slot_of(number, call)
    if not pinfo.visited then
        local events, group = streams.segment(bus, id, extended, data, number)
        learn(events, number, dialogue_of("can"))
        extra_at[slot] = {events = events, group = group, age = bus.age}
    end
    local view, known = segment_view, extra_at[slot] or {events = {}}
    show.open(view, tvb, pinfo, tree, pinfo.visited, SEGMENTS, 0, #data, 0, decoded_in[number])
    if data ~= "" then show.segment(view, data, not show.handed and id, extended) end
    show.events(view, known.events)
    local group = known.group
    if group and group.age == known.age and bus.groups[group.key] == group and ended(pinfo) then
        show.events(view, {streams.unfinished(group)})
    end
    show.close(view, 0)
end

local function dissect_segment(tvb, pinfo, tree)
    if show.handed then
        handed_count = handed_count + 1
        show_segment(tvb, pinfo, tree, handed_count, show.handed_id, show.handed)
    else
        show.later(function(packet, call) show_segment(tvb, pinfo, tree, call, headers.can(packet, tvb)) end)
    end
    return math.max(tvb:len(), 1)
end

for name, protocol in pairs(show.protocols) do
    local framing = name == "command" and "usbcan" or name:gsub("_", "-")
    protocol.proto.dissector = framing == SEGMENTS.framing and dissect_segment
        or function(tvb, pinfo, tree) return dissect_transport(tvb, pinfo, tree, framing) end
    protocol.dissector = Dissector.get("canproof." .. name)
end

for _, table_name in ipairs({"tcp.port", "udp.port", "usb.device", "usb.product", "usb.protocol"}) do
    local selector = DissectorTable.get(table_name)
    selector:add_for_decode_as(canproof)
    for name, protocol in pairs(show.protocols) do
        if name ~= "command" and name ~= "modbus_segments" then selector:add_for_decode_as(protocol.proto) end
    end
end
DissectorTable.get("udp.port"):add(codes.AT_PORT, show.protocols.at.proto)
DissectorTable.get("can.subdissector"):add_for_decode_as(show.protocols.modbus_segments.proto)

-- Recordings

--- Takes the CAN frames of a recording while its unit is in Modbus mode.
local function claim_segment(tvb, pinfo, tree)
    return not show.handed and stretch_of(pinfo.number).segments and dissect_segment(tvb, pinfo, tree) > 0 or false
end

local claiming = false

local function apply(note, number)
    local flushed, open = {}, stretches[#stretches].streams
    for direction = -1, 1 do
        if open[direction] then flushed[#flushed + 1] = flush(open[direction], number) end
    end
    for direction = -1, 1 do
        if buses[direction] then flushed[#flushed + 1] = {unit = SEGMENTS, events = streams.flush(buses[direction])} end
    end
    if note.event == "end" then return flushed end
    local settings = type(note.settings) == "table" and note.settings or {}
    stretches[#stretches + 1] = {
        from = number, streams = {}, unknown = note.unknown == true,
        framing = framings.judges[note.framing] and note.framing or codes.FRAMINGS[prefs.framing], settings = settings,
        segments = note.framing == SEGMENTS.framing or note.framing == "modbus-rtu",
    }
    if stretches[#stretches].segments and not claiming then  -- not sooner, as it costs time on every CAN frame
        show.protocols.modbus_segments.proto:register_heuristic("can", claim_segment)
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
        extra_at[number] = apply(note, number)
    end
    local words = {}
    for _, key in ipairs({"event", "id", "verdict", "device", "framing"}) do
        words[#words + 1] = plain(note[key])
    end
    local view = host_view
    show.open(view, tvb, pinfo, tree, pinfo.visited, {framing = "note"}, 0, tvb:len(), 0)
    local item = tree:add(notes, tvb(0, tvb:len()))
    if type(note.event) == "string" then item:add(note_fields.event, words[1]):set_generated() end
    item:add(note_fields.text, tvb(0, tvb:len()))
    show.say(view, table.concat(words, " "))
    if note.event == "problem" then
        show.event(view, {cause = plain(note.cause) or "?", detail = plain(note.detail) or ""})
    end
    for _, flushed in ipairs(extra_at[number] or {}) do show_flushed(view, flushed) end
    show.close(view, 0)
end
