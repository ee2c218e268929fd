-- Reads from the bytes of a `packet` what the dissector under a payload `tvb` does not pass on to Lua.
-- Field extractors would not do: the first pass of `tshark -2` lacks them, and they slow every capture down.
local M = {}

--- Where the payload starts, unless it was put together from several packets.
local function place(packet, tvb)
    local at, size = tvb:offset(), tvb:len()
    return at + size <= packet:len() and (size == 0 or packet:raw(at, size) == tvb:raw()) and at or 0
end

function M.tcp_seq(packet, tvb, pinfo)
    local at = place(packet, tvb)
    for size = 20, math.min(60, at), 4 do
        local header = at - size
        if packet(header, 4):uint() == pinfo.src_port * 0x10000 + pinfo.dst_port
            and math.floor(packet(header + 12, 1):uint() / 16) * 4 == size then
            return packet(header + 4, 4):uint()
        end
    end
end

--- By the length of a USB capture's header, the offset of its transfer type: usbmon twice, then USBPcap.
local TRANSFER_TYPE = {[48] = 9, [64] = 9, [27] = 22}

function M.usb_bulk(packet, tvb)
    local at = TRANSFER_TYPE[tvb:offset()]
    return at ~= nil and packet(at, 1):uint() == 3
end

--- The ID and the flags in a SocketCAN header: big-endian if it starts the packet, else in the host's order.
function M.can(packet, tvb)
    local at = place(packet, tvb)
    if at < 8 then return 0, {} end
    local word = at == 8 and packet(0, 4):uint() or packet(at - 8, 4):le_uint()
    local extended = word >= 0x80000000
    return word % (extended and 0x20000000 or 0x800), {extended = extended, remote = word % 0x80000000 >= 0x40000000}
end

return M
