-- Reads the JSON of a recording's notes. Escapes beyond ASCII stay as they are written.
local ESCAPES = {b = "\b", f = "\f", n = "\n", r = "\r", t = "\t", u = "\\u"}
local WORDS = {["true"] = true, ["false"] = false}

local function read(text, at, depth)
    local first, after = text:match("^%s*(.)()", at)
    assert(first and depth < 50)
    if first == '"' then
        local stop = text:find('["\\]', after)
        while text:sub(stop, stop) == "\\" do stop = text:find('["\\]', stop + 2) end
        return text:sub(after, stop - 1):gsub("\\(.)", function(c) return ESCAPES[c] or c end), stop + 1
    elseif first ~= "{" and first ~= "[" then
        local word, stop = text:match("^([%w.+-]+)()", after - 1)
        return tonumber(word) or WORDS[word], stop
    end
    local container, key, separator = {}, 0, ","
    local empty = text:match("^%s*[%]}]()", after)
    while not empty and separator == "," do
        if first == "{" then
            key, after = read(text, after, depth + 1)
            after = assert(text:match("^%s*:()", after))
        else
            key = key + 1
        end
        container[key], after = read(text, after, depth + 1)
        separator, after = assert(text:match("^%s*([,%]}])()", after))
    end
    return container, empty or after
end

--- The object in `text`, or nil if there is none.
return function(text)
    local good, value = pcall(read, text, 1, 0)
    return good and type(value) == "table" and value or nil
end
