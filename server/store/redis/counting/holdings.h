/* How many slots this node holds of each shared concurrent counter. This is the authority: every
 * batch states the absolute count, so what a lost batch or an emptied Redis got wrong is put right
 * by the next. Counts that may be wrong, and old ones whose keys would expire, are stated again in
 * the background, and the node keeps its place on each roll where it holds something. */
#pragma once

#include "base/table.h"
#include "store/redis/counting/dispatcher.h"
#include "store/redis/counting/keys.h"

struct holdings {
    struct dispatcher *dispatcher;
    struct table counters;
    uint64_t cursor;
    size_t restating; /* errands under way */
    struct held_tag {
        size_t counters;
        uint64_t era; /* rises when Redis may have lost this tag's counts */
    } tags[TAG_COUNT];
    struct held_route {
        int64_t present_at; /* when a batch last renewed the roll, on the steady clock */
        uint64_t epoch;
    } routes[TAG_COUNT];
    size_t flights[TAG_COUNT]; /* with slots, by route */
    bool leaving;
};

void holdings_free(struct holdings *holdings);

int64_t holdings_count(const struct holdings *holdings, const struct charge_item *item);
/* For a change that Redis has not seen. */
void holdings_change(struct holdings *holdings, const struct charge_item *item, int64_t by);

void holdings_departing(struct holdings *holdings, struct flight *flight);
void holdings_landed(struct holdings *holdings, const struct flight *flight, bool answered);

void holdings_tidy(struct holdings *holdings);
/* Frees every slot of this node for the others, and any that a take under way may yet get. */
void holdings_leave(struct holdings *holdings);
