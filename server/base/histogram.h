/* Counts of values in buckets whose upper bounds are 1, 2, 4 and so on; the last has none. */
#pragma once

#include <stdint.h>

enum { HISTOGRAM_BUCKETS = 24 };

struct histogram {
    int64_t buckets[HISTOGRAM_BUCKETS];
    int64_t count;
    int64_t sum;
};

static inline void histogram_add(struct histogram *histogram, int64_t value) {
    int bucket = value <= 1 ? 0 : 64 - __builtin_clzll((uint64_t)value - 1);
    histogram->buckets[bucket < HISTOGRAM_BUCKETS ? bucket : HISTOGRAM_BUCKETS - 1]++;
    histogram->count++;
    histogram->sum += value;
}
