#include "store/memory/counters.h"

#include "base/alloc.h"
#include "base/hash.h"
#include "base/table.h"
#include "store/meter.h"

#include <stdlib.h>

enum { EVICTION_SAMPLE = 8, TIDY_BUCKETS = 2048 };

/* The subject's text is not kept: 64 bits of a hash under a secret key stand for it. Nobody can
 * aim for a collision, and among a million keys a new one meets another once in 10^13 times. */
struct counter {
    struct table_link link;
    int64_t expires_at;
    int64_t at;
    int64_t used;
    int64_t detail;
    float fullness; /* at the last charge; above 1 if that was refused */
    enum algorithm algorithm;
    int64_t slices[]; /* a sliding window's */
};

struct counters {
    struct table rates;
    struct table slots;
    int64_t max_keys;
    int64_t evictions;
    uint64_t eviction_cursor;
    uint64_t tidy_cursor;

    /* Room for one charge. */
    struct loaded {
        struct meter meter;
        struct counter *counter;
        uint64_t identity;
    } * loaded;
    struct meter **meters;
    size_t room;
};

static struct counter *counter_of(struct table_link *link) {
    return link ? CONTAINER_OF(link, struct counter, link) : NULL;
}

static uint64_t identity_of(uint64_t limit_id, uint64_t subject_hash) {
    return subject_hash ^ (limit_id * UINT64_C(0x9e3779b97f4a7c15));
}

static struct table *table_for(struct counters *counters, enum algorithm algorithm) {
    return algorithm == ALGORITHM_CONCURRENT ? &counters->slots : &counters->rates;
}

static void forget(struct counters *counters, struct counter *counter) {
    table_remove(table_for(counters, counter->algorithm), &counter->link);
    free(counter);
}

struct counters *counters_new(int64_t max_keys) {
    struct counters *counters = must_alloc(sizeof *counters);
    counters->max_keys = max_keys;
    return counters;
}

static void free_counter(void *context, struct table_link *link) {
    (void)context;
    free(counter_of(link));
}

void counters_free(struct counters *counters) {
    table_free(&counters->rates, free_counter, NULL);
    table_free(&counters->slots, free_counter, NULL);
    free(counters->loaded);
    free(counters->meters);
    free(counters);
}

struct sample {
    int64_t now;
    size_t seen;
    struct counter *emptiest;
};

static void consider_for_eviction(void *context, struct table_link *link) {
    struct sample *sample = context;
    struct counter *counter = counter_of(link);
    const struct counter *best = sample->emptiest;
    if (counter->expires_at <= sample->now) {
        counter->fullness = 0;
    }
    if (!best || counter->fullness < best->fullness ||
        (counter->fullness == best->fullness && counter->expires_at < best->expires_at)) {
        sample->emptiest = counter;
    }
    sample->seen++;
}

/* By use and not by age, so that a stream of new addresses cannot push a heavy hitter out. */
static void make_room(struct counters *counters, int64_t now) {
    struct sample sample = {.now = now};
    while (sample.seen < EVICTION_SAMPLE) {
        counters->eviction_cursor =
            table_scan(&counters->rates, counters->eviction_cursor, consider_for_eviction, &sample);
    }
    counters->evictions += sample.emptiest->expires_at > now;
    forget(counters, sample.emptiest);
}

static void load(struct loaded *loaded, const struct charge_item *item, int64_t now) {
    const struct counter *counter = loaded->counter;
    if (!counter || (counter->algorithm != ALGORITHM_CONCURRENT && counter->expires_at <= now)) {
        loaded->meter = (struct meter){.algorithm = item->quota.algorithm};
        return;
    }
    loaded->meter.algorithm = counter->algorithm;
    loaded->meter.at = counter->at;
    loaded->meter.used = counter->used;
    loaded->meter.detail = counter->detail;
    if (counter->algorithm == ALGORITHM_SLIDING_WINDOW) {
        memcpy(loaded->meter.slices, counter->slices, sizeof loaded->meter.slices);
    }
}

static void save(struct counter *counter, const struct meter *meter, const struct charge_item *item,
                 int64_t now) {
    counter->expires_at = now + item->reset_ms;
    counter->at = meter->at;
    counter->used = meter->used;
    counter->detail = meter->detail;
    counter->fullness = (float)meter->used / (float)item->quota.burst + (float)item->refused;
    if (counter->algorithm == ALGORITHM_SLIDING_WINDOW) {
        memcpy(counter->slices, meter->slices, sizeof meter->slices);
    }
}

static struct counter *add(struct counters *counters, const struct loaded *loaded, int64_t now) {
    enum algorithm algorithm = loaded->meter.algorithm;
    if (algorithm != ALGORITHM_CONCURRENT && (int64_t)counters->rates.count >= counters->max_keys) {
        make_room(counters, now);
    }
    size_t slices_size = algorithm == ALGORITHM_SLIDING_WINDOW ? sizeof loaded->meter.slices : 0;
    struct counter *counter = must_alloc(sizeof *counter + slices_size);
    counter->algorithm = algorithm;
    table_add(table_for(counters, algorithm), &counter->link, loaded->identity);
    return counter;
}

static void load_all(struct counters *counters, const struct charge *charge, int64_t now) {
    if (charge->count > counters->room) {
        counters->room = charge->count;
        counters->loaded = must_realloc(counters->loaded, counters->room * sizeof(struct loaded));
        counters->meters = must_realloc(counters->meters, counters->room * sizeof(struct meter *));
    }
    for (size_t i = 0; i < charge->count; i++) {
        const struct charge_item *item = &charge->items[i];
        struct loaded *loaded = &counters->loaded[i];
        loaded->identity = identity_of(item->limit_id, item_subject_hash(item));
        loaded->counter =
            counter_of(table_find(table_for(counters, item->quota.algorithm), loaded->identity));
        load(loaded, item, now);
        counters->meters[i] = &loaded->meter;
    }
}

/* New counters come last: making room for one may free any other. */
static void save_all(struct counters *counters, const struct charge *charge, int64_t now) {
    for (size_t i = 0; i < charge->count; i++) {
        struct loaded *loaded = &counters->loaded[i];
        if (!loaded->counter) {
            continue;
        }
        if (loaded->meter.used == 0 || loaded->meter.algorithm != loaded->counter->algorithm) {
            forget(counters, loaded->counter);
            loaded->counter = NULL;
        } else {
            save(loaded->counter, &loaded->meter, &charge->items[i], now);
        }
    }
    for (size_t i = 0; i < charge->count; i++) {
        const struct loaded *loaded = &counters->loaded[i];
        if (!loaded->counter && loaded->meter.used > 0) {
            save(add(counters, loaded, now), &loaded->meter, &charge->items[i], now);
        }
    }
}

void counters_charge(struct counters *counters, struct charge *charge, int64_t now, bool vetoed) {
    load_all(counters, charge, now);
    charge_settle(charge, counters->meters, now, vetoed);
    if (charge->mode != CHARGE_PEEK) {
        save_all(counters, charge, now);
    }
}

void counters_clear(struct counters *counters, uint64_t limit_id, struct slice subject) {
    struct counter *counter =
        counter_of(table_find(&counters->rates, identity_of(limit_id, hash_keyed(subject))));
    if (counter) {
        forget(counters, counter);
    }
}

struct sweep {
    struct counters *counters;
    int64_t now;
    size_t forgotten;
};

static void forget_if_idle(void *context, struct table_link *link) {
    struct sweep *sweep = context;
    if (counter_of(link)->expires_at <= sweep->now) {
        forget(sweep->counters, counter_of(link));
        sweep->forgotten++;
    }
}

bool counters_tidy(struct counters *counters, int64_t now) {
    struct sweep sweep = {counters, now, 0};
    for (int step = 0; step < TIDY_BUCKETS; step++) {
        counters->tidy_cursor =
            table_scan(&counters->rates, counters->tidy_cursor, forget_if_idle, &sweep);
        if (counters->tidy_cursor == 0) {
            break;
        }
    }
    return sweep.forgotten > TIDY_BUCKETS / 4;
}

int64_t counters_count(const struct counters *counters) {
    return (int64_t)(counters->rates.count + counters->slots.count);
}

int64_t counters_evictions(const struct counters *counters) {
    return counters->evictions;
}
