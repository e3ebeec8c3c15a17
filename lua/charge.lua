-- Runs one batch of charges, in order, at one moment of Redis's clock. Each key is read once and
-- written once. server/store/redis/counting/batch.h describes the arguments and the reply.
local meters = require("meter")
local stored = require("stored_meter")
local slots = require("slots")

local call, floor = redis.call, math.floor
local advance, take, read, write = meters.advance, meters.take, stored.read, stored.write

local TAKE, REFUND, RELEASE, LEASE = 0, 1, 2, 3
local CONCURRENT = 3
local LIFE_MAX_SECONDS = 36500 * 86400

local time = call("TIME")
local now = time[1] * 1000 + floor(time[2] / 1000)
local keys = KEYS
local values = call("MGET", unpack(keys))
local shapes, steps, holder = cmsgpack.unpack(ARGV[1])

-- By a key's place: its meter, and the quota that it was last brought up to.
local opened, quotas = {}, {}

local function open(place, quota)
  local meter = opened[place]
  if not meter then
    meter = values[place] and read(values[place], now) or
      {algorithm = quota.algorithm, at = 0, used = 0, detail = 0}
    opened[place] = meter
  end
  if quotas[place] ~= quota and quota.algorithm ~= CONCURRENT then
    quotas[place] = quota
    advance(meter, quota, now)
  end
  return meter
end

-- How many of `times` equal requests fit.
local function count_fitting(meter, quota, times)
  local cost = quota.cost
  if meter.used + times * cost <= quota.burst or cost == 0 then
    return times
  end
  local capacity = quota.delay and meters.delayed_capacity(meter, quota, now) or quota.burst
  if capacity - cost >= meters.USE_MAX then
    return times
  end
  return math.max(math.min(floor((capacity - meter.used) / cost), times), 0)
end

-- Use only rises, so of a run of equal requests the first ones pass and the rest are refused.
local function take_all(shape, times, first)
  local items, passing = shape.items, shape.vetoed and 0 or times
  for i = 1, #items do
    local quota = items[i]
    local meter = open(steps[first + i], quota)
    if not quota.shadow then
      passing = count_fitting(meter, quota, passing)
    end
  end
  for i = 1, #items do
    local quota, meter = items[i], opened[steps[first + i]]
    local charged = quota.count_refused and times or
      quota.shadow and count_fitting(meter, quota, passing) or passing
    take(meter, charged * quota.cost)
  end
end

local function adjust(shape, place, quota, times)
  local meter, action = open(place, quota), shape.action
  if quota.algorithm == CONCURRENT then
    meter.used = math.max(meter.used - (action == RELEASE and times or 0), 0)
  elseif action == LEASE then
    take(meter, math.max(math.min(floor((quota.burst - meter.used) / shape.mark), quota.cost), 0))
  elseif action ~= RELEASE then
    if action == REFUND then
      meters.give(meter, times * quota.cost)
    else
      meters.undo(meter, quota.cost, shape.mark)
    end
    advance(meter, quota, now)
  end
end

local function run_steps()
  local at, last = 1, #steps
  while at < last do
    local shape, times = shapes[steps[at]], steps[at + 1]
    if shape.action == TAKE then
      take_all(shape, times, at + 1)
    else
      for i, quota in ipairs(shape.items) do
        adjust(shape, steps[at + 1 + i], quota, times)
      end
    end
    at = at + 2 + #shape.items
  end
end

-- A meter is written even if its use is unchanged: a new quota may have changed how long it lasts.
local function save_meters()
  -- Redis is slow to turn a number into text, and most keys share a few lifetimes.
  local texts, ends_at = {}, meters.ends_at
  for place = 1, #keys do
    local quota, meter = quotas[place], opened[place]
    if quota and meter.used > 0 then
      local life = (ends_at(meter, quota) - now + 2) / 1000
      life = life < LIFE_MAX_SECONDS and life - life % 1 + 1 or LIFE_MAX_SECONDS
      local text = texts[life]
      if not text then
        text = string.format("%d", life)
        texts[life] = text
      end
      call("SETEX", keys[place], text, write(meter))
    elseif quota and values[place] then
      call("DEL", keys[place])
    end
  end
end

-- In the reply, a slot counter's value becomes the number that others hold, and the roll's becomes
-- whether this node had dropped off it.
local function open_slots()
  local roll, held = #keys, holder.held
  local alive, lapsed = slots.call_roll(keys[roll], values[roll], holder.node, holder.leaving, now)
  values[roll] = lapsed and 1 or 0
  for i = 1, #held, 2 do
    local place = held[i]
    local count, others = slots.read(values[place], alive)
    opened[place] = {algorithm = CONCURRENT, used = count + held[i + 1], others = others}
    values[place] = count
  end
end

local function save_slots()
  for i = 1, #holder.held, 2 do
    local place = holder.held[i]
    slots.write(keys[place], opened[place].others, holder.node, opened[place].used - values[place])
  end
end

if holder then
  open_slots()
end
run_steps()
save_meters()
if holder then
  save_slots()
end
values[#keys + 1] = now
return values
