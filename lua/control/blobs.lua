-- Large values, stored in pieces. A name keeps its two newest versions and one being uploaded.
local namespace = require("namespace")

local blobs = {}

local function key_of(name, version)
    return namespace.key("blob:" .. name .. ":" .. version)
end

-- Changes which versions a name keeps, and deletes the others.
local function update_versions(name, update)
    local index = namespace.key("blobs")
    local versions = cjson.decode(redis.call("HGET", index, name) or "{}")
    local before = {versions.newest or false, versions.previous or false, versions.partial or false}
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

return blobs
