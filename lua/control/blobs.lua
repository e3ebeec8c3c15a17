-- Large values, stored in pieces. A name keeps its two newest versions and one being uploaded.
local namespace = require("namespace")

local blobs = {}

local KEPT_MS = 30 * 24 * 3600 * 1000

local function key_of(name, version)
    return namespace.key("blob:" .. name .. ":" .. version)
end

-- Changes which versions a name keeps, and deletes the others.
local function update_versions(name, update)
    local index = namespace.key("blobs")
    local versions = cjson.decode(redis.call("HGET", index, name) or "{}")
    local before = {versions.newest or false, versions.previous or false, versions.partial or false}
    versions.at = namespace.now
    update(versions)
    for _, version in ipairs(before) do
        if version and version ~= versions.newest and version ~= versions.previous
            and version ~= versions.partial then
            redis.call("UNLINK", key_of(name, version))
        end
    end
    redis.call("HSET", index, name, cjson.encode(versions))
end

-- Pieces come in order, numbered from 0.
function blobs.put_piece(name, version, number, count, piece)
    local key = key_of(name, version)
    number, count = tonumber(number), tonumber(count)
    if number > 0 and redis.call("HEXISTS", key, number - 1) == 0 then
        return {err = "ERR the upload was overtaken by another, or evicted"}
    end
    redis.call("HSET", key, number, piece)
    if number == 0 then
        update_versions(name, function(versions) versions.partial = version end)
    end
    if number == count - 1 then
        redis.call("HSET", key, "count", count)
        update_versions(name, function(versions)
            if versions.newest ~= version then
                versions.newest, versions.previous = version, versions.newest
            end
            versions.partial = nil
        end)
    end
    return 1
end

-- Replies: the number of pieces (0 if the blob is missing), and this piece.
function blobs.get_piece(name, version, number)
    local found = redis.call("HMGET", key_of(name, version), "count", number)
    return found[1] and found[2] and {tonumber(found[1]), found[2]} or {0, ""}
end

-- Each fetch uploads again, so a name that nobody has for so long is a removed list's. Should it be
-- wanted after all, a node that has it is asked.
function blobs.sweep()
    local index = namespace.key("blobs")
    local rows = redis.call("HGETALL", index)
    for place = 1, #rows, 2 do
        if (cjson.decode(rows[place + 1]).at or 0) < namespace.now - KEPT_MS then
            update_versions(rows[place], function(versions)
                versions.newest, versions.previous, versions.partial = nil, nil, nil
            end)
            redis.call("HDEL", index, rows[place])
        end
    end
end

return blobs
