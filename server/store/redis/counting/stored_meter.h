/* A meter as the value of a key, which lua/stored_meter.lua writes. Numbers are unsigned and
 * little-endian, and the value's size tells its form.
 *
 *     size   algorithm        fields and their sizes
 *     12     token bucket     at 6, used 2, detail 4
 *     17     token bucket     at 6, used 6, detail 5
 *     13     fixed window     at 6, used 7
 *     33     sliding window   11 slices of 2, at 6, period 5
 *     77     sliding window   11 slices of 6, at 6, period 5
 */
#pragma once

#include "base/slice.h"
#include "store/meter.h"

/* A missing or damaged value, or one from more than a day after `now`, gives an unused meter. */
void stored_meter_read(struct slice value, int64_t now, struct meter *meter);
