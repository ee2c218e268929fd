-- Shows events in the packet tree and the Info column, and hands frames on to Wireshark's own dissectors.
local codes = require("canproof_codes")
local define_layers = require("canproof_layers")

--- Wireshark allows 500 protocol layers in a packet and each frame adds a few, so frames go in batches.
local BATCH, INFO_ENTRIES = 50, 40
local MODBUS_PORT = 502
local floor, char, format = math.floor, string.char, string.format

local function big_endian(value, size)
    return size > 1 and big_endian(floor(value / 256), size - 1) .. char(value % 256) or char(value % 256)
end

local function counted(count)
    return format(count == 1 and "%d byte" or "%d bytes", count)
end

return function(canproof)
    local M = {}
    local add, add_le, referenced, range = TreeItem.add, TreeItem.add_le, TreeItem.referenced, Tvb.range
    local new_bytes, bytes_tvb, hex = ByteArray.new, ByteArray.tvb, Struct.tohex

    -- The cursor that the generated layers walk a frame with. `raw` stands in `source` from `origin` on.
    -- Without a `branch` of the tree to add to, it collects `words` for the Info column.
    local branch, source, origin, raw, at, words
    local declared = {}

    local function declare(kind, name, label, display, names, mask)
        local field = ProtoField[kind](name, label, display, names, mask)
        declared[field] = {label = label:gsub("^%u%l", string.lower), display = display, names = names}
        return field
    end

    local function left()
        return #raw - at
    end

    local function peek(size, little)
        local value = 0
        for n = 1, size do value = value * 256 + (raw:byte(little and at + size + 1 - n or at + n) or 0) end
        return value
    end

    local function put(field, size, little)
        if size <= 0 or at + size > #raw then return 0 end
        if branch then
            (little and add_le or add)(branch, field, range(source, origin + at, size))
        elseif declared[field].display and at > 2 and at + size < #raw then  -- not start, code and check
            local about, value = declared[field], peek(size, little)
            words[#words + 1] = about.names and about.names[value]
                or format(about.display == base.HEX and "%s 0x%X" or "%s %d", about.label, value)
        end
        at = at + size
        return size
    end

    local function put_bits(size, ...)
        if branch and at + size <= #raw then
            local here = range(source, origin + at, size)
            for n = 1, select("#", ...) do add(branch, (select(n, ...)), here) end
        end
        at = at + size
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

    local protocols, layers = define_layers(declare, put, put_bits, peek, left, matched)
    local faults = Proto("canproof.fault", "CAN converter fault")
    local batch = Proto("canproof.batch", "CAN converter batch of frames")
    local f = {
        framing = ProtoField.string("canproof.framing", "Framing"),
        remark = ProtoField.string("canproof.remark", "Remark"),
        pending = ProtoField.bytes("canproof.pending", "Pending bytes"),
        part_in = ProtoField.framenum("canproof.part_in", "Has a part in packet"),
        decoded_in = ProtoField.framenum("canproof.decoded_in", "Decoded in packet"),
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
        experts[cause] = ProtoExpert.new("canproof.fault." .. cause:gsub("-", "_"), text:gsub("^.", string.upper),
            expert.group[group], cause == "noise" and expert.severity.WARN or expert.severity.ERROR)
    end
    canproof.fields, faults.fields, faults.experts = f, fault_fields, experts
    for _, protocol in pairs(protocols) do protocol.proto.fields = protocol.fields end
    M.protocols = protocols

    local socketcan = DissectorTable.get("wtap_encap"):get_dissector(wtap_encaps.SOCKETCAN)
    local modbus = Dissector.get("mbudp")

    --- Notes in `view.info` what one event is.
    local function say(view, text)
        local info = view.info
        if #info <= INFO_ENTRIES then info[#info + 1] = #info < INFO_ENTRIES and text or "..." end
    end

    local function frame_text(id, frame, data)
        local name = format(frame.extended and "%08X#" or "%03X#", id)
        if frame.remote then return name .. "R" .. (frame.size > 0 and frame.size or "") end
        return name .. (frame.fd and (frame.brs and "#1" or "#0") or "") .. hex(data)
    end

    local PADDING = ("\0"):rep(64)

    local function hand_to_can(view, id, frame, data, text)
        local flags = (frame.extended and 0x80 or 0) + (frame.remote and 0x40 or 0)
        local record = char(flags + floor(id / 0x1000000), floor(id / 0x10000) % 256, floor(id / 256) % 256,
            id % 256, frame.size or #data, frame.fd and (frame.brs and 5 or 4) or 0, 0, 0)
            .. data .. PADDING:sub(#data + (frame.fd and 1 or 57))
        M.handed_id, M.handed = id, frame
        -- An exception in the dissector of one frame must not hide the next frames.
        pcall(socketcan.call, socketcan, bytes_tvb(new_bytes(record, true), "CAN frame"), view.pinfo, view.tree)
        M.handed = nil
        local upper = tostring(view.columns.protocol)
        if upper ~= "CAN" and upper ~= "CANFD" and upper:byte() ~= 40 then  -- "(protocol)": no columns are kept
            view.protocol, text = upper, text .. " " .. tostring(view.columns.info)
        end
        say(view, text)
    end

    --- Data that is no whole frame goes on as the frames that the unit cuts it into, if their ID is known.
    local function hand_payload(view, event)
        local unit, data = view.unit, event.payload
        local id = event.id or not unit.from_unit and unit.can_id
        if not id or id > codes.MAX_ID[true] then return say(view, hex(data)) end
        local wide = unit.framing == "transparent-id" and unit.id_length > 2
        local frame = {extended = unit.extended or wide or id > codes.MAX_ID[false], fd = unit.fd, brs = unit.brs}
        local from = 1
        repeat
            local code = frame.fd and 15 or 8
            while codes.FD_LENGTHS[code] > #data - from + 1 do code = code - 1 end
            local piece = data:sub(from, from + codes.FD_LENGTHS[code] - 1)
            hand_to_can(view, id, frame, piece, frame_text(id, frame, piece))
            from = from + #piece
        until from > #data
    end

    --- Lua can reach Wireshark's Modbus dissector only through a transport's, which learns from the ports
    --- what is a request and from its header which response belongs to it.
    local function hand_to_modbus(view, event)
        local pinfo, code = view.pinfo, event.pdu:byte()
        local from, to = pinfo.src_port, pinfo.dst_port
        pinfo.src_port, pinfo.dst_port = event.response and MODBUS_PORT or 1, event.response and 1 or MODBUS_PORT
        local head = big_endian(event.exchange, 2) .. "\0\0" .. big_endian(#event.pdu + 1, 2) .. char(event.address)
        pcall(modbus.call, modbus, bytes_tvb(new_bytes(head .. event.pdu, true), "Modbus PDU"), pinfo, view.tree)
        pinfo.src_port, pinfo.dst_port = from, to
        local kind = code >= 128 and "Exception" or event.response and "Response" or "Request"
        local name = codes.MODBUS_FUNCTIONS[code % 128] or format("function %d", code % 128)
        say(view, format("%s: address %d, %s", kind, event.address, name))
    end

    local function show_origin(item, event, view)
        for _, number in ipairs(event.packets or {}) do
            if number ~= view.number then add(item, f.part_in, number):set_generated() end
        end
        if event.remark then add(item, f.remark, event.remark):set_generated() end
    end

    --- The tvb that holds an event's bytes, and where.
    local function locate(view, event)
        if event.offset >= view.start then return view.tvb, event.offset - view.start end
        return bytes_tvb(new_bytes(event.raw, true), "Reassembled"), 0
    end

    local function show_fault(view, event)
        local length, here = event.length or #event.raw, range(view.tvb, 0, event.raw and 0 or view.tvb:len())
        if event.raw then
            local tvb, offset = locate(view, event)
            here = range(tvb, offset, length)
        end
        local text = (event.continued and "more " or "") .. (event.detail or explanations[event.cause])
        local item = add(view.tree, faults, here):append_text(": " .. text)
        if not event.continued then
            add(item, fault_fields.cause, here, event.cause):set_generated()
            item:add_tvb_expert_info(experts[event.cause], here, text:gsub("^.", string.upper) .. "")
        end
        if event.raw then
            add(item, fault_fields.offset, UInt64.new(event.offset % 2 ^ 32, floor(event.offset / 2 ^ 32))):set_generated()
            add(item, fault_fields.bytes, here)
        end
        add(item, fault_fields.length, length):set_generated()
        show_origin(item, event, view)
        say(view, format("[%s, %s]", text, counted(length)))
    end

    local function show_line(item, event)
        add(item, at_fields.kind, event.kind):set_generated()
        if event.text ~= "" then add(item, at_fields.text, range(source, origin, #event.text)) end
        if event.command then add(item, at_fields.command, event.command):set_generated() end
        local code = event.kind == "error" and event.text:match("[:=](%d%d?)$")
        if code then add(item, at_fields.error, tonumber(code)):set_generated() end
    end

    local function summary(view, event, layer)
        if event.data then return frame_text(event.id, event, event.data) end
        if event.code then
            branch, raw, at, words = nil, event.raw, 0, {}
            layer.show(view.unit)
            return codes.COMMANDS[event.code] .. (words[1] and ": " or "") .. table.concat(words, ", ")
        end
        local why = event.kind == "error" and codes.AT_ERRORS[tonumber(event.text:match("%d*$")) or 0]
        return event.kind and event.kind ~= "blank" and event.text .. (why and " (" .. why .. ")" or "")
    end

    --- Adds an item's own protocol, unless nobody is looking.
    local function show_layer(view, event, layer, text)
        local protocol = layer and layer.protocol or protocols.at
        if not (view.wanted or referenced(view.tree, protocol.dissector)) then return end
        source, origin = locate(view, event)
        raw, at = event.raw, 0
        branch = add(view.tree, protocol.proto, range(source, origin, #raw))
        if text then branch:append_text(": " .. text) end
        if event.kind then show_line(branch, event) end
        if layer then layer.show(view.unit) end
        if event.packets or event.remark then show_origin(branch, event, view) end
        return branch
    end

    local function show_event(view, event)
        if event.cause then return show_fault(view, event) end
        if event.raw then
            local layer = layers[event.layer]
            local text = summary(view, event, layer)
            show_layer(view, event, layer, text)
            if event.data then return hand_to_can(view, event.id, event, event.data, text) end
            if text then say(view, text) end
        elseif view.segment then
            show_origin(view.segment, event, view)
        end
        if event.payload then hand_payload(view, event) end
        if event.pdu then hand_to_modbus(view, event) end
    end

    local waiting

    --- Wireshark forgets the layers under a dissector that returns 0, and keeps their tree items.
    function batch.dissector()
        if waiting then waiting() end
        return 0
    end

    local batch_dissector, canproof_dissector = Dissector.get("canproof.batch"), nil

    function M.events(view, events)
        for n = 1, math.min(#events, BATCH) do show_event(view, events[n]) end
        for first = BATCH + 1, #events, BATCH do
            waiting = function()
                for n = first, math.min(#events, first + BATCH - 1) do show_event(view, events[n]) end
            end
            batch_dissector:call(range(view.tvb, 0, 0):tvb(), view.pinfo, view.tree)
            waiting = nil
        end
    end

    --- Starts on a packet whose first byte is at `start` in its stream.
    function M.view(tvb, pinfo, tree, number, unit, start)
        canproof_dissector = canproof_dissector or Dissector.get("canproof")
        return {tvb = tvb, pinfo = pinfo, tree = tree, number = number, unit = unit, start = start, info = {},
                columns = pinfo.cols, wanted = referenced(tree, canproof_dissector)}
    end

    --- The packet's own item. Its last `pending` bytes wait for those of a later packet.
    function M.packet(view, pending, decoded_in)
        if not view.wanted then return end
        local item = add(view.tree, canproof, view.tvb)
        if view.unit.framing then add(item, f.framing, view.unit.framing):set_generated() end
        if pending > 0 then add(item, f.pending, range(view.tvb, view.tvb:len() - pending, pending)) end
        if decoded_in then add(item, f.decoded_in, decoded_in):set_generated() end
    end

    function M.segment(view, data, id, extended)
        local control = data:byte()
        local kind = codes.SEGMENT_TYPES[floor(control / 32) % 4] or "unknown"
        local text = control < 128 and "whole message" or format("%s segment, %d", kind, control % 32)
        view.segment = show_layer(view, {offset = 0, raw = data}, layers.ModbusSegment, text)
        say(view, frame_text(id, {extended = extended}, data) .. " (" .. text .. ")")
    end

    function M.finish(view, pending)
        if pending > 0 then say(view, "[" .. counted(pending) .. " pending]") end
        view.columns.protocol = view.protocol or view.unit.framing or "canproof"
        view.columns.info = table.concat(view.info, "; ")
    end

    M.say = say
    return M
end
