-- Gives each packet the state of its stream in the first pass, and remembers that. Every later visit decodes the
-- packet again from that state, so the order in which packets are clicked changes nothing.
--
-- A slot is a packet's number, with a suffix if the packet comes here more than once.
local framings = require("canproof_framings").named
local streams = require("canproof_streams")

--- How many bytes of no known framing are kept, to be decoded once it is found.
local DETECTION_LIMIT = 512
local SEGMENTS = {framing = "modbus-segments"}
local type = type  -- locals are faster

--- Each packet leaves Wireshark's objects as garbage. While little else is kept, collecting early lets the
--- next ones reuse memory that is still in the processor's cache.
local function pace_collector()
    local small = collectgarbage("count") < 4096
    collectgarbage("setpause", small and 120 or 200)
    collectgarbage("setstepmul", small and 1000 or 200)
end

--- Whether all packets have been seen, so that what a stream still holds will never be completed.
local function ended(pinfo)
    return pinfo.visited and not (gui_enabled() and math.abs(os.time() - pinfo.abs_ts) < 5)
end

--- The judge that can tell by itself whether a packet is exactly one CAN frame, if there is one.
local function lone_judge(unit)
    return not unit.extras and unit.framing and framings[unit.framing].judge
end

return function(show)
    local M = {}
    local raw, reported_len, show_lone_frame = Tvb.raw, Tvb.reported_len, show.lone_frame
    --- Takes the frame of each packet that is exactly one CAN frame, the commonest case and the costliest per frame.
    local lone = {}
    local state_at, messages_at, segment_at, decoded_in, dialogues, buses, newest, next_pacing, flushes
    --- The stream and the slot that are being shown, and how many of their frames have been taken as Modbus segments.
    local present, present_slot, segment_count

    function M.forget()
        state_at, messages_at, segment_at, decoded_in, dialogues, buses = {}, {}, {}, {}, {count = 0}, {}
        newest, flushes, next_pacing = 0, 0, 0
    end

    function M.slot(number, call)
        return call == 1 and number or number .. ":" .. call
    end

    --- What Modbus pairing remembers of one line, connection or bus.
    local function dialogue_of(name)
        if not dialogues[name] then
            dialogues.count = dialogues.count + 1
            dialogues[name] = {dialogue = dialogues.count}
        end
        return dialogues[name]
    end

    function M.stream(dialogue, unit)
        return {unit = unit, state = 0, asked = dialogue_of(dialogue), judge = lone_judge(unit)}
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
    function M.flush(stream, number)
        local events
        events, stream.state = streams.read(stream.unit, stream.state, "", true)
        stream.last, flushes = nil, flushes + 1
        learn(events, number, stream.asked)
        return {unit = stream.unit, events = events, stream = stream, slot = "end " .. flushes}
    end

    --- Ends the Modbus messages that are open on the bus, and adds them to `flushed`.
    function M.flush_buses(flushed)
        for _, bus in ipairs(buses) do flushed[#flushed + 1] = {unit = SEGMENTS, events = streams.flush(bus)} end
    end

    function M.show_flushed(view, flushed)
        local unit, start = view.unit, view.start
        view.unit, view.start = flushed.unit, math.huge
        present, present_slot, segment_count = flushed.stream, flushed.slot, 0
        show.events(view, flushed.events)
        view.unit, view.start = unit, start
    end

    local function detect(stream, number, chunk)
        local held = type(stream.state) == "table" and stream.state.held or ""
        if #held > DETECTION_LIMIT then held, stream.state = "", streams.position(stream.state) end
        local framing = streams.detect(stream.unit, held .. chunk)
        if framing then
            stream.undetected, stream.detected_in = stream.unit, number
            stream.unit = setmetatable({framing = framing}, {__index = stream.unit})
            stream.judge = lone_judge(stream.unit)
        end
    end

    local function advance(stream, slot, number, chunk, ending)
        if not stream.unit.framing then detect(stream, number, chunk) end
        local state = stream.state
        local events, after = streams.read(stream.unit, state, chunk, ending, number)
        local messages, faults = learn(events, number, stream.asked)
        -- Whole frames read the same from any state between frames, so most packets need no memory.
        if faults or type(state) == "table" or type(after) == "table" then state_at[slot] = state end
        if messages then messages_at[slot] = events end
        stream.state, stream.last = after, slot
        return events, after, state
    end

    local function revisit(stream, unit, slot, number, chunk, ending)
        local events, after = streams.read(unit, state_at[slot] or 0, chunk, ending, number)
        local known = messages_at[slot] or {}
        for n, event in ipairs(events) do
            if event.pdu and known[n] then
                event.role = known[n].role
            elseif event.pdu then  -- only the end of the capture set it free
                event.role = streams.pair(setmetatable({}, {__index = stream.asked}), event.address, event.pdu)
            end
        end
        return events, after, state_at[slot] or 0
    end

    --- Decodes one packet of a stream, and returns the columns, if any. Its carrier's `trouble` may have what a gap
    --- before it has `cut_off`, that it is `ending` the stream, and the fault for bytes `lost` after it.
    function M.dissect(tvb, pinfo, tree, slot, number, stream, trouble)
        local chunk, visited = raw(tvb), number <= newest and pinfo.visited
        local size, state, judge = #chunk, stream.state, stream.judge
        if not visited then newest = number end
        if number >= next_pacing then
            next_pacing = number + 256
            pace_collector()
        end
        if judge and size > 0 and not (visited or trouble) and type(state) == "number" then
            local _, length, item = judge(chunk, 0, "boundary", true, stream.unit, lone)
            if item == lone and length == size and not lone.remark then
                stream.state, stream.last = state + size, slot
                present, present_slot, segment_count = stream, slot, 0
                return show_lone_frame(tvb, pinfo, tree, stream.unit, item, chunk)
            end
        end
        local ending = trouble and trouble.ending or size < reported_len(tvb)  -- or the capture left the rest out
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
        local view = show.open(tvb, pinfo, tree, visited, unit, streams.position(before))
        show.packet(view, size, pending, decoded_in[number])
        if trouble and trouble.cut_off then M.show_flushed(view, trouble.cut_off) end
        present, present_slot, segment_count = stream, slot, 0
        if not unit.framing and pending > 0 then show.say(view, Struct.tohex(chunk) .. " [framing not known]") end
        show.events(view, events)
        if trouble and trouble.lost then show.event(view, trouble.lost) end
        return show.close(view, unit.framing and pending or 0)
    end

    --- Takes the data of a CAN `frame` as a Modbus segment. `source` is a stream, or else names a bus and a direction.
    local function segment(tvb, pinfo, tree, slot, frame, source, asked)
        if frame.remote then return end
        if not buses[source] then
            buses[source] = streams.reassembler()
            buses[#buses + 1] = buses[source]
        end
        local number, data, bus, named = pinfo.number, tvb:raw(), buses[source], type(source) == "table"
        if not pinfo.visited then
            local events, group = streams.segment(bus, frame.id, frame.extended, data, number)
            learn(events, number, asked)
            segment_at[slot] = {events = events, group = group, age = bus.age}
        end
        local view, known = show.open(tvb, pinfo, tree, pinfo.visited, SEGMENTS, 0), segment_at[slot] or {events = {}}
        show.packet(view, #data, 0, decoded_in[number])
        if data ~= "" then show.segment(view, data, not named and frame.id, frame.extended) end
        show.events(view, known.events)
        local group = known.group
        if group and group.age == known.age and bus.groups[group.key] == group and ended(pinfo) then
            show.events(view, {streams.unfinished(group)})
        end
        show.close(view, 0)
    end

    function M.bus_segment(tvb, pinfo, tree, call, frame)
        local name = "can " .. frame.bus
        segment(tvb, pinfo, tree, M.slot(pinfo.number, call), frame, name .. " " .. pinfo.p2p_dir, dialogue_of(name))
    end

    --- For a frame that was found in the stream that is being shown.
    function M.inner_segment(tvb, pinfo, tree, frame)
        segment_count = segment_count + 1
        segment(tvb, pinfo, tree, present_slot .. "/" .. segment_count, frame, present, present.asked)
    end

    return M
end
