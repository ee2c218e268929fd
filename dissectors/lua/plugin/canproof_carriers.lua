-- Decode As: streams on TCP, UDP and USB bulk, and Modbus segments on CAN.
--
-- What the dissector under a payload does not pass on to Lua is read from the packet's bytes. Field extractors
-- would not do: the first pass of `tshark -2` lacks them, and they slow every capture down.
local TCP, UDP = 2, 3
--- A TCP segment further off than this starts a new connection between the same ports.
local MAX_WINDOW = 0x100000
--- By the length of a USB capture's header, the offset of its transfer type: usbmon twice, then USBPcap.
local TRANSFER_TYPE = {[48] = 9, [64] = 9, [27] = 22}

--- Where the payload `tvb` starts in its `packet`, unless it was put together from several.
local function place(packet, tvb)
    local at, size = tvb:offset(), tvb:len()
    return at + size <= packet:len() and (size == 0 or packet:raw(at, size) == tvb:raw()) and at or 0
end

local function tcp_seq(packet, tvb, pinfo)
    local at = place(packet, tvb)
    for size = 20, math.min(60, at), 4 do
        local header = at - size
        if packet(header, 4):uint() == pinfo.src_port * 0x10000 + pinfo.dst_port
            and math.floor(packet(header + 12, 1):uint() / 16) * 4 == size then
            return packet(header + 4, 4):uint()
        end
    end
end

local function usb_bulk(packet, tvb)
    local at = TRANSFER_TYPE[tvb:offset()]
    return at ~= nil and packet(at, 1):uint() == 3
end

--- The ID and the flags in a SocketCAN header: big-endian if it starts the packet, else in the host's order.
local function can_header(packet, tvb)
    local at = place(packet, tvb)
    if at < 8 then return {id = 0} end
    local word = at == 8 and packet(0, 4):uint() or packet(at - 8, 4):le_uint()
    local extended, remote = word >= 0x80000000, word % 0x80000000 >= 0x40000000
    return {id = word % (extended and 0x20000000 or 0x800), extended = extended, remote = remote}
end

return function(prefs, unit_of, show, packets, hand)
    local M = {}
    local open_streams, trouble_at
    --- How many CAN frames out of the present packet's own bytes have been taken as Modbus segments.
    M.segment_count = 0

    function M.forget()
        open_streams, trouble_at = {}, {}
    end

    --- Follows TCP's sequence numbers. Returns what a gap before this segment cut off, or how much is repeated.
    local function follow_tcp(stream, seq, size, number)
        local ahead = seq and stream.due and (seq - stream.due + 0x80000000) % 0x100000000 - 0x80000000 or 0
        local repeats = ahead < 0 and ahead > -MAX_WINDOW
        if not repeats or ahead + size > 0 then stream.due = (seq or stream.due) and (seq or stream.due) + size end
        if repeats or ahead == 0 then return repeats and {repeated = -ahead} or nil end
        local cut_off = packets.flush(stream, number)
        if ahead > 0 and ahead < MAX_WINDOW then
            table.insert(cut_off.events, {cause = "gap", detail = "missing from the capture", length = ahead})
        end
        return {cut_off = cut_off}
    end

    --- The stream that a packet belongs to. `port` is the one given to Decode As.
    local function stream_of(pinfo, port, framing)
        local from, to = tostring(pinfo.src) .. " " .. pinfo.src_port, tostring(pinfo.dst) .. " " .. pinfo.dst_port
        local key = from .. ">" .. to .. " " .. pinfo.port_type
        if open_streams[key] then return open_streams[key] end
        local from_unit = (pinfo.src_port == port) ~= prefs.unit_is_client
        local dialogue = from < to and from .. to or to .. from
        if key:find("host ") then from_unit, dialogue = to:find("^host ") ~= nil, key:match("%d+%.%d+") or key end
        open_streams[key] = packets.stream(dialogue, unit_of(framing, nil, from_unit))
        return open_streams[key]
    end

    function M.stream(tvb, pinfo, tree, framing)
        if pinfo.in_error_pkt or tvb:len() == 0 then return 0 end
        local port, kind = pinfo.match_uint, pinfo.port_type
        show.later(function(packet, call)
            if kind ~= TCP and kind ~= UDP and not usb_bulk(packet, tvb) then return end
            local number, stream = pinfo.number, stream_of(pinfo, port, framing)
            local slot = packets.slot(number, call)
            if kind == TCP and not pinfo.visited then
                trouble_at[slot] = follow_tcp(stream, tcp_seq(packet, tvb, pinfo), tvb:reported_len(), number)
            end
            local trouble = trouble_at[slot] or {}
            local repeated = trouble.repeated or 0
            if repeated >= tvb:len() then return end
            if call == 1 then M.segment_count = 0 end
            local fresh = repeated > 0 and tvb(repeated):tvb() or tvb
            packets.dissect(fresh, pinfo, tree, slot, number, stream, trouble.cut_off)
        end)
    end

    function M.segment(tvb, pinfo, tree)
        if hand.frame then
            M.segment_count = M.segment_count + 1
            packets.segment(tvb, pinfo, tree, M.segment_count, hand.frame, true)
        else
            show.later(function(packet, call) packets.segment(tvb, pinfo, tree, call, can_header(packet, tvb)) end)
        end
        return math.max(tvb:len(), 1)
    end

    return M
end
