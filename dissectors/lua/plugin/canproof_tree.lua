-- Shows events in the packet tree and the Info column, and hands frames on to Wireshark's own dissectors.
local codes = require("canproof_codes")
local define_layers = require("canproof_layers")

--- Wireshark allows 500 protocol layers in a packet and each frame adds a few, so frames go in batches.
local BATCH = 50
local INFO_ENTRIES, KNOWN_IDS = 40, 5000
local MODBUS_PORT = 502
--- What a column reads as if the user has removed it, and if no columns are being filled in.
local NO_COLUMN, NO_COLUMNS = "(nil)", "(protocol)"
local floor, byte, char, format = math.floor, string.byte, string.char, string.format

local function big_endian(value, size)
    return size > 1 and big_endian(floor(value / 256), size - 1) .. char(value % 256) or char(value % 256)
end

--- By SocketCAN's flags (classic, FD, FD with BRS) and the length: what stands around a frame's data.
local FD_MARKS, LENGTH_AND_FLAGS, PADDING = {[0] = "", [4] = "#0", [5] = "#1"}, {}, {}
for flags in pairs(FD_MARKS) do
    LENGTH_AND_FLAGS[flags], PADDING[flags] = {}, {}
    for size = 0, 64 do
        LENGTH_AND_FLAGS[flags][size] = char(size, flags, 0, 0)
        PADDING[flags][size] = ("\0"):rep((flags > 0 and 64 or 8) - size)
    end
end

local function counted(count)
    return format(count == 1 and "%d byte" or "%d bytes", count)
end

--- Each packet leaves Wireshark's objects as garbage. While little else is kept, collecting early lets the
--- next ones reuse memory that is still in the processor's cache. The figures are for Lua 5.2's collector.
local function pace_collector()
    local small = collectgarbage("count") < 4096
    collectgarbage("setpause", small and 120 or 200)
    collectgarbage("setstepmul", small and 1000 or 200)
end

return function(canproof)
    local M = {handed = false}
    local add, add_le, referenced, range = TreeItem.add, TreeItem.add_le, TreeItem.referenced, Tvb.range
    local new_bytes, bytes_tvb, hex, call = ByteArray.new, ByteArray.tvb, Struct.tohex, Dissector.call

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
        if size == 1 then return byte(raw, at + 1) or 0 end
        local value = 0
        for n = 1, size do value = value * 256 + (byte(raw, little and at + size + 1 - n or at + n) or 0) end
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

    local function put_each(here, field, ...)
        add(branch, field, here)
        if ... then return put_each(here, ...) end
    end

    local function put_bits(size, ...)
        if branch and at + size <= #raw then put_each(range(source, origin + at, size), ...) end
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
    local frames = Proto("canproof.frames", "CAN converter frames")
    local f = {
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
    local problem = ProtoExpert.new("canproof.fault.capture", "The capture is incomplete", expert.group.SEQUENCE,
        expert.severity.WARN)
    experts.capture = problem
    canproof.fields, faults.fields, faults.experts = f, fault_fields, experts
    for _, protocol in pairs(protocols) do protocol.proto.fields = protocol.fields end
    M.protocols = protocols

    local socketcan = DissectorTable.get("wtap_encap"):get_dissector(wtap_encaps.SOCKETCAN)
    local modbus = Dissector.get("mbudp")

    --- Adds to the Info column what one event is.
    local function say(view, text)
        local said = view.said + 1
        if said > INFO_ENTRIES then return end
        view.said, view.info = said, said == 1 and text or view.info .. "; " .. (said < INFO_ENTRIES and text or "...")
    end

    --- What is worth keeping of each ID: its SocketCAN `word`, its `text`, and whether it is `plain`, which means
    --- that no protocol above CAN takes it. Reading the columns to find that out is slow.
    local known_ids, known_count = {}, 0

    local function learn_id(word, id, extended)
        if known_count >= KNOWN_IDS then known_ids, known_count = {}, 0 end
        known_ids[word] = {word = big_endian(word, 4), text = format(extended and "%08X#" or "%03X#", id)}
        known_count = known_count + 1
        return known_ids[word]
    end

    local function hand_to_can(view, id, frame, data)
        local size, remote, flags = #data, frame.remote, frame.fd and (frame.brs and 5 or 4) or 0
        local word = id + (frame.extended and 0x80000000 or 0) + (remote and 0x40000000 or 0)
        local known = known_ids[word] or learn_id(word, id, frame.extended)
        local record = known.word .. LENGTH_AND_FLAGS[flags][remote or size] .. data .. PADDING[flags][size]
        M.handed_id, M.handed = id, frame
        -- An exception in the dissector of one frame must not hide the next frames.
        pcall(call, socketcan, bytes_tvb(new_bytes(record, true), "CAN frame"), view.pinfo, view.tree)
        M.handed = false
        if not view.columns then return end
        local text = known.text .. (remote and "R" .. (remote > 0 and remote or "") or FD_MARKS[flags] .. hex(data))
        local upper = known.plain and "CAN" or tostring(view.columns.protocol)
        if upper ~= "CAN" and upper ~= "CANFD" and upper ~= NO_COLUMN then
            view.protocol, text = upper, text .. " " .. tostring(view.columns.info)
        elseif size == 8 then  -- a protocol may leave shorter frames alone
            known.plain = upper ~= NO_COLUMN
        end
        say(view, text)
    end

    --- Data that is no whole frame goes on as the frames that the unit cuts it into.
    local function hand_payload(view, event)
        local unit, data = view.unit, event.payload
        if unit.unknown then return say(view, hex(data)) end
        local id = (event.id or unit.can_id) % (codes.MAX_ID[true] + 1)
        local wide = unit.framing == "transparent-id" and unit.id_length > 2
        local frame = {extended = unit.extended or wide or id > codes.MAX_ID[false], fd = unit.fd, brs = unit.brs}
        local from = 1
        repeat
            local code = frame.fd and 15 or 8
            while codes.FD_LENGTHS[code] > #data - from + 1 do code = code - 1 end
            local piece = data:sub(from, from + codes.FD_LENGTHS[code] - 1)
            hand_to_can(view, id, frame, piece)
            from = from + #piece
        until from > #data
    end

    --- Lua can reach Wireshark's Modbus dissector only through a transport's, which learns from the ports
    --- what is a request and from its header which response belongs to it.
    local function hand_to_modbus(view, event)
        local pinfo, code, role = view.pinfo, event.pdu:byte(), event.role
        local from, to, client = pinfo.src_port, pinfo.dst_port, 1024 + role.dialogue % 60000
        pinfo.src_port = role.response and MODBUS_PORT or client
        pinfo.dst_port = role.response and client or MODBUS_PORT
        local head = big_endian(role.exchange, 2) .. "\0\0" .. big_endian(#event.pdu + 1, 2) .. char(event.address)
        pcall(call, modbus, bytes_tvb(new_bytes(head .. event.pdu, true), "Modbus PDU"), pinfo, view.tree)
        pinfo.src_port, pinfo.dst_port = from, to
        local kind = code >= 128 and "Exception" or role.response and "Response" or "Request"
        local name = codes.MODBUS_FUNCTIONS[code % 128] or format("function %d", code % 128)
        say(view, format("%s: address %d, %s", kind, event.address, name))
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
        return bytes_tvb(new_bytes(event.raw, true), "Reassembled"), 0
    end

    local function show_fault(view, event)
        local length, tvb, offset = event.length, view.tvb, 0
        if event.raw then length, tvb, offset = #event.raw, locate(view, event) end
        local here = range(tvb, offset, event.raw and length or tvb:len())
        local text = (event.continued and "more " or "") .. (event.detail or explanations[event.cause])
        local item = add(view.tree, faults, here):append_text(": " .. text)
        if not event.continued then
            add(item, fault_fields.cause, here, event.cause):set_generated()
            item:add_tvb_expert_info(experts[event.cause] or problem, here, text:gsub("^.", string.upper) .. "")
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

    local function show_line(item, event)
        add(item, at_fields.kind, event.kind):set_generated()
        if event.text ~= "" then add(item, at_fields.text, range(source, origin, #event.text)) end
        if event.command then add(item, at_fields.command, event.command):set_generated() end
        local code = event.kind == "error" and event.text:match("[:=](%d%d?)$")
        if code then add(item, at_fields.error, tonumber(code)):set_generated() end
    end

    local function summary(view, event, layer)
        if event.code then
            branch, raw, at, words = nil, event.raw, 0, {}
            layer.show(view.unit)
            return codes.COMMANDS[event.code] .. (words[1] and ": " or "") .. table.concat(words, ", ")
        end
        local why = event.kind == "error" and codes.AT_ERRORS[tonumber(event.text:match("%d*$")) or 0]
        return event.kind and event.kind ~= "blank" and event.text .. (why and " (" .. why .. ")" or "")
    end

    --- Adds an item's own protocol, unless nobody is looking.
    local function show_layer(view, event, layer)
        local protocol, asked = layer and layer.protocol or protocols.at, view.asked
        if asked[protocol] == nil then asked[protocol] = asked.own or referenced(view.tree, protocol.dissector) end
        if not asked[protocol] then return end
        source, origin = locate(view, event)
        raw, at = event.raw, 0
        local whole = #raw == view.size and event.offset == view.start and view.whole
        branch = add(view.tree, protocol.proto, whole or range(source, origin, #raw))
        if event.kind then show_line(branch, event) end
        if layer then layer.show(view.unit) end
        if event.packets or event.remark then show_origin(branch, event, view) end
        return branch
    end

    local function show_event(view, event)
        if event.data then
            show_layer(view, event, layers[event.layer])
            return hand_to_can(view, event.id, event, event.data)
        elseif event.cause then
            return show_fault(view, event)
        elseif event.layer or event.kind then
            local text, item = summary(view, event, layers[event.layer]), show_layer(view, event, layers[event.layer])
            if text then say(view, text) end
            if text and item then item:append_text(": " .. text) end
        elseif view.segment then
            show_origin(view.segment, event, view)
        end
        if event.payload then hand_payload(view, event) end
        if event.pdu then hand_to_modbus(view, event) end
    end

    local work, batching = {}, false

    --- Runs the work that was left for it. Wireshark forgets the layers under a dissector that returns 0,
    --- and keeps their tree items.
    function frames.dissector(tvb)
        local jobs, result = work, (batching or not work[1]) and 0 or nil
        if jobs[1] then work, batching = {}, false end
        for n, job in ipairs(jobs) do job(tvb, n) end
        return result
    end

    local frames_dissector, registered = Dissector.get("canproof.frames"), false

    --- Has `job` called, once Wireshark has done with this packet, with all its bytes and the job's number.
    function M.later(job)
        if not registered then register_postdissector(frames) end  -- not sooner: it costs every packet time
        registered, work[#work + 1] = true, job
    end

    M.event = show_event

    function M.events(view, events)
        local count = #events
        for n = 1, count < BATCH and count or BATCH do show_event(view, events[n]) end
        for first = BATCH + 1, count, BATCH do
            batching, work[1] = true, function()
                for n = first, math.min(count, first + BATCH - 1) do show_event(view, events[n]) end
            end
            call(frames_dissector, range(view.tvb, 0, 0):tvb(), view.pinfo, view.tree)
        end
    end

    --- What is asked of a packet: its `columns`, and the fields of which protocols. Finding out takes time, and
    --- the first pass of a program with no window asks the same of every packet.
    local first_pass
    local opened = 0

    local function demands(pinfo, tree, visited)
        local asked = {columns = tostring(pinfo.cols.protocol) ~= NO_COLUMNS, own = referenced(tree, M.dissector)}
        if not (visited or gui_enabled()) then first_pass = asked end
        return asked
    end

    function M.forget()
        first_pass, known_ids, known_count = nil, {}, 0
    end

    --- Sets `view` on a packet whose `size` bytes start at `start` in their stream, and adds the packet's own
    --- item. The last `pending` bytes wait for a later packet.
    function M.open(view, tvb, pinfo, tree, visited, unit, start, size, pending, decoded_in)
        opened = opened + 1
        if opened % 256 == 0 and _VERSION == "Lua 5.2" then pace_collector() end
        local asked = not visited and first_pass or demands(pinfo, tree, visited)
        view.tvb, view.pinfo, view.tree, view.unit, view.start, view.size = tvb, pinfo, tree, unit, start, size
        view.asked, view.columns, view.said, view.info = asked, asked.columns and pinfo.cols, 0, ""
        view.protocol, view.segment, view.whole = false, false, asked.own and range(tvb, 0, size)
        if asked.own and unit.framing ~= "note" then
            local item = add(tree, canproof, view.whole)
            if pending > 0 then add(item, f.pending, range(tvb, size - pending, pending)) end
            if decoded_in then add(item, f.decoded_in, decoded_in):set_generated() end
        end
    end

    --- `id` is left out where the Info column has the frame already.
    function M.segment(view, data, id, extended)
        local control = data:byte()
        local kind = codes.SEGMENT_TYPES[floor(control / 32) % 4] or "unknown"
        local text = control < 128 and "whole message" or format("%s segment, %d", kind, control % 32)
        view.segment = show_layer(view, {offset = 0, raw = data}, layers.ModbusSegment) or false
        if view.segment then view.segment:append_text(": " .. text) end
        say(view, (id and format(extended and "%08X#%s " or "%03X#%s ", id, hex(data)) or "") .. "(" .. text .. ")")
    end

    function M.close(view, pending)
        local columns = view.columns
        if not columns then return end
        if pending > 0 then say(view, "[" .. counted(pending) .. " pending]") end
        columns.protocol, columns.info = view.protocol or view.unit.framing or "canproof", view.info
    end

    M.say = say
    return M
end
