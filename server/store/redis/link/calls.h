/* The life of a call: routing, redirects, lost scripts and its deadline. A call is sent again only
 * after Redis has said that it did not run it. */
#pragma once

#include "store/redis/link/channel.h"

#include <sys/queue.h>

struct call;
TAILQ_HEAD(call_list, call);

struct calls {
    struct link *link;
    struct alarm *alarm;
    struct call_list awaited;   /* oldest first */
    struct call_list abandoned; /* past their deadline; each waits to swallow its late reply */
    struct call_list spare;
    size_t spare_count;
    size_t parked_count; /* awaited, but on no connection */
    size_t count[LANE_COUNT];
    size_t bytes[LANE_COUNT];
};

void calls_open(struct calls *calls, struct link *link);
/* Ends every awaited call. */
void calls_fail(struct calls *calls);
/* Once the channels are closed. */
void calls_close(struct calls *calls);

bool calls_send(struct calls *calls, const struct link_call *request);
/* The newest calls have been written: their time runs from now. */
void calls_start_clocks(struct calls *calls);
/* Sends or fails the parked calls whose channel has made up its mind. */
void calls_resume(struct calls *calls);
/* The channel's connection is gone. */
void calls_lose(struct calls *calls, struct channel *channel);
