-- The preferences, and the `unit`: the settings that shape one direction of a stream.
local codes = require("canproof_codes")

local EXTRAS = {"registration", "heartbeat"}

--- The value that `settings` give an option, if it is one that the option can have.
local function setting(settings, option)
    if type(option.default) == "boolean" then return settings[option.name] == true end
    local value = tonumber(settings[option.name] or "")
    return value and value % 1 == 0 and value >= option.least and value <= option.most and math.floor(value) or nil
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
    for _, option in ipairs(codes.OPTIONS) do
        local kind = option.text and "string" or type(option.default) == "boolean" and "bool" or "uint"
        prefs[option.name] = Pref[kind](option.label, option.text or option.default, option.description)
    end
    prefs.registration = Pref.string("Registration packet", "", "A CAN315's, in hex or as text:WORD")
    prefs.heartbeat = Pref.string("Network heartbeat", "", "A CAN315's, in hex or as text:WORD")
    prefs.unit_is_client = Pref.bool("Unit is the client", false, "The port given to Decode As is the host's")
    prefs.frame_fields = Pref.bool("Show the fields around each CAN frame", true,
        "Off, only Wireshark's CAN dissector shows a sound frame, which is faster")

    function canproof.prefs_changed()
        for _, option in ipairs(codes.OPTIONS) do
            if setting(prefs, option) == nil then
                report_failure(("canproof.%s must be a number from %d to %d (0x for hex), so it is ignored")
                    :format(option.name, option.least, option.most))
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
            extras = from_unit and (noted and extras_of(noted_extras(noted)) or extras_of(prefs)),
        }
        for _, option in ipairs(codes.OPTIONS) do
            local value = setting(settings, option)
            if value == nil or option.from_unit and not from_unit then value = option.default end
            unit[option.name] = value
        end
        return unit
    end
end
