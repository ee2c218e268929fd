-- Resynchronising and reassembly, as in dissectors/scanner.py. Nothing here touches Wireshark.
--
-- A framing's judge takes (data, at, edge, in_step, unit, item). `at` counts from 0; `data` ends with a packet, and
-- with the stream if `edge` is "final". `item` is a table to put a CAN frame in, or nil. It returns
--   "good", length, item  |  "bad", length, cause  |  "more", length  |  nothing: no frame starts here.
-- An item names the `layer` that shows it, and has a frame's `data`, a `payload`, a `pdu`, a `code` or a line's `kind`.
local codes = require("canproof_codes")
local framings = require("canproof_framings")

local M = {}
local named, sub, type = framings.named, string.sub, type

--- Adds what places an event in the stream, and the earlier packets that hold part of it.
local function emit(events, event, data, base, from, to, parts)
    event.offset, event.raw = base + from, sub(data, from + 1, to)
    while parts and parts.stop > event.offset do
        if parts.start < base + to and not (event.packets and event.packets[1] == parts.packet) then
            event.packets = event.packets or {}
            table.insert(event.packets, 1, parts.packet)
        end
        parts = parts.before
    end
    events[#events + 1] = event
end

local function close(events, fault, data, base, to, parts)
    local from = math.max(0, fault.offset - base)
    if to > from then
        local cause = fault.claim and base + to < fault.claim and "cut-short" or fault.cause
        emit(events, {cause = cause, continued = fault.offset < base}, data, base, from, to, parts)
    end
end

--- Reads the next `chunk` of a stream, from `packet`; if `ending`, the last. Returns events and the new state.
--
-- States are never changed, so a packet reads the same whenever it is given the state that it first met.
-- Between frames the state is just the stream offset. Noise is reported in the packet that holds it, and
-- what follows of it in later packets as `continued`.
local function scan(unit, state, chunk, ending, packet)
    local data, base, at, in_step, fault, parts = chunk, state, 0, true, nil, nil
    if type(state) == "table" then
        data, base, at = state.held .. chunk, state.base, state.at
        in_step, fault, parts = state.in_step, state.fault, state.parts
    end
    local events, judge, edge, size = {}, unit.framing and named[unit.framing].judge, "boundary", #data
    while judge and at < size do
        local verdict, length, detail = judge(data, at, edge, in_step, unit)
        if verdict == "good" then
            if fault then close(events, fault, data, base, at, parts) end
            emit(events, detail, data, base, at, at + length, parts)
            at, in_step, fault = at + length, true, nil
        elseif verdict == "more" and edge ~= "final" then
            if not ending then break end
            edge = "final"
        else
            if verdict and fault and not fault.claim then
                close(events, fault, data, base, at, parts)
                fault = nil
            end
            fault = fault or {offset = base + at, claim = verdict and base + at + length,
                              cause = verdict == "bad" and detail or verdict and "cut-short" or "noise"}
            at, in_step = at + 1, false
            if fault.claim == base + at then
                close(events, fault, data, base, at, parts)
                fault = nil
            end
        end
    end
    if fault and (ending or not fault.claim) then close(events, fault, data, base, at, parts) end
    if ending or at == size and in_step then return events, base + size end
    local keep = fault and fault.claim and fault.offset - base or at
    parts = keep < size and {start = base + size - #chunk, stop = base + size, packet = packet, before = parts}
    return events, {held = data:sub(keep + 1), base = base + keep, at = at - keep,
                    in_step = in_step, fault = fault, parts = parts}
end

--- The first of a CAN315's own packets in `chunk` from `from` on, and where it starts.
local function next_extra(extras, chunk, from)
    local first, found
    for _, extra in ipairs(extras) do
        local at = chunk:find(extra.bytes, from + 1, true)
        if at and (not first or at <= first) then first, found = at - 1, extra end
    end
    return found, first
end

--- Like `scan`, but knows the unit's `extras` where they stand between frames, as analyzer/decode/stream.py does.
function M.read(unit, state, chunk, ending, packet)
    if not unit.extras then return scan(unit, state, chunk, ending, packet) end
    local events, done = {}, 0
    local function feed(to, last)
        local more
        more, state = scan(unit, state, sub(chunk, done + 1, to), last, packet)
        for _, event in ipairs(more) do events[#events + 1] = event end
        done = to
    end
    local undelimited = unit.framing and not named[unit.framing].self_delimiting(unit)
    local extra, at = next_extra(unit.extras, chunk, 0)
    while extra and not (undelimited and at > done) do
        if at > done then feed(at) end
        if type(state) == "number" or state.at == #state.held then
            feed(at, true)
            events[#events + 1] = {extra = extra.name, offset = state, raw = extra.bytes}
            state, done = state + #extra.bytes, at + #extra.bytes
        end
        extra, at = next_extra(unit.extras, chunk, at + #extra.bytes)
    end
    feed(#chunk, ending)
    return events, state
end

--- The stream offset at which the next chunk starts.
function M.position(state)
    return type(state) == "table" and state.base + #state.held or state
end

--- The framing that explains the most of `data`, if that is at least two thirds.
function M.detect(unit, data)
    local best, most = nil, 0
    for _, extra in ipairs(unit.extras or {}) do data = data:gsub(extra.bytes:gsub("%p", "%%%0"), "") end
    for _, name in ipairs(codes.DETECTED) do
        local trial, explained = setmetatable({framing = name}, {__index = unit}), 0
        for _, event in ipairs((scan(trial, 0, data))) do
            local evidence = not (event.cause or event.kind == "text" or event.remark) and event.raw:find("[^\0\r\n]")
            if evidence or event.kind == "blank" and explained > 0 then explained = explained + #event.raw end
        end
        if explained > most then best, most = name, explained end
    end
    return most * 3 >= #data * 2 and best or nil
end

local function break_off(group, cause, detail)
    if not group.cause then group.cause, group.detail = cause, detail end
end

--- The fault that a message is if it gets no further segment.
function M.unfinished(group)
    return {cause = group.cause or "lost-segment", detail = group.detail or "last segment lost",
            length = group.length, packets = group.packets}
end

--- Takes a message out of `open`, and ends it as lost.
local function abandon(open, group, events)
    open.groups[group.key], open.count = nil, open.count - 1
    events[#events + 1] = M.unfinished(group)
end

local function by_age(open)
    local groups = {}
    for _, group in pairs(open.groups) do groups[#groups + 1] = group end
    table.sort(groups, function(a, b) return a.age < b.age end)
    return groups
end

function M.reassembler()
    return {groups = {}, count = 0, age = 0}
end

--- Takes the data of one CAN frame. Returns events, and the message that it joined if that is still open.
function M.segment(open, id, extended, data, packet)
    if data == "" then return {{cause = "cut-short", detail = "no control byte", length = 0}} end
    local control, key, events = data:byte(), extended and -1 - id or id, {}
    local segmented, counter = control >= 128, control % 32
    local kind = segmented and (codes.SEGMENT_TYPES[math.floor(control / 32) % 4] or "unknown") or "whole"
    local group, starts = open.groups[key], kind == "first" or kind == "whole"
    if group and starts then abandon(open, group, events) end
    if not group or starts then
        group = {key = key, counter = counter, pdu = "", length = 0, packets = {}}
        open.groups[key], open.count = group, open.count + 1
        if not starts then
            break_off(group, "lost-segment", "first segment lost")
        elseif segmented and counter > 1 then
            break_off(group, "lost-segment", ("first segment has counter %d"):format(counter))
        elseif segmented and counter == 0 then
            group.remark = codes.COUNTS_FROM_ZERO
        end
    else
        group.counter = (group.counter + 1) % 32
        if counter ~= group.counter then
            break_off(group, "lost-segment", ("segment %d where %d was due"):format(counter, group.counter))
        end
    end
    if kind == "unknown" then break_off(group, "flags", "segment type 3 does not exist") end
    if #group.pdu + #data - 1 > codes.MODBUS_MAX_PDU + 15 then  -- a unit may pad
        break_off(group, "too-long", ("message longer than %d bytes"):format(codes.MODBUS_MAX_PDU))
    end
    if not group.cause then group.pdu = group.pdu .. data:sub(2) end
    open.age = open.age + 1
    group.length, group.age, group.packets[#group.packets + 1] = group.length + #data, open.age, packet
    if kind ~= "last" and kind ~= "whole" then
        if open.count > codes.MAX_OPEN then abandon(open, by_age(open)[1], events) end
        return events, group
    end
    if group.pdu == "" then break_off(group, "cut-short", "no function code") end
    group.address = id % 256
    open.groups[key], open.count = nil, open.count - 1
    events[#events + 1] = group
    return events
end

--- Ends every open message.
function M.flush(open)
    local events = {}
    for _, group in ipairs(by_age(open)) do abandon(open, group, events) end
    return events
end

--- Tells a Modbus request from a response: by its shape, or else by whether that request awaits its answer.
--- `asked` is the dialogue's memory. Returns the message's role in it.
function M.pair(asked, address, pdu)
    local code = pdu:byte()
    local request, response = framings.fits_request(pdu), framings.fits_response(pdu)
    local waiting = asked[address] and asked[address].code == code % 128 and asked[address]
    if code >= 128 or response and not request or response == request and waiting then
        asked[address] = nil
        return {response = true, exchange = waiting and waiting.number or 0, dialogue = asked.dialogue}
    end
    asked.count = (asked.count or 0) % 0xFFFF + 1
    asked[address] = address > 0 and {code = code, number = asked.count} or nil
    return {exchange = asked.count, dialogue = asked.dialogue}
end

return M
