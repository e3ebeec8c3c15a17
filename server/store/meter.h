/* The arithmetic of the three rate algorithms, on one counter. No clock, no storage.
 * lua/charge holds its twin, and a property test keeps the two equal. */
#pragma once

#include "policy/quota.h"

enum { METER_SLICES = 11 };
#define WAIT_NEVER INT64_C(-1)
/* Refused attempts can be charged without end; use stops here so that doubles stay exact. */
#define METER_USE_MAX INT64_C(100000000000000)

/* A zeroed meter is unused.
 *
 *     algorithm        at                       used            detail
 *     token bucket     when last brought up     whole tokens    progress to the next token,
 *                      to date                  missing         in 1/period of a token
 *     fixed window     when the window opened   hits in it      0
 *     sliding window   number of newest slice   sum of slices   the period that cut the slices
 */
struct meter {
    enum algorithm algorithm;
    int64_t at;
    int64_t used;
    int64_t detail;
    int64_t slices[METER_SLICES]; /* newest first */
};

/* Brings a meter up to `now` and to this quota. The other calls need that done. After the
 * clock has stepped back it keeps its use and runs on from the new time: were it to wait for the
 * old one, every client would be refused until then. */
void meter_advance(struct meter *meter, const struct quota *quota, int64_t now);

/* Time until `cost` fits with no delay: 0 if it does now, WAIT_NEVER if it never can. A request
 * passes when this is from 0 to the quota's delay. */
int64_t meter_wait(const struct meter *meter, const struct quota *quota, int64_t cost, int64_t now);
void meter_take(struct meter *meter, const struct quota *quota, int64_t cost);
/* Newest first, never below none. Returns whether anything changed. */
bool meter_give(struct meter *meter, const struct quota *quota, int64_t cost);

int64_t meter_remaining(const struct meter *meter, const struct quota *quota);
/* Time until it is unused again, which is also how long it must be kept. */
int64_t meter_reset_ms(const struct meter *meter, const struct quota *quota, int64_t now);
