-- wrk ... -- FILE OFFSET SHAPE: sends one token of FILE in each request, from byte OFFSET on.
local tokens, before, after

function init(args)
    tokens = assert(io.open(args[1]))
    tokens:seek("set", tonumber(args[2]))
    before, after = "GET /auth/traefik/default HTTP/1.1\r\nHost: localhost\r\nX-Forwarded-Method: GET\r\nX-Forwarded-Uri: /reset?token=", "\r\n\r\n"
    if args[3] == "client" then
        before, after = "GET /reset?token=", " HTTP/1.1\r\nHost: localhost\r\n\r\n"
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
