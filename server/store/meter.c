#include "store/meter.h"

#include "base/duration.h"

/* A count times a period passes 64 bits. */
__extension__ typedef __int128 wide;

enum { SLICES_PER_PERIOD = METER_SLICES - 1 };

static int64_t least(int64_t a, int64_t b) {
    return a < b ? a : b;
}

static int64_t most(int64_t a, int64_t b) {
    return a > b ? a : b;
}

/* The token bucket gains `count` parts a millisecond, and `period` parts make a token. So 3 per
 * 10 ms, 4 ms after it was emptied, has gained 12 parts: one token, and a detail of 2. */
static void advance_bucket(struct meter *meter, const struct quota *quota, int64_t now) {
    int64_t detail = meter->detail < quota->period_ms ? meter->detail : 0;
    wide parts = (wide)most(now - meter->at, 0) * quota->count + detail;
    if (parts >= (wide)meter->used * quota->period_ms) {
        meter->used = 0;
        meter->detail = 0;
        meter->at = now;
        return;
    }
    int64_t gained = parts <= INT64_MAX ? (int64_t)parts / quota->period_ms
                                        : (int64_t)(parts / quota->period_ms);
    meter->used -= gained;
    meter->detail = (int64_t)(parts - (wide)gained * quota->period_ms);
    meter->at = now;
}

static int64_t time_to_gain(const struct quota *quota, int64_t tokens, int64_t detail) {
    if (tokens <= 0) {
        return 0;
    }
    wide parts = (wide)tokens * quota->period_ms - detail + quota->count - 1;
    wide ms = parts <= INT64_MAX ? (int64_t)parts / quota->count : parts / quota->count;
    return ms < DURATION_MAX_MS ? (int64_t)ms : DURATION_MAX_MS;
}

static int64_t window_start(const struct quota *quota, int64_t moment) {
    return quota->align_clock ? moment - moment % quota->period_ms : moment;
}

static void advance_window(struct meter *meter, const struct quota *quota, int64_t now) {
    meter->at = window_start(quota, least(meter->at, now));
    if (meter->used == 0 || now >= meter->at + quota->period_ms) {
        meter->used = 0;
        meter->at = window_start(quota, now);
    }
}

static int64_t slice_number(int64_t period_ms, int64_t moment) {
    return moment * SLICES_PER_PERIOD / period_ms;
}

static int64_t slice_start(int64_t period_ms, int64_t number) {
    return (number * period_ms + SLICES_PER_PERIOD - 1) / SLICES_PER_PERIOD;
}

/* Under a new period, each old slice's hits count as made at its last moment. */
static void advance_slices(struct meter *meter, const struct quota *quota, int64_t now) {
    bool same_period = meter->detail == quota->period_ms;
    int64_t newest = slice_number(quota->period_ms, now);
    if (same_period && meter->used > 0 && newest <= meter->at) {
        /* One slice ahead, as the clock may have gone back by only a part of the last. */
        meter->at = least(meter->at, newest + 1);
        return;
    }
    struct meter moved = {ALGORITHM_SLIDING_WINDOW, newest, 0, quota->period_ms, {0}};
    for (int age = 0; age < METER_SLICES && meter->used > 0; age++) {
        int64_t number = meter->at - age;
        if (!same_period) {
            int64_t last_moment = least(slice_start(meter->detail, number + 1) - 1, now);
            number = slice_number(quota->period_ms, last_moment);
        }
        if (newest - number < METER_SLICES) {
            moved.slices[newest - number] += meter->slices[age];
            moved.used += meter->slices[age];
        }
    }
    *meter = moved;
}

static int64_t time_until_slice_leaves(const struct meter *meter, int age, int64_t now) {
    return slice_start(meter->detail, meter->at - age + METER_SLICES) - now;
}

void meter_advance(struct meter *meter, const struct quota *quota, int64_t now) {
    /* Under a new algorithm the use carries over, as if made now. */
    int64_t carried = 0;
    if (meter->algorithm != quota->algorithm) {
        carried = least(meter->used, quota->burst);
        *meter = (struct meter){.algorithm = quota->algorithm};
    }
    if (quota->algorithm == ALGORITHM_TOKEN_BUCKET) {
        advance_bucket(meter, quota, now);
    } else if (quota->algorithm == ALGORITHM_FIXED_WINDOW) {
        advance_window(meter, quota, now);
    } else {
        advance_slices(meter, quota, now);
    }
    meter_take(meter, quota, carried);
}

int64_t meter_wait(const struct meter *meter, const struct quota *quota, int64_t cost,
                   int64_t now) {
    int64_t excess = meter->used + cost - quota->burst;
    if (cost == 0 || excess <= 0) {
        return 0;
    }
    if (quota->algorithm == ALGORITHM_TOKEN_BUCKET) {
        /* A cost above the largest count stands for any such, so no delay covers it. */
        bool can_fit = cost <= RATE_COUNT_MAX &&
                       time_to_gain(quota, cost - quota->burst, 0) <= quota->delay_ms;
        return can_fit ? time_to_gain(quota, excess, meter->detail) : WAIT_NEVER;
    }
    if (cost > quota->count) {
        return WAIT_NEVER;
    }
    if (quota->algorithm == ALGORITHM_FIXED_WINDOW) {
        return meter->at + quota->period_ms - now;
    }
    int age = METER_SLICES - 1;
    for (; age > 0 && excess > meter->slices[age]; age--) {
        excess -= meter->slices[age];
    }
    return time_until_slice_leaves(meter, age, now);
}

void meter_take(struct meter *meter, const struct quota *quota, int64_t cost) {
    cost = least(cost, METER_USE_MAX - meter->used);
    meter->used += cost;
    if (quota->algorithm == ALGORITHM_SLIDING_WINDOW) {
        meter->slices[0] += cost;
    }
}

bool meter_give(struct meter *meter, const struct quota *quota, int64_t cost) {
    int64_t given = least(cost, meter->used);
    meter->used -= given;
    if (quota->algorithm == ALGORITHM_SLIDING_WINDOW) {
        int64_t left = given;
        for (int age = 0; age < METER_SLICES; age++) {
            int64_t part = least(left, meter->slices[age]);
            meter->slices[age] -= part;
            left -= part;
        }
    } else if (meter->used == 0) {
        meter->detail = 0;
    }
    return given > 0;
}

int64_t meter_remaining(const struct meter *meter, const struct quota *quota) {
    return most(quota->burst - meter->used, 0);
}

int64_t meter_reset_ms(const struct meter *meter, const struct quota *quota, int64_t now) {
    if (meter->used == 0) {
        return 0;
    }
    if (quota->algorithm == ALGORITHM_TOKEN_BUCKET) {
        return time_to_gain(quota, meter->used, meter->detail);
    }
    if (quota->algorithm == ALGORITHM_FIXED_WINDOW) {
        return meter->at + quota->period_ms - now;
    }
    int age = 0;
    while (age < METER_SLICES - 1 && meter->slices[age] == 0) {
        age++;
    }
    return time_until_slice_leaves(meter, age, now);
}
