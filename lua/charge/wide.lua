-- A count times a period can pass 2^53, where doubles stop being exact.
local floor = math.floor
local DIGIT = 4096

-- The quotient and remainder of (a * b + c) / divisor, for a < 2^48, b < 2^40 and the others below
-- 2^40. It is long multiplication by the 12-bit digits of a, dividing as it goes, so no step passes
-- 2^53. Only a quotient above that is inexact.
return function(a, b, c, divisor)
  local quotient, remainder = 0, 0
  for shift = 3, 0, -1 do
    remainder = remainder * DIGIT + floor(a / DIGIT ^ shift) % DIGIT * b
    local part = floor(remainder / divisor)
    quotient, remainder = quotient * DIGIT + part, remainder - part * divisor
  end
  local part = floor((remainder + c) / divisor)
  return quotient + part, remainder + c - part * divisor
end
