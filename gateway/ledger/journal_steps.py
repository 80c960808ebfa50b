"""The journal's part of the commit script. `journal.py` describes what these steps write."""

# Each takes a key and its arguments. DATE or DATED comes before ENTER and TALLY.
JOURNAL_STEPS = """
local steps, day, stamp = {}

-- The store dates a posting, so that one which was slow to arrive cannot enter a closed day.
-- Neither the day nor the time ever goes back, whatever happens to the zone or the clock.
function steps.DATE(key, today, ends_at, tomorrow)
  local time, last = redis.call('TIME'), redis.call('HMGET', key, 'day', 'stamp')
  day = tonumber(time[1]) < tonumber(ends_at) and today or tomorrow
  if last[1] and last[1] > day then day = last[1] end
  stamp = string.format('%016.0f', math.max(time[1] * 1e6 + time[2], (last[2] or 0) + 1))
  redis.call('HSET', key, 'day', day, 'stamp', stamp)
end

function steps.DATED(_, given_day, given_stamp)
  day, stamp = given_day, given_stamp
end

function steps.ENTER(key, posting)
  redis.call('ZADD', key, 0, day .. stamp .. posting)
end

-- Groups, each followed by its four figures.
function steps.TALLY(key, ...)
  local given = {...}
  for at = 1, #given, 5 do
    local name = string.sub(day, 1, 6) .. given[at] .. string.sub(day, 7) .. ' '
    local old = redis.call('ZRANGE', key, '[' .. name, '(' .. name .. '~', 'BYLEX')[1]
    local a, b, c, d = 0, 0, 0, 0
    if old then
      a, b, c, d = string.match(old, '(%S+) (%S+) (%S+) (%S+)', #name + 1)
      redis.call('ZREM', key, old)
    end
    redis.call('ZADD', key, 0, name .. string.format('%.0f %.0f %.0f %.0f',
      a + given[at + 1], b + given[at + 2], c + given[at + 3], d + given[at + 4]))
  end
end

-- A label starts with the one customer who has used it, or else with `shared`.
function steps.LABEL(key, id, customer, shared, text)
  local old = redis.call('HGET', key, id)
  local owner = old and string.sub(old, 1, #shared)
  if not old then
    redis.call('HSET', key, id, customer .. text)
  elseif owner ~= customer and owner ~= shared then
    redis.call('HSET', key, id, shared .. text)
  end
end

function steps.UNLABEL(key, id, customer)
  if string.sub(redis.call('HGET', key, id) or '', 1, #customer) == customer then
    redis.call('HDEL', key, id)
  end
end
"""
