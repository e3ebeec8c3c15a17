/* Durations, rates and moments as people write them. All time is in milliseconds. */
#pragma once

#include "base/buffer.h"

#define SECOND_MS INT64_C(1000)
#define MINUTE_MS (60 * SECOND_MS)
#define HOUR_MS (60 * MINUTE_MS)
#define DAY_MS (24 * HOUR_MS)
#define PERIOD_MAX_MS (366 * DAY_MS)
#define DURATION_MAX_MS (36500 * DAY_MS)
#define RATE_COUNT_MAX INT64_C(1000000000000)
/* As a length or as a moment, later than any other. Lua's doubles hold it exactly. */
#define FOREVER ((INT64_C(1) << 53) - 1)

struct rate {
    int64_t count;
    int64_t period_ms;
};

/* Each returns NULL, or a constant text that says what is wrong. */
/* "250ms", "1h30m", "1 minute"; from 0 to DURATION_MAX_MS. Not "forever". */
const char *duration_parse(struct slice text, int64_t *ms);
/* "100/10s", "100/minute", "100 per 1 minute", "10r/s"; a count from 1, a period from 1 ms. */
const char *rate_parse(struct slice text, struct rate *rate);

/* Exact, largest unit first: "30m", "1d", "1h30m", "250ms", "0s", "forever". */
void duration_format(struct buffer *out, int64_t ms);
/* "100/10s" */
void rate_format(struct buffer *out, struct rate rate);
/* RFC 3339 in UTC, to the second. */
void moment_format(struct buffer *out, int64_t unix_ms);
