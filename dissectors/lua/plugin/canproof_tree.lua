-- Shows events in the packet tree and the Info column. A `view` is the packet that is being shown.
local codes = require("canproof_codes")
local framings = require("canproof_framings").named
local make_layers = require("canproof_fields")

--- Wireshark allows 500 protocol layers in a packet and each frame adds a few, so frames go in batches.
local BATCH = 50
local INFO_ENTRIES = 40
--- What the protocol column reads as if no columns are being filled in.
local NO_COLUMNS = "(protocol)"
local floor, format = math.floor, string.format

local function counted(count)
    return format(count == 1 and "%d byte" or "%d bytes", count)
end

local function capital(text)
    return (text:gsub("^.", string.upper))
end

return function(canproof, hand)
    local M = {}
    local add, add_le, referenced, range = TreeItem.add, TreeItem.add_le, TreeItem.referenced, Tvb.range
    local protocols, layers, describe = make_layers()
    local hand_to_can, hex = hand.can, Struct.tohex

    local faults = Proto("canproof.fault", "CAN converter fault")
    local frames = Proto("canproof.frames", "CAN converter frames")
    local f = {
        remark = ProtoField.string("canproof.remark", "Remark"),
        pending = ProtoField.bytes("canproof.pending", "Pending bytes"),
        part_in = ProtoField.framenum("canproof.part_in", "Has a part in packet"),
        decoded_in = ProtoField.framenum("canproof.decoded_in", "Decoded in packet"),
        registration = ProtoField.bytes("canproof.registration", "Registration packet"),
        heartbeat = ProtoField.bytes("canproof.heartbeat", "Heartbeat"),
    }
    local fault_fields = {
        cause = ProtoField.string("canproof.fault.cause", "Cause"),
        offset = ProtoField.uint64("canproof.fault.offset", "Offset in the stream"),
        length = ProtoField.uint32("canproof.fault.length", "Length"),
        bytes = ProtoField.bytes("canproof.fault.bytes", "Bytes"),
    }
    local at_fields = protocols.at.fields
    at_fields.kind = ProtoField.string("canproof.at.kind", "Kind")
    at_fields.text = ProtoField.string("canproof.at.text", "Text")
    at_fields.command = ProtoField.string("canproof.at.command", "Command")
    at_fields.error = ProtoField.uint8("canproof.at.error", "Error", base.DEC, codes.AT_ERRORS)
    local experts, explanations = {}, {}
    for _, entry in ipairs(codes.CAUSES) do
        local cause, text = entry[1], entry[2]
        local group = cause == "check-code" and "CHECKSUM" or cause == "lost-segment" and "SEQUENCE" or "MALFORMED"
        explanations[cause] = text
        experts[cause] = ProtoExpert.new("canproof.fault." .. cause:gsub("-", "_"), capital(text),
            expert.group[group], cause == "noise" and expert.severity.WARN or expert.severity.ERROR)
    end
    experts.capture = ProtoExpert.new("canproof.fault.capture", "The capture is incomplete", expert.group.SEQUENCE,
        expert.severity.WARN)
    canproof.fields, faults.fields, faults.experts = f, fault_fields, experts
    for _, protocol in pairs(protocols) do protocol.proto.fields = protocol.fields end
    M.protocols = protocols

    --- What is asked of a packet: its `columns`, and the fields of which protocols. Finding out takes time, and
    --- the first pass of a program with no window asks the same of every packet.
    local first_pass

    local function demands(pinfo, tree, visited)
        local asked = {
            columns = tostring(pinfo.cols.protocol) ~= NO_COLUMNS,
            own = referenced(tree, M.dissector),
            frame_fields = canproof.prefs.frame_fields,
        }
        if not (visited or gui_enabled()) then first_pass = asked end
        return asked
    end

    local function wanted(asked, tree, protocol)
        if asked[protocol] == nil then asked[protocol] = asked.own or referenced(tree, protocol.dissector) end
        return asked[protocol]
    end

    function M.forget()
        first_pass = nil
    end

    --- Adds to the Info column what one event is, and names the protocol above CAN if there is one.
    local function say(view, text, upper)
        local said = view.said + 1
        if upper then view.protocol = upper end
        if not text or said > INFO_ENTRIES then return end
        view.said, view.info = said, said == 1 and text or view.info .. "; " .. (said < INFO_ENTRIES and text or "...")
    end

    --- Data that is no whole frame goes on as the frames that the unit cuts it into.
    local function hand_payload(view, event)
        local unit, data = view.unit, event.payload
        if unit.unknown then return say(view, hex(data)) end
        local id = (event.id or unit.can_id) % (codes.MAX_ID[true] + 1)
        local extended = framings[unit.framing].sends_extended(unit) or id > codes.MAX_ID[false]
        local frame, from = {id = id, extended = extended, fd = unit.fd, brs = unit.brs}, 1
        repeat
            local code = frame.fd and 15 or 8
            while codes.FD_LENGTHS[code] > #data - from + 1 do code = code - 1 end
            frame.data = data:sub(from, from + codes.FD_LENGTHS[code] - 1)
            say(view, hand_to_can(frame, view.pinfo, view.tree, view.columns))
            from = from + #frame.data
        until from > #data
    end

    local function show_origin(item, event, view)
        for _, number in ipairs(event.packets or {}) do
            if number ~= view.pinfo.number then add(item, f.part_in, number):set_generated() end
        end
        if event.remark then add(item, f.remark, event.remark):set_generated() end
    end

    --- The tvb that holds an event's bytes, and where.
    local function locate(view, event)
        if event.offset >= view.start then return view.tvb, event.offset - view.start end
        return ByteArray.tvb(ByteArray.new(event.raw, true), "Reassembled"), 0
    end

    local function show_fault(view, event)
        local length, tvb, offset = event.length, view.tvb, 0
        if event.raw then length, tvb, offset = #event.raw, locate(view, event) end
        local here = range(tvb, offset, event.raw and length or tvb:len())
        local text = (event.continued and "more " or "") .. (event.detail or explanations[event.cause])
        local item = add(view.tree, faults, here):append_text(": " .. text)
        if not event.continued then
            add(item, fault_fields.cause, here, event.cause):set_generated()
            item:add_tvb_expert_info(experts[event.cause] or experts.capture, here, capital(text))
        end
        if event.raw then
            local wide = UInt64.new(event.offset % 0x100000000, floor(event.offset / 0x100000000))
            add(item, fault_fields.offset, wide):set_generated()
            add(item, fault_fields.bytes, here)
        end
        if length then add(item, fault_fields.length, length):set_generated() end
        show_origin(item, event, view)
        say(view, "[" .. text .. (length and ", " .. counted(length) or "") .. "]")
    end

    local function show_extra(view, event)
        local tvb, offset = locate(view, event)
        local here = range(tvb, offset, #event.raw)
        add(add(view.tree, canproof, here):append_text(": " .. event.extra), f[event.extra], here)
        say(view, event.extra .. " " .. (event.raw:find("[^ -~]") and hex(event.raw) or '"' .. event.raw .. '"'))
    end

    local function show_line(item, event, tvb, offset)
        add(item, at_fields.kind, event.kind):set_generated()
        if event.text ~= "" then add(item, at_fields.text, range(tvb, offset, #event.text)) end
        if event.command then add(item, at_fields.command, event.command):set_generated() end
        local code = event.kind == "error" and event.text:match("[:=](%d%d?)$")
        if code then add(item, at_fields.error, tonumber(code)):set_generated() end
    end

    local function summary(view, event, layer)
        if event.code then
            local words = describe(layer, view.unit, event.raw)
            return codes.COMMANDS[event.code] .. (words ~= "" and ": " or "") .. words
        end
        local why = event.kind == "error" and codes.AT_ERRORS[tonumber(event.text:match("%d*$")) or 0]
        return event.kind and event.kind ~= "blank" and event.text .. (why and " (" .. why .. ")" or "")
    end

    --- Adds an item's own protocol, unless nobody is looking.
    local function show_layer(view, event, layer)
        local protocol = layer and layer.protocol or protocols.at
        if not wanted(view.asked, view.tree, protocol) then return end
        local raw, tvb, offset = event.raw, locate(view, event)
        local item = add(view.tree, protocol.proto, range(tvb, offset, #raw))
        if event.kind then show_line(item, event, tvb, offset) end
        if layer then layer.show(raw, view.unit, add, add_le, range, item, tvb, offset) end
        if event.packets or event.remark then show_origin(item, event, view) end
        return item
    end

    local function show_event(view, event)
        if event.data then
            if view.asked.frame_fields then show_layer(view, event, layers[event.layer]) end
            return say(view, hand_to_can(event, view.pinfo, view.tree, view.columns))
        elseif event.cause then
            return show_fault(view, event)
        elseif event.extra then
            return show_extra(view, event)
        elseif event.layer or event.kind then
            local text, item = summary(view, event, layers[event.layer]), show_layer(view, event, layers[event.layer])
            say(view, text)
            if text and item then item:append_text(": " .. text) end
        elseif view.segment then
            show_origin(view.segment, event, view)
        end
        if event.payload then hand_payload(view, event) end
        if event.pdu then say(view, hand.modbus(event, view.pinfo, view.tree)) end
    end

    local work, batching = {}, false

    --- Runs the work that was left for it, or `otherwise`. Wireshark forgets the layers under a dissector that
    --- returns 0, and keeps their tree items.
    function frames.dissector(tvb, pinfo, tree)
        local jobs, result = work, (batching or not work[1]) and 0 or nil
        if jobs[1] then work, batching = {}, false else M.otherwise(tvb, pinfo, tree) end
        for n, job in ipairs(jobs) do job(tvb, n) end
        return result
    end

    local frames_dissector, registered = Dissector.get("canproof.frames"), false

    --- Has `job` called, once Wireshark has done with this packet, with all its bytes and the job's number.
    function M.later(job)
        if not registered then register_postdissector(frames) end  -- not sooner: it costs every packet time
        registered, work[#work + 1] = true, job
    end

    function M.events(view, events)
        local count = #events
        for n = 1, count < BATCH and count or BATCH do show_event(view, events[n]) end
        for first = BATCH + 1, count, BATCH do
            batching, work[1] = true, function()
                for n = first, math.min(count, first + BATCH - 1) do show_event(view, events[n]) end
            end
            Dissector.call(frames_dissector, range(view.tvb, 0, 0):tvb(), view.pinfo, view.tree)
        end
    end

    --- The view of a packet whose bytes start at `start` in their stream.
    function M.open(tvb, pinfo, tree, visited, unit, start)
        local asked = not visited and first_pass or demands(pinfo, tree, visited)
        return {tvb = tvb, pinfo = pinfo, tree = tree, unit = unit, start = start,
                asked = asked, columns = asked.columns and pinfo.cols, said = 0, info = ""}
    end

    --- Adds the packet's own item. The last `pending` of its `size` bytes wait for a later packet.
    function M.packet(view, size, pending, decoded_in)
        if not view.asked.own then return end
        local item = add(view.tree, canproof, range(view.tvb, 0, size))
        if pending > 0 then add(item, f.pending, range(view.tvb, size - pending, pending)) end
        if decoded_in then add(item, f.decoded_in, decoded_in):set_generated() end
    end

    --- `id` is left out where the Info column has the frame already.
    function M.segment(view, data, id, extended)
        local control = data:byte()
        local kind = codes.SEGMENT_TYPES[floor(control / 32) % 4] or "unknown"
        local text = control < 128 and "whole message" or format("%s segment, %d", kind, control % 32)
        view.segment = show_layer(view, {offset = 0, raw = data}, layers["Modbus segment"])
        if view.segment then view.segment:append_text(": " .. text) end
        say(view, (id and format(extended and "%08X#%s " or "%03X#%s ", id, hex(data)) or "") .. "(" .. text .. ")")
    end

    --- Fills in the columns, and returns them if there are any.
    function M.close(view, pending)
        local columns = view.columns
        if not columns then return end
        if pending > 0 then say(view, "[" .. counted(pending) .. " pending]") end
        columns.protocol, columns.info = view.protocol or view.unit.framing or "canproof", view.info
        return columns
    end

    --- From `open` to `close` in one step, for speed: the first sight of a packet that is exactly one CAN frame.
    function M.lone_frame(tvb, pinfo, tree, unit, frame, raw)
        local asked, layer = first_pass or demands(pinfo, tree, false), layers[frame.layer]
        if asked[layer.protocol] ~= false and wanted(asked, tree, layer.protocol) then
            local whole = range(tvb, 0, #raw)
            if asked.own then add(tree, canproof, whole) end
            if asked.frame_fields then
                layer.show(raw, unit, add, add_le, range, add(tree, layer.protocol.proto, whole), tvb, 0)
            end
        end
        local columns = asked.columns and pinfo.cols
        local text, upper = hand_to_can(frame, pinfo, tree, columns)
        if columns then columns.protocol, columns.info = upper or unit.framing, text end
        return columns
    end

    M.say, M.event = say, show_event
    return M
end
