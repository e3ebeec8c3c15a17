/* Applies resets to the counters, in Redis and on this node, and drops the refusals and grants that
 * came from them. Doing one twice does no harm, so one that Redis did not confirm is kept and sent
 * again. */
#pragma once

#include "store/redis/counting/dispatcher.h"
#include "store/redis/counting/fallback.h"
#include "store/redis/counting/leases.h"
#include "store/redis/counting/refusals.h"

struct resets {
    struct dispatcher *dispatcher;
    struct fallback *fallback;
    struct leases *leases;
    struct refusals *refusals;
    struct logger *logger;
    const struct policy *policy; /* held; NULL until it is known */
    struct reset *waiting;       /* newest first */
    size_t count;
    size_t under_way;
    struct buffer items;
};

void resets_free(struct resets *resets);
void resets_set_policy(struct resets *resets, const struct policy *policy);
void resets_add(struct resets *resets, struct slice subject, int64_t at);
/* Sends some of those that wait. */
void resets_send(struct resets *resets);
