-- Where control records lie in Redis. A shelf is a hash of rows; a row is the records of one key.
-- Each row is also in exactly one sorted set, which gives counts and expiry with no scan:
--
--     set            ends              dropped
--      |--- in force ---|------ kept ------|        kept: offences, or proof of a lift
--        standing:SHELF      kept:SHELF
local codec = require("record_codec")
local namespace = require("namespace")

local shelves = {FIXED = {"notes", "bans", "overrides", "resets"}}

local DAY_MS = 24 * 3600 * 1000
local LIFT_KEPT_MS = 7 * DAY_MS
local KEPT_MAX = 100000
local SHAPES_MAX = 256
local ROWS_PER_STEP = 100
local STANDING_MAX = {notes = 4096, overrides = 1000000, entries = 2000000}
local DEFAULT_MAX_BANS = 2000000

local key = namespace.key

-- "ip,user" for the subject "ip=203.0.113.9,user=bob"; nil for an address.
local function shape_of(shelf, field)
    if shelf == "bans" and field:find("=", 1, true) then
        return (field:gsub("=[^,]*", ""))
    end
    return nil
end

-- Addresses are counted apart from the other banned subjects.
local NAMED = 2
local function standing_sets(shelf)
    if shelf == "bans" then
        return {key("standing:bans"), key("standing:named-bans")}
    end
    return {key("standing:" .. shelf)}
end

local function drop_time(record)
    if record.kind == "ban" then
        return math.max(record.ends, record.forget_at)
    end
    return math.max(record.ends, record.at + (record.kind == "reset" and DAY_MS or LIFT_KEPT_MS))
end

local function times_of(row)
    local ends, drops = 0, 0
    for _, record in ipairs(row) do
        ends, drops = math.max(ends, record.ends), math.max(drops, drop_time(record))
    end
    return ends, drops
end

local function size_of(shelf)
    return namespace.number("size:" .. shelf)
end

function shelves.register(shelf, added)
    namespace.set("size:" .. shelf, size_of(shelf) + (added or 0))
end

function shelves.names()
    local names = {}
    for field in pairs(namespace.meta) do
        names[#names + 1] = field:match("^size:(.*)")
    end
    table.sort(names)
    return names
end

-- The row's records that are not yet forgotten, and whether the row is stored.
function shelves.read(shelf, field)
    local bytes, row = redis.call("HGET", key(shelf), field), {}
    for _, record in ipairs(codec.decode(bytes or "")) do
        if drop_time(record) > namespace.now then
            row[#row + 1] = record
        end
    end
    return row, bytes ~= false
end

local function count_shape(shape, step)
    if shape and step ~= 0 and redis.call("HINCRBY", key("shapes"), shape, step) <= 0 then
        redis.call("HDEL", key("shapes"), shape)
    end
end

local function note_due(time)
    if time < (tonumber(namespace.meta.due) or namespace.FOREVER) then
        namespace.set("due", time)
    end
end

local function index_row(shelf, field, row, is_new)
    local shape, ends, drops = shape_of(shelf, field), times_of(row)
    local standing, kept = standing_sets(shelf)[shape and NAMED or 1], key("kept:" .. shelf)
    if ends > namespace.now then
        count_shape(shape, redis.call("ZADD", standing, ends, field))
        note_due(ends)
    elseif not is_new then
        count_shape(shape, -redis.call("ZREM", standing, field))
    end
    if ends <= namespace.now and #row > 0 then
        redis.call("ZADD", kept, drops, field)
        note_due(drops)
    elseif not is_new then
        redis.call("ZREM", kept, field)
    end
end

-- A node drops a record that Redis lacks if it is no newer than `horizon`: Redis may have lifted
-- it, and forgotten that. A newer one is taken for lost, and restored.
local function raise_horizon(at)
    namespace.set("horizon", math.max(namespace.number("horizon"), at))
end

-- These come and go within an outage, and must not drag the horizon over what was lost in it.
local function is_short_ban(record)
    return record.kind == "ban" and drop_time(record) < record.at + LIFT_KEPT_MS
end

function shelves.note_replacement(old, new)
    if is_short_ban(new) and drop_time(old) > drop_time(new) then
        raise_horizon(old.at)
    end
end

local function drop_row(shelf, field)
    if shelf ~= "resets" then
        for _, record in ipairs(codec.decode(redis.call("HGET", key(shelf), field) or "")) do
            if not is_short_ban(record) then
                raise_horizon(record.at)
            end
        end
    end
    shelves.register(shelf, -redis.call("HDEL", key(shelf), field))
    index_row(shelf, field, {})
end

local function drop_first_kept(shelf)
    local field = redis.call("ZRANGE", key("kept:" .. shelf), 0, 0)[1]
    if field then
        drop_row(shelf, field)
    end
    return field ~= nil
end

local function bound_kept(shelf)
    if shelf ~= "bans" and size_of(shelf) > KEPT_MAX
        and redis.call("ZCARD", key("kept:" .. shelf)) > KEPT_MAX then
        drop_first_kept(shelf)
    end
end

-- Moves rows that have ended to the kept set. Returns how many.
local function retire(shelf, limit)
    local count = 0
    for _, standing in ipairs(standing_sets(shelf)) do
        for _, field in ipairs(redis.call("ZRANGEBYSCORE", standing, 0, namespace.now,
                                          "LIMIT", 0, limit)) do
            local row = shelves.read(shelf, field)
            if #row > 0 then
                index_row(shelf, field, row)
                bound_kept(shelf)
            else
                drop_row(shelf, field)
            end
            count = count + 1
        end
    end
    return count
end

-- Rows in force. For bans: addresses, then other subjects.
function shelves.standing(shelf)
    local counts = {}
    for index, standing in ipairs(standing_sets(shelf)) do
        counts[index] = redis.call("ZCOUNT", standing, namespace.now + 1, "+inf")
    end
    return unpack(counts)
end

function shelves.standing_max(shelf)
    return STANDING_MAX[shelf:match("^%a+")]
end

local function make_room_for_ban(field, stands, stored)
    local shape = stands and shape_of("bans", field)
    if shape and redis.call("HEXISTS", key("shapes"), shape) == 0
        and redis.call("HLEN", key("shapes")) >= SHAPES_MAX then
        return false
    end
    local most = tonumber(namespace.meta.max_bans) or DEFAULT_MAX_BANS
    if stored or size_of("bans") < most then
        return true
    end
    retire("bans", 1)
    return size_of("bans") < most or drop_first_kept("bans")
end

local function make_room(shelf, field, stands, stored)
    if shelf == "bans" then
        return make_room_for_ban(field, stands, stored)
    end
    local most = shelves.standing_max(shelf)
    if not stands or size_of(shelf) < most or shelves.standing(shelf) < most then
        return true
    end
    return (tonumber(redis.call("ZSCORE", standing_sets(shelf)[1], field)) or 0) > namespace.now
end

-- Returns false, and changes nothing, if there is no room.
function shelves.write(shelf, field, row, stored)
    local ends, drops = times_of(row)
    if drops <= namespace.now then
        drop_row(shelf, field)
        return true
    elseif not make_room(shelf, field, ends > namespace.now, stored) then
        return false
    end
    local parts = {}
    for index, record in ipairs(row) do
        parts[index] = record.bytes
    end
    shelves.register(shelf, redis.call("HSET", key(shelf), field, table.concat(parts)))
    index_row(shelf, field, row, not stored)
    if ends <= namespace.now then
        bound_kept(shelf)
    end
    return true
end

-- The next cursor ("0" at the end) and the stored rows, as bytes.
function shelves.page(shelf, cursor, count)
    local reply, rows = redis.call("HSCAN", key(shelf), cursor, "COUNT", count), {}
    for index = 2, #reply[2], 2 do
        rows[#rows + 1] = codec.is_whole(reply[2][index]) and reply[2][index] or nil
    end
    return reply[1], rows
end

local function reindex(shelf)
    local reply = redis.call("HSCAN", key(shelf), namespace.meta["repair:" .. shelf],
                             "COUNT", ROWS_PER_STEP)
    for index = 1, #reply[2], 2 do
        local field, row = reply[2][index], codec.decode(reply[2][index + 1])
        if #row > 0 then
            index_row(shelf, field, row)
        else
            drop_row(shelf, field)
        end
    end
    namespace.set("repair:" .. shelf, reply[1] ~= "0" and reply[1] or nil)
    return ROWS_PER_STEP
end

local function sweep_shelf(shelf, limit)
    if namespace.meta["repair:" .. shelf] then
        return reindex(shelf)
    end
    local count, kept = retire(shelf, limit), key("kept:" .. shelf)
    for _, field in ipairs(redis.call("ZRANGEBYSCORE", kept, 0, namespace.now,
                                      "LIMIT", 0, limit - math.min(count, limit))) do
        drop_row(shelf, field)
        count = count + 1
    end
    for _, set in ipairs({kept, unpack(standing_sets(shelf))}) do
        note_due(tonumber(redis.call("ZRANGE", set, 0, 0, "WITHSCORES")[2]) or namespace.FOREVER)
    end
    return count
end

-- A bounded step of forgetting what has run out. Returns whether more is due.
function shelves.sweep()
    if (tonumber(namespace.meta.due) or namespace.FOREVER) > namespace.now then
        return false
    end
    namespace.set("due", nil)
    local left = ROWS_PER_STEP
    for _, shelf in ipairs(shelves.names()) do
        left = left - (size_of(shelf) > 0 and sweep_shelf(shelf, left) or 0)
        if left <= 0 then
            note_due(0)
            return true
        end
    end
    return false
end

local function is_indexed(shelf, size)
    for index, set in ipairs(standing_sets(shelf)) do
        local count = size > 0 and redis.call("ZCARD", set) or 0
        if index == NAMED and count > 0 and redis.call("EXISTS", key("shapes")) == 0 then
            return false
        end
        size = size - count
    end
    return size == 0 or size == redis.call("ZCARD", key("kept:" .. shelf))
end

function shelves.rebuild_index(shelf)
    local size = redis.call("HLEN", key(shelf))
    redis.call("UNLINK", key("kept:" .. shelf), unpack(standing_sets(shelf)))
    if shelf == "bans" then
        redis.call("UNLINK", key("shapes"))
    end
    namespace.set("size:" .. shelf, size)
    if size > 0 then
        namespace.set("repair:" .. shelf, "0")
        note_due(0)
    end
end

-- Finds keys that were evicted or deleted, by comparing their sizes with those in `meta`.
function shelves.audit()
    for _, shelf in ipairs(shelves.names()) do
        local size = size_of(shelf)
        if size > 0 and redis.call("HLEN", key(shelf)) ~= size then
            namespace.new_epoch()
            shelves.rebuild_index(shelf)
        elseif not namespace.meta["repair:" .. shelf] and not is_indexed(shelf, size) then
            shelves.rebuild_index(shelf)
        end
    end
end

return shelves
