/* Keeps the addresses whose hash ends in `level` zero bits, and counts each as 2^level. A full
 * bucket raises the level; a sparse table lowers it. */
#include "engine/measure/census.h"

#include "base/alloc.h"
#include "base/duration.h"

#include <stdlib.h>

enum { BUCKETS = 4096, BUCKET_SIZE = 8, SPARSE_BELOW = 512, LEVEL_MAX = 20 };

struct resident {
    uint32_t mark;
    uint32_t until_s;
};

struct census {
    unsigned level;
    struct resident buckets[BUCKETS][BUCKET_SIZE];
};

struct census *census_new(void) {
    return must_alloc(sizeof(struct census));
}

void census_free(struct census *census) {
    free(census);
}

static bool is_sampled(const struct census *census, uint32_t mark) {
    return (mark & ((1U << census->level) - 1)) == 0;
}

static bool is_live(const struct census *census, struct resident resident, int64_t now) {
    return resident.until_s * SECOND_MS > now && is_sampled(census, resident.mark);
}

void census_add(struct census *census, uint64_t hash, int64_t now, int64_t for_ms) {
    uint32_t mark = (uint32_t)hash;
    if (!is_sampled(census, mark)) {
        return;
    }
    int64_t seconds = (now + for_ms + SECOND_MS - 1) / SECOND_MS;
    uint32_t until_s = seconds < UINT32_MAX ? (uint32_t)seconds : UINT32_MAX;
    struct resident *bucket = census->buckets[(hash >> 32) % BUCKETS];
    struct resident *vacant = NULL;
    for (int i = 0; i < BUCKET_SIZE; i++) {
        if (bucket[i].mark == mark) {
            bucket[i].until_s = until_s > bucket[i].until_s ? until_s : bucket[i].until_s;
            return;
        }
        if (!vacant && !is_live(census, bucket[i], now)) {
            vacant = &bucket[i];
        }
    }
    if (vacant) {
        *vacant = (struct resident){mark, until_s};
    } else if (census->level < LEVEL_MAX) {
        census->level++;
    }
}

int64_t census_count(struct census *census, int64_t now) {
    int64_t live = 0;
    for (int i = 0; i < BUCKETS; i++) {
        for (int j = 0; j < BUCKET_SIZE; j++) {
            live += is_live(census, census->buckets[i][j], now);
        }
    }
    int64_t count = live << census->level;
    while (census->level > 0 && count >> census->level < SPARSE_BELOW) {
        census->level--;
    }
    return count;
}
