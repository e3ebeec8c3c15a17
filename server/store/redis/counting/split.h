/* A charge whose counters are in several places: on this node, in a lease, or under different tags
 * of a Cluster. Each part takes what it needs. If any part refuses, the others give back what they
 * took, so nothing passes that should not, and for one round trip a counter may look fuller than
 * it is. */
#pragma once

#include "store/redis/counting/fallback.h"
#include "store/redis/counting/leases.h"
#include "store/redis/counting/refusals.h"

enum { SPLIT_TALLIES = 4096 };

struct splitter {
    struct dispatcher *dispatcher;
    struct fallback *fallback;
    struct leases *leases;
    struct refusals *refusals;
    struct split *spare;
    /* By a hash of the counter: takes for a limit that bans, which may yet be given back. */
    uint32_t unsettled[SPLIT_TALLIES];
};

void splitter_free(struct splitter *splitter);
/* With `remembered`, the shared items hold a refusal already. */
void splitter_charge(struct splitter *splitter, struct charge *charge, bool remembered);
