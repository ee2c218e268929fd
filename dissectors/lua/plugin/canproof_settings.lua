-- The preferences, and the `unit`: the settings that shape one direction of a stream.
local codes = require("canproof_codes")

--- The least, the greatest and the factory's value.
local NUMBERS = {header = {0, 255, 0xAA}, tail = {0, 255, 0xFF}, id_offset = {0, 7, 0}, id_length = {1, 4, 2},
                 can_id = {0, codes.MAX_ID[true], 1}}
local EXTRAS = {"registration", "heartbeat"}

local function number_setting(settings, name)
    local limits, value = NUMBERS[name], tonumber(settings[name] or "")
    return value and value % 1 == 0 and value >= limits[1] and value <= limits[2] and math.floor(value) or nil
end

--- The bytes that `text` spells, in hex or as text:WORD.
local function bytes_setting(text)
    if type(text) ~= "string" then return end
    local digits = text:gsub("0[xX]", ""):gsub("[%s:,-]", "")
    if #digits % 2 == 1 or digits:find("%X") then return text:match("^text:(.*)") end
    return Struct.fromhex(digits)
end

--- What a CAN315 sends between frames, longest first, or nil. It does so only as a client.
local function extras_of(spelled)
    local extras = {}
    for _, name in ipairs(EXTRAS) do
        local bytes = bytes_setting(spelled[name]) or ""
        local place = extras[1] and #bytes >= #extras[1].bytes and 1 or #extras + 1
        if bytes ~= "" then table.insert(extras, place, {name = name, bytes = bytes}) end
    end
    return extras[1] and extras
end

local function noted_extras(settings)
    return tostring(settings.socket_a):find("server$") and {} or {
        registration = ({mac = settings.mac, custom = settings.registration_data})[settings.registration or ""],
        heartbeat = settings.heartbeat == "network" and settings.heartbeat_data,
    }
end

return function(canproof)
    local prefs, choices = canproof.prefs, {{0, "auto", 0}}
    for n, name in ipairs(codes.FRAMINGS) do choices[n + 1] = {n, name, n} end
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
    prefs.registration = Pref.string("Registration packet", "", "A CAN315's, in hex or as text:WORD")
    prefs.heartbeat = Pref.string("Network heartbeat", "", "A CAN315's, in hex or as text:WORD")
    prefs.unit_is_client = Pref.bool("Unit is the client", false, "The port given to Decode As is the host's")
    prefs.frame_fields = Pref.bool("Show the fields around each CAN frame", true,
        "Off, only Wireshark's CAN dissector shows a sound frame, which is faster")

    function canproof.prefs_changed()
        for name, limits in pairs(NUMBERS) do
            if not number_setting(prefs, name) then
                report_failure(("canproof.%s must be a number from %d to %d (0x for hex), so it is ignored")
                    :format(name, limits[1], limits[2]))
            end
        end
        for _, name in ipairs(EXTRAS) do
            if not bytes_setting(prefs[name]) then
                report_failure(("canproof.%s must be bytes in hex or text:WORD, so it is ignored"):format(name))
            end
        end
    end

    --- `noted` are a recording's settings; without them, and for a `framing` of nil, the preferences count.
    return function(framing, noted, from_unit)
        local settings = noted or prefs
        local unit = {
            framing = framing or codes.FRAMINGS[prefs.framing],
            extended = settings.extended == true, fd = settings.fd == true, brs = noted and noted.brs == true,
            with_info = from_unit and settings.with_info == true, with_id = from_unit and settings.with_id == true,
            extras = from_unit and (noted and extras_of(noted_extras(noted)) or extras_of(prefs)),
        }
        for name, limits in pairs(NUMBERS) do unit[name] = number_setting(settings, name) or limits[3] end
        return unit
    end
end
