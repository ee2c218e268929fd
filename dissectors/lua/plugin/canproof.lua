-- Wireshark plugin for the CH340 USB-CAN adapter, the USR-CAN316 and the USR-CAN315.
-- Keep the canproof*.lua files in one folder; this one loads the others.
--
-- The first pass gives each packet the state of its stream and remembers that. Every later visit decodes the
-- packet again from that state, so the order in which packets are clicked changes nothing.
if package.loaded.canproof_registered then return end  -- installed, and named on the command line too
package.loaded.canproof_registered = true

local codes = require("canproof_codes")
local framings = require("canproof_framings")
local read_json = require("canproof_json")
local streams = require("canproof_streams")

local canproof = Proto("canproof", "CAN converter host port")
local notes = Proto("canproof.note", "CAN converter recording note")
local show = require("canproof_tree")(canproof)
local note_fields = {
    event = ProtoField.string("canproof.note.event", "Event"),
    text = ProtoField.string("canproof.note.text", "Text"),
}
notes.fields = note_fields

local can_id, can_extended, can_remote = Field.new("can.id"), Field.new("can.flags.xtd"), Field.new("can.flags.rtr")
local tcp_stream, tcp_seq, tcp_length = Field.new("tcp.stream"), Field.new("tcp.seq_raw"), Field.new("tcp.len")
local usb_transfer = Field.new("usb.transfer_type")
local NO_PORT, TCP, USB_BULK, SENT, RECEIVED = 0, 2, 3, 0, 1
--- How many bytes may pass before a stream of no known framing is taken as transparent.
local DETECTION_LIMIT = 4096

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
prefs.can_id = Pref.string("Unit's CAN ID", "", "The ID that the unit gives to data without one, such as 0x123")
prefs.extended = Pref.bool("Unit sends extended frames", false, "The frame type that the unit is set to")
prefs.fd = Pref.bool("Unit is set to CAN FD", false, "Decides how long data is cut into frames")
prefs.unit_is_client = Pref.bool("Unit is the client", false, "The port given to Decode As is the host's")

local NUMBERS = {header = {0, 255, 0xAA}, tail = {0, 255, 0xFF}, id_offset = {0, 7, 0}, id_length = {1, 4, 2},
                 can_id = {0, codes.MAX_ID[true]}}

local function number_setting(settings, name)
    local limits, value = NUMBERS[name], tonumber(settings[name] or "")
    return value and value % 1 == 0 and value >= limits[1] and value <= limits[2] and math.floor(value) or nil
end

function canproof.prefs_changed()
    for name, limits in pairs(NUMBERS) do
        if prefs[name] ~= "" and not number_setting(prefs, name) then
            report_failure(("canproof.%s must be a number from %d to %d (0x for hex), so it is ignored")
                :format(name, limits[1], limits[2]))
        end
    end
end

--- The settings that shape one direction. `from_unit` is nil where the direction is not known.
local function unit_of(framing, settings, from_unit)
    local unit = {framing = framing, from_unit = from_unit, extended = settings.extended == true,
                  fd = settings.fd == true, brs = settings ~= prefs and settings.brs == true,
                  with_info = from_unit ~= false and settings.with_info == true,
                  with_id = from_unit ~= false and settings.with_id == true}
    for name, limits in pairs(NUMBERS) do unit[name] = number_setting(settings, name) or limits[3] end
    return unit
end

-- What the first pass learns. A slot is a packet's number, with a suffix if it comes here more than once.

local stream_at, state_at, extra_at, decoded_in, open_streams, dialogues, bus, recording

function canproof.init()
    stream_at, state_at, extra_at, decoded_in, open_streams, dialogues = {}, {}, {}, {}, {}, {}
    bus, recording = streams.reassembler(), {framing = codes.FRAMINGS[prefs.framing], settings = prefs}
end

local function slot_of(pinfo)
    local calls = pinfo.private.canproof
    pinfo.private.canproof = ("%d"):format((calls or 0) + 1)
    return calls and pinfo.number .. ":" .. calls or pinfo.number
end

local function open_stream(key, dialogue, unit)
    dialogues[dialogue] = dialogues[dialogue] or {}
    open_streams[key] = {unit = unit, state = 0, asked = dialogues[dialogue]}
    return open_streams[key]
end

--- Links earlier packets to this one and pairs Modbus messages. Returns whether there are any of those.
local function learn(events, number, asked)
    local messages = false
    for _, event in ipairs(events) do
        if event.packets then
            for _, earlier in ipairs(event.packets) do
                if earlier ~= number then decoded_in[earlier] = number end
            end
        end
        if event.pdu and not event.cause then
            messages, event.response, event.exchange = true, streams.pair(asked, event.address, event.pdu)
        end
    end
    return messages
end

--- Ends a stream for now. Returns what it still held, with the settings to show that by.
local function flush(stream, number)
    local events
    events, stream.state = streams.scan(stream.unit, stream.state, "", framings.FINAL)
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

local function advance(stream, slot, number, chunk, edge)
    local state = stream.state
    if not stream.unit.framing then
        local data = (type(state) == "table" and state.held or "") .. chunk
        local framing = streams.detect(stream.unit, data) or #data > DETECTION_LIMIT and "transparent"
        if framing then
            stream.undetected, stream.detected_in = stream.unit, number
            stream.unit = setmetatable({framing = framing}, {__index = stream.unit})
        end
    end
    stream_at[slot], state_at[slot], stream.last = stream, state, slot
    local events, after = streams.scan(stream.unit, state, chunk, edge, number)
    stream.state = after
    if learn(events, number, stream.asked) then
        extra_at[slot] = extra_at[slot] or {}
        extra_at[slot].events = events
    end
    return events, after
end

local function revisit(stream, unit, slot, number, chunk, edge)
    local events, after = streams.scan(unit, state_at[slot], chunk, edge, number)
    local known = extra_at[slot] and extra_at[slot].events or {}
    for n, event in ipairs(events) do
        if event.pdu and known[n] then
            event.response, event.exchange = known[n].response, known[n].exchange
        elseif event.pdu then  -- only the end of the capture set it free
            event.response, event.exchange = streams.pair(setmetatable({}, {__index = stream.asked}), event.address, event.pdu)
        end
    end
    return events, after
end

--- Decodes one packet of a stream. `stream` is given on the first pass only.
local function dissect(tvb, pinfo, tree, slot, number, stream)
    local chunk = tvb:raw()
    local edge = #chunk < tvb:reported_len() and framings.FINAL or framings.BOUNDARY
    local events, after, unit
    if stream then
        events, after = advance(stream, slot, number, chunk, edge)
        unit = stream.unit
    else
        stream = stream_at[slot]
        unit = number < (stream.detected_in or 0) and stream.undetected or stream.unit
        edge = stream.last == slot and unit.framing and ended(pinfo) and framings.FINAL or edge
        events, after = revisit(stream, unit, slot, number, chunk, edge)
    end
    local view = show.view(tvb, pinfo, tree, number, unit, streams.position(state_at[slot]))
    local pending = type(after) == "table" and math.min(#after.held, #chunk) or 0
    show.packet(view, pending, decoded_in[number])
    local extra = extra_at[slot]
    if extra and extra.flushed then show_flushed(view, extra.flushed) end
    show.events(view, events)
    show.finish(view, pending)
    return view
end

-- Transports

--- Follows TCP's sequence numbers. Returns how many bytes are repeats; a gap ends what the stream held.
local function follow_tcp(stream, tvb, slot, number)
    local seq, length, ahead = tcp_seq(), tcp_length(), 0
    local plain = seq and length and slot == number and length.value == tvb:reported_len()
    if plain and stream.due then ahead = (seq.value - stream.due + 2 ^ 31) % 2 ^ 32 - 2 ^ 31 end
    if ahead >= 0 or ahead + tvb:reported_len() > 0 then
        stream.due = (plain and seq.value or stream.due or 0) + tvb:reported_len()
    end
    extra_at[slot] = ahead > 0 and {flushed = flush(stream, number)} or ahead < 0 and {repeated = math.floor(-ahead)} or nil
end

--- The stream that a packet of TCP, UDP or USB belongs to.
local function transport_stream(pinfo, framing)
    local from, to = tostring(pinfo.src) .. " " .. pinfo.src_port, tostring(pinfo.dst) .. " " .. pinfo.dst_port
    local connection = pinfo.port_type == TCP and tcp_stream()
    local key = from .. ">" .. to .. " " .. (connection and connection.value or pinfo.port_type)
    if open_streams[key] then return open_streams[key] end
    local from_unit, dialogue = (pinfo.src_port == pinfo.match_uint) ~= prefs.unit_is_client, from < to and from .. to or to .. from
    if usb_transfer() then from_unit, dialogue = tostring(pinfo.dst) == "host", dialogue:match("%d+%.%d+") or "" end
    return open_stream(key, dialogue, unit_of(framing or codes.FRAMINGS[prefs.framing], prefs, from_unit))
end

local function dissect_transport(tvb, pinfo, tree, framing)
    local transfer = usb_transfer()
    if pinfo.in_error_pkt or transfer and transfer.value ~= USB_BULK then return 0 end
    local slot, number, stream = slot_of(pinfo), pinfo.number, nil
    if not pinfo.visited or not stream_at[slot] and not extra_at[slot] then
        stream = transport_stream(pinfo, framing)
        if pinfo.port_type == TCP then follow_tcp(stream, tvb, slot, number) end
    end
    local repeated = extra_at[slot] and extra_at[slot].repeated or 0
    if repeated >= tvb:len() then return 0 end
    dissect(repeated > 0 and tvb(repeated):tvb() or tvb, pinfo, tree, slot, number, stream)
end

function canproof.dissector(tvb, pinfo, tree)
    if pinfo.port_type ~= NO_PORT then return dissect_transport(tvb, pinfo, tree) end
    local number, direction, stream = pinfo.number, pinfo.p2p_dir, nil
    if not (pinfo.visited and stream_at[number]) then
        local from_unit = direction == RECEIVED or direction ~= SENT and nil
        stream = open_streams[direction]
            or open_stream(direction, "host", unit_of(recording.framing, recording.settings, from_unit))
    end
    local view = dissect(tvb, pinfo, tree, number, number, stream)
    if direction == SENT or direction == RECEIVED then
        view.columns.src, view.columns.dst = direction == SENT and "host" or "unit", direction == SENT and "unit" or "host"
    end
end

local SEGMENTS = {framing = "modbus-segments"}

local function dissect_segment(tvb, pinfo, tree)
    local id, extended, remote = show.handed_id, show.handed and show.handed.extended, show.handed and show.handed.remote
    if not show.handed then
        local ids, formats, remotes = {can_id()}, {can_extended()}, {can_remote()}
        if not ids[1] then return 0 end
        id, extended, remote = ids[#ids].value, formats[1] and formats[#formats].value, remotes[1] and remotes[#remotes].value
    end
    local slot, number, data = "can " .. slot_of(pinfo), pinfo.number, remote and "" or tvb:raw()
    if not pinfo.visited then
        local events, group = streams.segment(bus, id, extended, data, number)
        dialogues.can = dialogues.can or {}
        learn(events, number, dialogues.can)
        extra_at[slot] = {events = events, group = group, age = bus.age}
    end
    local view, known = show.view(tvb, pinfo, tree, number, SEGMENTS, 0), extra_at[slot] or {events = {}}
    show.packet(view, 0, decoded_in[number])
    if data ~= "" then show.segment(view, data, id, extended) end
    show.events(view, known.events)
    local group = known.group
    if group and group.age == known.age and bus.groups[group.key] == group and ended(pinfo) then
        show.events(view, {streams.unfinished(group)})
    end
    show.finish(view, 0)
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
    if show.handed or pinfo.visited and not extra_at["can " .. pinfo.number] then return false end
    return (pinfo.visited or recording.segments) and dissect_segment(tvb, pinfo, tree) > 0 or false
end

local claiming = false

local function apply(note, number)
    local flushed = {}
    for direction = -1, 1 do
        if open_streams[direction] then flushed[#flushed + 1] = flush(open_streams[direction], number) end
        open_streams[direction] = nil
    end
    flushed[#flushed + 1] = {unit = SEGMENTS, events = streams.flush(bus)}
    if note.event == "end" then return flushed end
    local settings = type(note.settings) == "table" and note.settings or {}
    recording = {
        framing = framings.judges[note.framing] and note.framing or codes.FRAMINGS[prefs.framing], settings = settings,
        segments = note.framing == SEGMENTS.framing or note.framing == "modbus-rtu" and settings.mode == "modbus",
    }
    if recording.segments and not claiming then  -- not sooner, as it costs time on every CAN frame
        show.protocols.modbus_segments.proto:register_heuristic("can", claim_segment)
        claiming = true
    end
    return flushed
end

function notes.dissector(tvb, pinfo, tree)
    local note, number = read_json(tvb:raw()) or {}, pinfo.number
    if not pinfo.visited and (note.event == "settings" or note.event == "end") then
        extra_at[number] = apply(note, number)
    end
    local words = {}
    for _, key in ipairs({"event", "id", "verdict", "device", "framing"}) do
        if type(note[key]) == "string" then words[#words + 1] = note[key]:gsub("[^ -~]", "?") end
    end
    local view = show.view(tvb, pinfo, tree, number, {framing = "note"}, 0)
    local item = tree:add(notes, tvb)
    if type(note.event) == "string" then item:add(note_fields.event, words[1]):set_generated() end
    item:add(note_fields.text, tvb(0, tvb:len()))
    show.say(view, table.concat(words, " "))
    for _, flushed in ipairs(extra_at[number] or {}) do show_flushed(view, flushed) end
    show.finish(view, 0)
end
