/* Requests over time, in a fixed number of steps that widen as the log goes on. Start from zero. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { TIMELINE_STEPS = 180 };

struct timeline {
    int64_t start_ms;
    int64_t step_ms;
    int count;
    int widenings;
    struct timeline_step {
        int64_t allowed;
        int64_t denied;
    } steps[TIMELINE_STEPS];
};

/* `now` never goes back. */
void timeline_add(struct timeline *timeline, int64_t now, bool allowed);
