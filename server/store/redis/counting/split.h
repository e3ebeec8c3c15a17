/* A charge whose counters are in several places: on this node, in a lease, or under different tags
 * of a Cluster. Each part takes what it needs. If any part refuses, the others give back what they
 * took, so nothing passes that should not, and for one round trip a counter may look fuller than
 * it is. So a request that a local counter refuses first waits for the takes ahead of it, and a
 * counter in doubt bans nobody whom another part refuses too. */
#pragma once

#include "store/redis/counting/fallback.h"
#include "store/redis/counting/leases.h"
#include "store/redis/counting/refusals.h"

enum { SPLIT_TALLIES = 4096 };

struct split_queue {
    struct split *first;
    struct split *last;
};

/* Takes that may yet be given back, and the requests that wait for them. */
struct tally {
    uint32_t begun;
    uint32_t settled;
    struct split_queue waiting;
};

struct splitter {
    struct dispatcher *dispatcher;
    struct fallback *fallback;
    struct leases *leases;
    struct refusals *refusals;
    struct split_queue woken; /* their wait is over */
    bool is_starting_woken;
    struct tally tallies[SPLIT_TALLIES]; /* by a hash of the counter */
};

void splitter_charge(struct splitter *splitter, struct charge *charge);
/* The one further try of a charge that leases_make_way made way for. */
void splitter_retry(struct splitter *splitter, struct charge *charge, int64_t begun_at);
