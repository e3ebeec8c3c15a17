/* A meter as the value of a key, which the algorithms in lua/charge write. Numbers are unsigned and
 * little-endian, and the value's size tells its form.
 *
 *     size   algorithm        fields and their sizes
 *     12     token bucket     stamp 6, used 2, detail 4
 *     17     token bucket     stamp 6, used 6, detail 5
 *     18     fixed window     at 6, used 7, period 5
 *     33     sliding window   at 6, period 5, 11 slices of 2, oldest first
 *     77     sliding window   at 6, period 5, 11 slices of 6, oldest first
 *
 * A stamp is `at` times 64, plus a number that only lua/charge/bucket.lua uses. */
#pragma once

#include "base/slice.h"
#include "store/meter.h"

/* A missing or damaged value, or one from more than a day after `now`, gives an unused meter. */
void stored_meter_read(struct slice value, int64_t now, struct meter *meter);
