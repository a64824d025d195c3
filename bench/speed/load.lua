-- wrk's script. Arguments: the request, a file of credentials to cycle through, where to begin;
-- and for a checked run, how many replies to read and what each must hold.

local function content(path)
  local file = assert(io.open(path, "rb"))
  local text = file:read("*a")
  file:close()
  return text
end

local function check_replies(left, header, size, text)
  response = function(status, headers, body)
    local sound = status == 200 and (header == "" or headers[header])
      and (size < 0 or #body == size) and body:find(text, 1, true)
    if not sound then
      print(("unexpected reply: %d, %d bytes: %s"):format(status, #body, body:sub(1, 300)))
      os.exit(1)
    end
    left = left - 1
    if left == 0 then
      print("checked")
      os.exit(0)
    end
  end
end

local requests, position = {}, 0

function init(args)
  local before, after = content(args[1]):match("^(.-)<credential>(.*)$")
  for credential in io.lines(args[2]) do
    requests[#requests + 1] = before .. credential .. after
  end
  position = tonumber(args[3])
  if args[4] then
    check_replies(tonumber(args[4]), args[5], tonumber(args[6]), args[7])
  end
end

function request()
  position = position % #requests + 1
  return requests[position]
end

function done(summary, latency)
  local e = summary.errors
  print(("result %d %d %d %d %d %d %d %d"):format(
    summary.requests, summary.bytes, summary.duration,
    latency:percentile(50), latency:percentile(99), latency.max,
    e.status, e.connect + e.read + e.write + e.timeout))
end
