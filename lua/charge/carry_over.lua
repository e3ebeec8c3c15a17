-- The use in a value that another algorithm wrote, which a new one takes over. 0 if it is damaged.
local FORMS = {[12] = "<I6H", [17] = "<I6I6", [18] = "<I6I7"}
local AHEAD_MAX, USE_MAX = 86400000, 1e14

return function(value, now)
  if #value == 33 or #value == 77 then
    return (require("slices").read(value, now))
  elseif not FORMS[#value] then
    return 0
  end
  local at, used = struct.unpack(FORMS[#value], value)
  at = #value == 18 and at or math.floor(at / 64)
  return at <= now + AHEAD_MAX and used <= USE_MAX and used or 0
end
