/* The numbers of one limit, as a store needs them. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum algorithm {
    ALGORITHM_TOKEN_BUCKET,
    ALGORITHM_FIXED_WINDOW,
    ALGORITHM_SLIDING_WINDOW,
    ALGORITHM_CONCURRENT
};

struct quota {
    enum algorithm algorithm;
    bool align_clock;
    int64_t count;
    int64_t period_ms; /* 0 for ALGORITHM_CONCURRENT */
    int64_t burst;     /* equals `count` but for a token bucket */
    int64_t delay_ms;  /* 0 but for a token bucket */
};
