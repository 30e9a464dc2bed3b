-- wrk ... -- FILE OFFSET SHAPE WEBHOOK: sends one token of FILE in each request, from byte OFFSET on.
-- Each SHAPE below makes a request of a token. WEBHOOK is a file with the last headers and the body of a delivery.
local tokens, shape, webhook

local function lines(...) return table.concat({ ... }, "\r\n") .. "\r\n" end

local program = lines(" HTTP/1.1", "Host: localhost")
local browser = program .. lines(
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8", "Accept-Encoding: gzip, deflate, br",
    "Accept-Language: en-GB,en;q=0.9", "Cookie: sessionid=0123456789abcdefghijklmnopqrstuv")

local function between(before, after)
    return function(token) return before .. token .. after end
end

local function question(start)
    return between(start .. "X-Forwarded-Method: GET\r\nX-Forwarded-Uri: /reset?token=", "\r\n\r\n")
end

local function json(body)
    return "Content-Type: application/json\r\nContent-Length: " .. #body .. "\r\n\r\n" .. body
end

-- The end of a token's signature serves as a key or an id. It is as long as a UUID, as Fiber demands.
local function id(token) return token:sub(-36) end

local page = "GET /articles/2026/how-to-guard-a-link/?page=2&sort=newest" .. browser .. "\r\n"
local charge = between("POST /api/charges" .. program .. "Authorization: Bearer 0123456789abcdefghijklmn\r\nIdempotency-Key: ",
    "\r\n" .. json('{"amount":2000,"currency":"eur","customer":"cus_0123456789","description":"Order 1234"}'))

local shapes = {
    gateway = question("GET /auth/traefik/default" .. program),
    -- The same with a whole URL in its first line, which oncegate leaves to net/http.
    absolute = question("GET http://localhost/auth/traefik/default" .. program),
    site = question("GET /site/traefik" .. program),
    click = question("GET /auth/traefik/default" .. browser .. "X-Forwarded-For: 203.0.113.5\r\n"),
    link = between("GET /reset?token=", browser .. "\r\n"),
    page = function() return page end,
    body = function(token) return "POST /accept" .. browser .. json('{"token":"' .. token .. '","name":"A. Guest"}') end,
    key = function(token) return charge(id(token)) end,
    webhook = function(token) return "POST /hooks" .. program .. "X-GitHub-Delivery: " .. id(token) .. "\r\n" .. webhook end,
}

function init(args)
    tokens = assert(io.open(args[1]))
    tokens:seek("set", tonumber(args[2]))
    shape = assert(shapes[args[3]])
    webhook = assert(io.open(args[4])):read("*a")
    if args[3] == "page" then
        request = shape
    end
end

function request()
    local token = tokens:read("*l")
    if not token then -- from here on they are replays
        tokens:seek("set", 0)
        token = tokens:read("*l")
    end
    return shape(token)
end

function done(summary, latency)
    local e = summary.errors
    print(string.format("result %d %d %d %d %d %d", summary.requests, summary.duration, e.status,
        e.connect + e.read + e.write + e.timeout, latency:percentile(50), latency:percentile(99)))
end
