/* One piece of work for Redis. In a Cluster all of its items have one tag. */
#pragma once

#include "store/charge.h"

enum errand_kind {
    ERRAND_CHARGE,
    ERRAND_LEASE,    /* takes up to `cost`, and at most one part in `mark` of what remains; the
                        charge's `cost` becomes what was granted */
    ERRAND_UNDO,     /* gives back `cost` of a take that left this `mark` */
    ERRAND_PRESENCE, /* keeps this node on the roll, and states its count for any item */
    ERRAND_LEAVE,    /* takes this node off the roll */
    ERRAND_RESET,    /* clears the items' counters, once for the reset whose time is `mark` */
};

struct errand;
/* Without `answered`, Redis may or may not have done it. */
typedef void errand_done(struct errand *errand, bool answered);

struct errand {
    enum errand_kind kind;
    struct charge *charge;
    bool vetoed;
    unsigned route; /* the tag in a Cluster, else 0 */
    int64_t mark;
    int64_t *marks; /* if set, receives for each item the window or slice that was charged */
    errand_done *done;
    void *context;
    /* When its timeout began, on the steady clock. The dispatcher sets it unless it is given. */
    int64_t queued_at;

    /* The dispatcher's. */
    struct errand *next;
    uint64_t serial;
};

/* An errand with its own charge and its own copy of the items, in one block for free(). */
struct errand *errand_new(enum errand_kind kind, const struct charge_item *items, size_t count,
                          errand_done *done, void *context);
/* A `done` for one that nobody waits for. */
void errand_discard(struct errand *errand, bool answered);
