/* A timer for deadlines. It rings only after the loop has read what arrived in time, so a stall of
 * this process is not taken for silence from Redis. */
#pragma once

#include <stdint.h>
#include <uv.h>

/* Everything that had arrived by `read_until` has been read. */
typedef void alarm_rang(void *context, int64_t read_until);

struct alarm;

/* Monotonic milliseconds, not the loop's cached time. */
static inline int64_t alarm_now(void) {
    return (int64_t)(uv_hrtime() / 1000000);
}

struct alarm *alarm_open(uv_loop_t *loop, alarm_rang *rang, void *context);
void alarm_close(struct alarm *alarm);
void alarm_set(struct alarm *alarm, int64_t delay_ms);
void alarm_stop(struct alarm *alarm);
/* Leaves the alarm as it is if that is sooner. */
void alarm_no_later_than(struct alarm *alarm, int64_t moment);

/* Doubles with each failure, up to `max_ms`; half of it is random, so nodes spread out. */
int64_t alarm_backoff_ms(unsigned failures, int64_t max_ms);
