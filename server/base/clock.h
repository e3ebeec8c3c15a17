/* Time is passed in, so that a replay or a test can move it. */
#pragma once

#include <stdint.h>

struct clock {
    int64_t (*now_ms)(void *context); /* Unix time */
    void *context;
};

struct clock clock_of_system(void);
/* Reads *now_ms, which the caller moves. */
struct clock clock_of_variable(int64_t *now_ms);

static inline int64_t clock_now(struct clock clock) {
    return clock.now_ms(clock.context);
}
