-- Decode As: streams on TCP, UDP, USB bulk and user link types, and Modbus segments on CAN.
--
-- What the dissector under a payload does not pass on to Lua is read from the packet's bytes. Field extractors
-- would not do: the first pass of `tshark -2` lacks them, and they slow every capture down.
local AT_PORT = require("canproof_codes").AT_PORT
local big_endian = require("canproof_values").big_endian

local NO_PORT, TCP, UDP, SENT = 0, 2, 3, 0
--- A TCP segment further off than this starts a new connection between the same ports, whose SYN was not captured.
local MAX_WINDOW = 0x100000
--- By the length of a USB capture's header, the offset of its transfer type: usbmon twice, then USBPcap.
local TRANSFER_TYPE = {[48] = 9, [64] = 9, [27] = 22}
--- Where CAN data starts in a SocketCAN capture, and in a Linux cooked one of version 2.
local SOCKETCAN, COOKED_2 = 8, 28
local NO_TROUBLE = {}
--- A datagram of the AT port is whole: a keyword has no line end, and can be any word.
local WHOLE = {ending = true}
local floor = math.floor

--- Where the payload `tvb` starts in the `bytes` of its packet, unless it was put together from several.
local function place(bytes, tvb)
    local at = tvb:offset()
    return at > 0 and bytes:sub(at + 1, at + tvb:len()) == tvb:raw() and at or nil
end

--- A packet's TCP header, found by its ports. If the place of the `payload` is known, the header ends there.
local function tcp_header(bytes, from, to, payload)
    local ports, at = string.char(floor(from / 256), from % 256, floor(to / 256), to % 256), 20
    while true do
        at = bytes:find(ports, at + 1, true)
        if not at or at + 19 > #bytes then return end
        local size, flags = bytes:byte(at + 12, at + 13)
        if size >= 0x50 and size % 16 < 2 and (not payload or at - 1 + floor(size / 16) * 4 == payload) then
            local seq = big_endian(bytes:sub(at + 4, at + 7))
            return {seq = seq, fin = flags % 2 == 1, syn = flags % 4 >= 2, rst = flags % 8 >= 4}
        end
    end
end

local function usb_bulk(bytes, tvb)
    local at = TRANSFER_TYPE[tvb:offset()]
    return at ~= nil and bytes:byte(at + 1) == 3
end

--- The frame that a SocketCAN header describes: big-endian if it starts the packet, else in the host's order.
--- Its `bus` is a cooked header's interface, or in a `recording` what `canproof decode -Y` puts in the reserved byte,
--- where other programs may leave anything.
local function can_header(bytes, tvb, recording)
    local at = place(bytes, tvb)
    if not at or at < SOCKETCAN then return {id = 0, bus = 0} end
    local word = big_endian(at == SOCKETCAN and bytes:sub(1, 4) or bytes:sub(at - 7, at - 4):reverse())
    local extended, remote = word >= 0x80000000, word % 0x80000000 >= 0x40000000
    return {id = word % (extended and 0x20000000 or 0x800), extended = extended, remote = remote,
            bus = at == COOKED_2 and big_endian(bytes:sub(5, 8)) or recording and bytes:byte(7) or 0}
end

local function gap(length)
    return {cause = "gap", detail = "missing from the capture", length = length}
end

--- How far `seq` lies past what a stream expects.
local function ahead_of(stream, seq)
    return seq and stream.due and (seq - stream.due + 0x80000000) % 0x100000000 - 0x80000000 or 0
end

local function key_of(pinfo, from_port, to_port)
    local from, to = tostring(pinfo.src) .. " " .. from_port, tostring(pinfo.dst) .. " " .. to_port
    return from .. ">" .. to .. " " .. pinfo.port_type, from, to
end

return function(prefs, unit_of, show, packets, hand)
    local M = {}
    local open_streams, tcp_ports, trouble_at, ended_at

    function M.forget()
        open_streams, tcp_ports, trouble_at, ended_at = {}, {}, {}, {}
    end

    --- Ends a stream at a point `ahead` bytes past what it has had.
    local function cut(stream, ahead, number)
        local cut_off = packets.flush(stream, number)
        if ahead > 0 and ahead < MAX_WINDOW then table.insert(cut_off.events, gap(ahead)) end
        return cut_off
    end

    --- Follows TCP's sequence numbers. Says what a gap before this segment has `cut_off`, how much of it is
    --- `repeated`, and whether it is `ending` the stream.
    local function follow_tcp(stream, header, size, number)
        local seq, ending = header and header.seq + (header.syn and 1 or 0), header and header.fin
        if header and header.rst then return {repeated = size} end  -- its text says why, and is no data
        local ahead = ahead_of(stream, seq)
        local repeats = ahead < 0 and ahead > -MAX_WINDOW
        if not repeats or ahead + size > 0 then stream.due = (seq or stream.due) and (seq or stream.due) + size end
        if ahead == 0 and not ending then return end
        local cut_off = ahead ~= 0 and not repeats and cut(stream, ahead, number)
        return {repeated = repeats and -ahead, cut_off = cut_off, ending = ending}
    end

    --- What a SYN, FIN or RST with no data ends of a stream that is being decoded.
    local function follow_control(packet, pinfo)
        local from, to = pinfo.src_port, pinfo.dst_port
        local header = (tcp_ports[from] or tcp_ports[to]) and pinfo.port_type == TCP and not pinfo.in_error_pkt
            and tcp_header(packet:raw(), from, to)
        local stream = header and (header.syn or header.fin or header.rst) and open_streams[key_of(pinfo, from, to)]
        if not stream then return end
        local ahead = header.fin and ahead_of(stream, header.seq) or 0
        if ahead > 0 and get_preference("tcp.reassemble_out_of_order") then return end  -- the rest may yet come
        if header.syn or ahead > 0 then stream.due = header.seq + (header.syn and 1 or 0) end
        local cut_off = cut(stream, ahead, pinfo.number)
        return cut_off.events[1] and cut_off
    end

    --- TCP hands on only data, so this looks at the packets that were not handed on.
    function show.otherwise(packet, pinfo, tree)
        if not next(tcp_ports) then return end
        local number, visited = pinfo.number, pinfo.visited
        if not visited then ended_at[number] = follow_control(packet, pinfo) end
        local cut_off = ended_at[number]
        if not cut_off then return end
        local view = show.open(packet(0, 0):tvb(), pinfo, tree, visited, cut_off.unit, 0)
        show.packet(view, 0, 0)
        packets.show_flushed(view, cut_off)
        show.close(view, 0)
    end

    --- The stream that a packet belongs to. `port` is the one given to Decode As.
    local function stream_of(pinfo, port, framing)
        local key, from, to = key_of(pinfo, pinfo.src_port, pinfo.dst_port)
        if open_streams[key] then return open_streams[key] end
        local from_unit = (pinfo.src_port == port) ~= prefs.unit_is_client
        local dialogue = from < to and from .. to or to .. from
        if key:find("host ") then from_unit, dialogue = to:find("^host ") ~= nil, key:match("%d+%.%d+") or key end
        if pinfo.port_type == TCP then tcp_ports[pinfo.src_port] = true end
        open_streams[key] = packets.stream(dialogue, unit_of(framing, nil, from_unit))
        return open_streams[key]
    end

    --- A packet that is nothing but one read of a serial line.
    local function serial(tvb, pinfo, tree, framing)
        local number, direction = pinfo.number, pinfo.p2p_dir
        local key = framing .. direction
        open_streams[key] = open_streams[key] or packets.stream(framing, unit_of(framing, nil, direction ~= SENT))
        packets.dissect(tvb, pinfo, tree, number, number, open_streams[key])
    end

    function M.stream(tvb, pinfo, tree, framing)
        local port, kind, size = pinfo.match_uint, pinfo.port_type, tvb:reported_len()
        if pinfo.in_error_pkt or size == 0 then return 0 end
        if kind == NO_PORT then return serial(tvb, pinfo, tree, framing) end
        show.later(function(packet, call)
            local bytes = kind ~= UDP and packet:raw()
            if kind ~= TCP and kind ~= UDP and not usb_bulk(bytes, tvb) then return end
            local number, stream = pinfo.number, stream_of(pinfo, port, framing)
            local slot = packets.slot(number, call)
            if kind == TCP and not pinfo.visited then
                local at = place(bytes, tvb)
                local header = at and tcp_header(bytes, pinfo.src_port, pinfo.dst_port, at)
                trouble_at[slot] = follow_tcp(stream, header, size, number)
            end
            local trouble, kept = trouble_at[slot] or kind == UDP and port == AT_PORT and WHOLE or NO_TROUBLE, tvb:len()
            local repeated = trouble.repeated or 0
            if repeated >= size then return end
            local fresh = repeated == 0 and tvb or repeated < kept and tvb(repeated):tvb() or tvb(0, 0):tvb()
            if kept < size then
                trouble = {cut_off = trouble.cut_off, ending = true, lost = gap(size - math.max(kept, repeated))}
            end
            packets.dissect(fresh, pinfo, tree, slot, number, stream, trouble ~= NO_TROUBLE and trouble)
        end)
        return math.max(tvb:len(), 1)
    end

    function M.segment(tvb, pinfo, tree, recording)
        if hand.frame then
            packets.inner_segment(tvb, pinfo, tree, hand.frame)
        else
            show.later(function(packet, call)
                packets.bus_segment(tvb, pinfo, tree, call, can_header(packet:raw(), tvb, recording))
            end)
        end
        return math.max(tvb:len(), 1)
    end

    return M
end
