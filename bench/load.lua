-- wrk ... -- FILE OFFSET SHAPE: sends one token of FILE in each request, from byte OFFSET on.
-- SHAPE is "gateway" for a gateway's question, "click" for one that has a browser's headers too,
-- "link" for a browser's click, or "page" for a browser's request with no token.
local tokens, before, after

local browser = table.concat({
    " HTTP/1.1", "Host: localhost",
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8", "Accept-Encoding: gzip, deflate, br",
    "Accept-Language: en-GB,en;q=0.9", "Cookie: sessionid=0123456789abcdefghijklmnopqrstuv", "", "",
}, "\r\n")

function init(args)
    tokens = assert(io.open(args[1]))
    tokens:seek("set", tonumber(args[2]))
    before, after = "GET /auth/traefik/default HTTP/1.1\r\nHost: localhost\r\nX-Forwarded-Method: GET\r\nX-Forwarded-Uri: /reset?token=", "\r\n\r\n"
    if args[3] == "link" then
        before, after = "GET /reset?token=", browser
    elseif args[3] == "click" then
        before = "GET /auth/traefik/default" .. browser:sub(1, -3) .. "X-Forwarded-For: 203.0.113.5\r\nX-Forwarded-Method: GET\r\nX-Forwarded-Uri: /reset?token="
    elseif args[3] == "page" then
        local page = "GET /articles/2026/how-to-guard-a-link/?page=2&sort=newest" .. browser
        request = function() return page end
    end
end

function request()
    local token = tokens:read("*l")
    if not token then -- from here on they are replays
        tokens:seek("set", 0)
        token = tokens:read("*l")
    end
    return before .. token .. after
end

function done(summary, latency)
    local e = summary.errors
    print(string.format("result %d %d %d %d %d %d", summary.requests, summary.duration, e.status,
        e.connect + e.read + e.write + e.timeout, latency:percentile(50), latency:percentile(99)))
end
